"""Mixes under constraints on a ranked row, where a mix may let other rows go than its front did.

That is not convex. From a start, the rows that a mix keeps best are held and the mix is improved,
in turns. What is found holds, and what is not found may still exist.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.pareto.navigation.mixing import Mixer
from matrad_invrob.pareto.navigation.true_mixes import ROUNDING, TrueMixes
from matrad_invrob.program.composites import Function, Member, Sum
from matrad_invrob.program.model import Program
from matrad_invrob.program.reductions import Largest, Ranked
from matrad_invrob.program.terms import Products, Term

_STARTS = 8  # of the stored points, those nearest to the wish
_GAIN = 0.95  # the turns go on while each leaves at most this share of the miss


def meeting_as_ranked(
    program: Program, mixer: Mixer, level: float, limits: Vector
) -> Vector | None:
    """The shares of a mix that holds at a level and keeps the limits, if one is found."""
    convex = tuple(f for f in program.constraints if not any(map(_rank, f.leaves())))
    ranked = [term for f in program.constraints if f not in convex for term in f.leaves()]
    loosest = TrueMixes(replace(program, constraints=convex), mixer).meeting(level, limits)
    if loosest is None:
        return None
    room = ROUNDING * program.tolerance  # other constraints are granted it, and a rank is not
    excess = ((mixer.table(level) - limits[:, None]) / mixer.scales[:, None]).max(axis=0)
    nearest = np.argsort(np.maximum(excess, level - mixer.highest_levels))[:_STARTS]
    for shares in [loosest, *np.eye(len(excess))[nearest]]:
        miss = np.inf
        while miss > 0:
            products = Products(mixer.x(shares))
            held = [f.moved(-room) for term in ranked for f in _majorants(term, products, level)]
            mixes = TrueMixes(replace(program, constraints=(*convex, *held)), mixer)
            if (found := mixes.meeting(level, limits)) is not None:
                return found
            (shares, miss), before = mixes.nearest(level, limits), miss
            if miss > _GAIN * before:
                break
    return None


def _rank(term: Term) -> Ranked | None:
    return term.reduction if isinstance(term.reduction, Ranked) else None


def _majorants(term: Term, products: Products, level: float) -> Iterator[Function]:
    """For each scenario, a convex function that is never below the term, up to this level."""
    rank = _rank(term)
    assert rank is not None
    upper, nominal = rank.position - (rank.needed - 1), term.rows(products, 0.0)[0] - term.bound
    for scenario, rows in enumerate(term.rows(products, level) - term.limit(level)):
        order = np.argsort(np.maximum(rows, nominal))
        sides = (
            replace(side, perturbations=((), side.perturbations[scenario])) for side in term.sides
        )
        plain = replace(term.with_sides(*sides), reduction=Largest())
        yield Sum.of(
            Member(replace(plain, index=term.index[np.sort(order[:count])]), share)
            for count, share in [(rank.needed, 1 - upper), (rank.kept, upper)]
            if share > 0
        )
