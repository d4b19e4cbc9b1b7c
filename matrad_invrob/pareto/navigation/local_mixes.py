"""Mixes under constraints that are not convex, where a mix need not keep the front's majorants.

From a start, the majorants at a mix are held and the mix is improved, in turns. What is found
holds, and what is not found may still exist.
"""

from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.pareto.navigation.mixing import Mixer
from matrad_invrob.pareto.navigation.true_mixes import ROUNDING, TrueMixes
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.terms import Term, mapped

_STARTS = 8  # of the stored points, those nearest to the wish
_GAIN = 0.95  # the turns go on while each leaves at most this share of the miss


def meeting_as_written(
    program: Program, mixer: Mixer, level: float, limits: Vector
) -> Vector | None:
    """The shares of a mix that holds at a level and keeps the limits, if one is found."""
    convex = tuple(f for f in program.constraints if f.is_convex)
    others = [mapped(f, Term.by_scenario) for f in program.constraints if not f.is_convex]
    loosest = TrueMixes(replace(program, constraints=convex), mixer).meeting(level, limits)
    if loosest is None:
        return None
    room = ROUNDING * program.tolerance  # other constraints are granted it, and a rank is not
    excess = ((mixer.table(level) - limits[:, None]) / mixer.scales[:, None]).max(axis=0)
    nearest = np.argsort(np.maximum(excess, level - mixer.highest_levels))[:_STARTS]
    for shares in [loosest, *np.eye(len(excess))[nearest]]:
        miss = np.inf
        while miss > 0:
            point = LinearisationPoint(Products(mixer.x(shares)), level)
            held = [function.majorant_at(point).moved(-room) for function in others]
            mixes = TrueMixes(replace(program, constraints=(*convex, *held)), mixer)
            if (found := mixes.meeting(level, limits)) is not None:
                return found
            (shares, miss), before = mixes.nearest(level, limits), miss
            if miss > _GAIN * before:
                break
    return None
