"""The user's own plans on a front: the optimum of the penalised sum, at a few levels."""

from dataclasses import replace

import numpy as np

from matrad_invrob.errors import InvRobError, warn
from matrad_invrob.monitor import quietly, stage
from matrad_invrob.pareto.archive import Point
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import NoFeasibleLevelError
from matrad_invrob.planning.penalty import slopes
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.study import OPTIMUM_TOLERANCE
from matrad_invrob.study.plans.optimum import as_marked
from matrad_invrob.study.plans.sums import least_sum

LEVELS = (0.0, 0.25, 0.5, 1.0)


def seed(problem: Problem, search: Search) -> None:
    """Store the own plans that are not there yet, and centre any limit on trade-offs on them."""
    archive = search.archive
    if problem.is_penalised and archive.ranges is None:
        for level in LEVELS[len(archive.optima) :]:
            if level > archive.ceiling or not _add_level(problem, search, level):
                break
        if archive.default is None:
            archive.default = _home(problem, search)
    limit = problem.protocol.tradeoff_limit
    if limit and np.isfinite(limit) and len(problem.axes) > 1 and archive.ranges is None:
        centre = np.ones(len(problem.axes))
        if archive.default is not None:
            centre = slopes(problem, archive.points[archive.default].values)
        archive.limit(centre, limit)


def _add_level(problem: Problem, search: Search, level: float) -> bool:
    archive = search.archive
    hints = [(point.x, point.level) for point in archive.points[-1:]] or search.hints
    with stage(search.words(level)):
        least = least_sum(problem, level, True, OPTIMUM_TOLERANCE, search.solver, hints)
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


def _home(problem: Problem, search: Search) -> int:
    """The stored plan that ``optimize`` gives, which is solved for if it is none of the others."""
    own = search.archive.optima
    with quietly():
        protocol, level = as_marked(problem.case, problem.protocol)
        is_same = protocol == problem.protocol and _all_marked(problem)
        is_plain = all(b.is_convex and b.mode in ("none", "OWC") for b in problem.bounds)
        if is_plain and (level == 0 or (is_same and len(own) == len(LEVELS))):
            return own[LEVELS.index(level)]
        last = search.archive.points[own[-1 if level else 0]]
        try:
            marked, hints = Problem(problem.case, protocol), [(last.x, last.level)]
            least = least_sum(marked, level, False, OPTIMUM_TOLERANCE, search.solver, hints, True)
            if least and least.is_interrupted:
                raise KeyboardInterrupt
        except InvRobError:
            least = None
    holds = None if least is None else search.program.project(products := Products(least.x), level)
    if holds is None:
        warn(
            "The plan of optimize reads the bounds as cst marks them, and misses them as the front "
            "reads them. The front opens at its own optimum for r = 0 instead."
        )
        return own[0]
    return _store(problem, search, products, min(holds, level))


def _all_marked(problem: Problem) -> bool:
    goals = [goal for axis in problem.axes for goal in axis.counted]
    return all(goal.mode != "none" for goal in goals)


def warn_of_convex_sides(problem: Problem) -> None:
    """Say which goals the front takes only a part of."""
    for goal in problem.goals:
        if not goal.is_convex:
            warn(
                f"{goal.label} is not convex, so the front keeps its convex side: "
                f"{goal.structure} {goal.measure.convex(goal.upper)}. optimize takes it whole."
            )
