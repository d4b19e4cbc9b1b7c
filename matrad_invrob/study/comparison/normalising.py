"""Scaling a dose to a figure, such as "PTV D95=70"."""

import re

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError
from matrad_invrob.grammar import short, shown
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.planning.shown import counted_voxels
from matrad_invrob.planning.statuses import true_figure
from matrad_invrob.study.plans.figure_bounds import constraint_of

_ROUNDING = 1e-9


def factor_to(goals: ResolvedGoals, wish: str, name: str, dose: Vector) -> float:
    """What gives the dose called ``name`` that figure, as its scorecard has it."""
    refusal = InputError(
        f'cannot normalise to {shown(wish)}. Give a dose figure and its value, as in "PTV D95=70" '
        'or "PTV mean=100%".'
    )
    figure, sign, value = str(wish).partition("=")
    if not (sign and (figure := figure.strip(" <>")) and value.strip()):
        raise refusal
    is_upper = bool(re.search(r"max(imum)?$", figure, re.I))  # the side on which it can be bounded
    constraint = constraint_of(goals, figure, is_upper, value.strip())
    protocol = goals.protocol._changed(constraints=[constraint], tail_means=False)
    bounds = protocol.bounds(goals.regions.cc)
    if len(bounds) != 1 or (bounds[0].dose_volume and bounds[0].dose_volume.letter != "D"):
        raise refusal
    bound, own = bounds[0], dose[counted_voxels(goals, bounds[0].structure)]
    found = true_figure(bound, own) if len(own) else 0.0
    if found <= 0 or bound.dose <= 0:
        raise InputError(
            f"{name}: no factor takes {short(figure)} from {found:g} to {bound.dose:g} Gy."
        )
    if abs(true_figure(bound, 2 * own) - 2 * found) > _ROUNDING * found:
        raise refusal
    return bound.dose / found
