"""The penalty optima on a front: the plans with the least penalised sum, at a few levels."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from matrad_invrob.errors import InvRobError, warn
from matrad_invrob.monitor import quietly, stage
from matrad_invrob.pareto.archive import Point
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import NoFeasibleLevelError
from matrad_invrob.planning import OPTIMUM_TOLERANCE
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.preferences import preference_of
from matrad_invrob.planning.preferences.penalised_sum import PenalisedSum, slopes
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.sum_search import SumSearch
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.sequential import Found
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.study.meaning import as_marked
from matrad_invrob.uncertainty.aggregation import MODES

LEVELS = (0.0, 0.25, 0.5, 1.0)


def seed(convex: ConvexProblem, search: Search) -> None:
    """Store the optima that are not there yet, and centre any limit on trade-offs on them."""
    archive, problem = search.archive, convex.problem
    for level in LEVELS[len(archive.optima) :] if archive.ranges is None else ():
        total = preference_of(problem).total(problem, level)
        if total is None or level > archive.ceiling or not _add_level(convex, total, search, level):
            break
    if archive.optima and archive.default is None and archive.ranges is None:
        archive.default = _default(problem, search)
    limit = problem.protocol.tradeoff_limit
    if limit and np.isfinite(limit) and len(problem.axes) > 1 and archive.ranges is None:
        centre = np.ones(len(problem.axes))
        if archive.default is not None:
            centre = slopes(problem, archive.points[archive.default].values)
        archive.limit(centre, limit)


def _least(descent: SumSearch, search: Search, hints: Sequence[Hint]) -> Found[Any] | None:
    least = descent.find(OPTIMUM_TOLERANCE, hints)
    if least and descent.stop:
        search.hold(least.x, descent.wanted)
        raise descent.stop
    return least


def _add_level(convex: ConvexProblem, total: Function, search: Search, level: float) -> bool:
    archive, problem = search.archive, convex.problem
    hints = [(point.x, point.level) for point in archive.points[-1:]] or search.hints
    with stage(search.words(level)):
        least = _least(SumSearch(problem, total, search.solver, level, convex), search, hints)
    if least is None and level == 0:
        raise NoFeasibleLevelError("no point keeps all constraints, even at r = 0.")
    if least is None:
        archive.ceiling = level
        return False
    archive.optima.append(_store(problem, search, Products(least.x), level))
    archive.top = max(level, archive.top or 0.0)
    search.changed()
    return True


def _store(problem: Problem, search: Search, products: Products, level: float) -> int:
    point = Point.of(search.program, products, level, np.ones(len(problem.axes)))
    search.archive.points.append(replace(point, weights=slopes(problem, point.values)))
    return len(search.archive.points) - 1


def _default(problem: Problem, search: Search) -> int:
    """The stored plan that ``optimize`` gives, which is solved for if it is none of the others."""
    optima, wishes = search.archive.optima, problem.goals[len(problem.bounds) :]
    with quietly():
        protocol, level = as_marked(problem.case, problem.protocol)
        is_same = protocol == problem.protocol and all(MODES[g.mode].is_marked for g in wishes)
        is_plain = all(MODES[bound.mode].is_worst_case for bound in problem.bounds)
        if is_plain and (level == 0 or (is_same and len(optima) == len(LEVELS))):
            return optima[LEVELS.index(level)]
        last, least = search.archive.points[optima[-1 if level else 0]], None
        with suppress(InvRobError):
            marked = replace(Problem.of(problem.case, protocol), marked_at=level)
            total = PenalisedSum(np.ones(len(problem.axes)), False).total(marked, level)
            descent = SumSearch(marked, total, search.solver, level)
            least = _least(descent, search, [(last.x, last.level)])
    holds = None if least is None else search.program.project(products := Products(least.x), level)
    if holds is None:
        warn(
            "The plan of optimize reads the bounds as cst marks them, and misses them as the front "
            "reads them. The front opens at its own optimum for r = 0 instead."
        )
        return optima[0]
    return _store(problem, search, products, min(holds, level))
