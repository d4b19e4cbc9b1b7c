"""A start for dose-volume goals: least squares, with a new selection of voxels at every step."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from matrad_invrob.monitor import stage
from matrad_invrob.patient.extreme_voxels import on_extreme_voxels
from matrad_invrob.planning.voxel_selection import is_ranked, kept_count
from matrad_invrob.program.function import Function
from matrad_invrob.program.linearised import Linearised, pinned
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.reductions import RootMeanSquare
from matrad_invrob.program.reductions.trimmed import Trimmed
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.working_set.descent import descend
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.selection import Hint

INSIDE = 0.01  # of the highest dose in a bound: how far inside each bound the squares aim
_FEW_VOXELS = 2000  # a bound on each voxel counts as if its structure had no more than these
_ROUNDS, _GAIN = 12, 0.02  # beyond these, hard rounds gain more for their time


def soft_miss(function: Function, point: LinearisationPoint, inside: float) -> Function:
    """By how much a bound is missed; for one on voxels, if it were ``inside`` Gy tighter."""
    function = on_extreme_voxels(function)
    if not isinstance(function, Term) or not (function.is_rowwise or is_ranked(function)):
        return function.majorant_at(point)
    threshold, count = float(function.limit(point.level)) - inside, len(function)
    bare = replace(function.with_convex_rows(point), bound=0.0, tightening=0.0)
    if is_ranked(function):
        return replace(bare, reduction=Trimmed(count, kept_count(function), threshold=threshold))
    return replace(bare, reduction=RootMeanSquare(min(count, _FEW_VOXELS), threshold=threshold))


def soft_plans(
    program: Program,
    level: float,
    accuracy: Accuracy,
    hints: Sequence[Hint],
    words: Callable[[int], str],
) -> Iterator[Products]:
    """The points of a descent on a program with no constraints, for as long as it gains."""
    points, last = _descent(program, level, accuracy, hints), math.inf
    for number in range(1, _ROUNDS + 1):
        with stage(words(number)):
            if (products := next(points, None)) is None:
                return
        yield products
        if abs(last - (last := program.values(products, level)[0])) < _GAIN * abs(last):
            return


def _descent(
    program: Program, level: float, accuracy: Accuracy, hints: Sequence[Hint]
) -> Iterator[Products]:
    if not program.nonlinear:
        return descend(program, level, accuracy, hints)
    linear = Linearised(hints[0][0] if hints else program.typical).program(program)
    points = descend(linear, level, accuracy, [(pinned(x), own) for x, own in hints])
    return (Products(own.x[:-1]) for own in points)
