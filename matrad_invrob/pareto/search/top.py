"""The largest feasible level."""

import math
from dataclasses import replace

from matrad_invrob.errors import InfeasibleError
from matrad_invrob.monitor import stage
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.pareto.search.solves import Request, Search
from matrad_invrob.program.model import Program
from matrad_invrob.solvers.working_set.results import SIGN_SHARE, Accuracy

_FIRST_ACCURACY = 4e-3  # of the tolerance, in objectives scaled by their size and not their range
_SHARE, _STEP = 1e-3, 2.5e-4  # the largest level is shown to three digits
_SHORT_OF_ROOT = 0.45  # of that precision, so that two such steps bracket the root


class NoFeasibleLevelError(InfeasibleError):
    """Not even r = 0 is feasible."""


def _precision(archive: Archive, level: float, tolerance: float, program: Program) -> float:
    allowed = tolerance / 4 * replace(archive, top=level).level_range
    if program.nonlinear:  # tangents settle slowly where the bounds leave no room
        return 2 * allowed
    return min(max(_SHARE * level, _STEP), allowed)


def is_bracketed(archive: Archive, tolerance: float, program: Program) -> bool:
    """Whether the largest level is known as exactly as a search needs it."""
    top = archive.top
    return top is not None and archive.ceiling - top <= _precision(archive, top, tolerance, program)


def expect_top(search: Search, level: float) -> None:
    """Take the highest level that a local search found as near the top, unless it is near 1."""
    if level < 1 - _precision(search.archive, level, search.tolerance, search.program):
        search.archive.top = level


def find_top(search: Search) -> float:
    """The largest feasible level, with a first point there."""
    archive, balanced = search.archive, 1 / search.sizes
    first = Request(balanced, 1.0, Accuracy(_FIRST_ACCURACY * search.tolerance * len(balanced)))
    if archive.top is None:
        search.try_top(first)
    if not is_bracketed(archive, search.tolerance, search.program):
        archive.top, archive.ceiling = bracket(search)
        archive.gap = math.inf
        search.changed()
        search.try_top(replace(first, level=archive.top))
    assert archive.top is not None
    return archive.top


def bracket(search: Search) -> tuple[float, float]:
    """A feasible level and, just above it, an infeasible one: the loosening's root."""
    archive, program = search.archive, search.program
    seen: list[tuple[float, float]] = []

    def holds(level: float) -> bool:
        with stage(f"finding the largest r, trying {level:.3g}"):
            solution = search.solver.loosen(program, level, search.hints, SIGN_SHARE)
        search.hints = [(solution.x, level)]
        seen.append((level, float(solution.values[0])))
        if seen[-1][1] <= program.tolerance:
            search.hold(solution.x, level)
        return seen[-1][1] <= program.tolerance

    low, high = archive.top or 0.0, archive.ceiling
    if not holds(low):
        raise NoFeasibleLevelError("no point keeps all constraints, even at r = 0.")
    if holds(high):
        return high, high
    widths = [math.inf, math.inf]
    while high - low > _precision(archive, low, search.tolerance, search.program):
        (before, earlier), (last, latest) = seen[-2:]
        level = (low + high) / 2
        if latest != earlier and high - low <= widths[-2] / 2:
            root = last - latest * (last - before) / (latest - earlier)
            # Stop short of the root, where the sign is hard to prove, on the wider side.
            step = _SHORT_OF_ROOT * _precision(
                archive, min(max(root, low), high), search.tolerance, program
            )
            aim = root - step if root - low > high - root else root + step
            level = aim if low < aim < high else level
        widths.append(high - low)
        low, high = (level, high) if holds(level) else (low, level)
    return low, high
