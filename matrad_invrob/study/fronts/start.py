"""What a front starts from: the one convex problem that it is of, and a plan of that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import warn
from matrad_invrob.monitor import stage
from matrad_invrob.pareto.archive import Point
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import expect_top
from matrad_invrob.planning import OPTIMUM_TOLERANCE
from matrad_invrob.planning.advice.refusal import convex_refusal
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.preferences import preference_of
from matrad_invrob.planning.preferences.ranked_sum import RankedSum
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.ranks.wish_list import WishList
from matrad_invrob.planning.sum_search import SumSearch
from matrad_invrob.planning.voxel_search import VoxelSearch
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.sequential import SequentialSearch
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.solvers.working_set.solver import Solver


@dataclass(frozen=True, eq=False)
class Start:
    """A convex problem, with no plan yet."""

    convex: ConvexProblem
    solver: Solver

    def prepare(self, search: Search) -> None:
        """Tell a search what is known. This raises what stopped the work before it."""


@dataclass(frozen=True, eq=False)
class _FromPlan(Start):
    """The plan that the convex stand-ins were taken at."""

    x: Vector
    level: float
    stop: BaseException | None
    is_highest: bool = False  # no plan was found at a higher level

    def prepare(self, search: Search) -> None:
        search.hold(self.x, self.level)
        search.hints = [(self.x, self.level)]
        if self.is_highest:
            expect_top(search, self.level)
        if self.stop:
            raise self.stop


class _FromSheet(_FromPlan):
    """The plan of ``optimize``, which the front opens at."""

    def prepare(self, search: Search) -> None:
        archive, weights = search.archive, np.ones(len(search.program.objectives))
        if self.convex.problem.axes:
            archive.points.append(Point.of(search.program, Products(self.x), self.level, weights))
            archive.default, archive.top = 0, self.level
            search.changed()
        super().prepare(search)


def start_of(problem: Problem, solver: Solver, hints: Sequence[Hint]) -> Start:
    """Settle a sheet, and choose stand-ins for the goals that are not convex."""
    if problem.protocol._is_sheet and problem.settlement is None:
        start: Start = _of_sheet(problem, solver)
    elif problem.program.is_convex:
        return Start(ConvexProblem(problem), solver)
    else:
        start = _searched(problem, solver, hints)
    if labels := "; ".join(goal.label for goal in start.convex.linearised):
        warn(
            f"These goals are not convex: {labels}. The front is searched with stricter stand-ins, "
            "and its gap is proved for those. Every plan is judged by the goals as written."
        )
    return start


def _of_sheet(problem: Problem, solver: Solver) -> Start:
    rank = problem.protocol.uncertainty.rank
    preference = RankedSum(np.ones(1), rank is not None)
    with stage("planning the sheet"):
        found = WishList(problem, preference, solver, float(rank is not None), rank).run(
            OPTIMUM_TOLERANCE
        )
    products = Products(found.x)
    # Voxels that suit the largest errors let r go furthest, if the plan keeps its bounds on them.
    convex = ConvexProblem.at(found.problem, products, 1.0)
    if not convex.program.admits(found.x, found.level):
        convex = ConvexProblem.at(found.problem, products, found.level)
    return _FromSheet(convex, solver.no_longer_waiting(), found.x, found.level, found.stop)


def _searched(problem: Problem, solver: Solver, hints: Sequence[Hint]) -> Start:
    level = 0.0 if problem.has_convex_bounds else 1.0
    objectives = preference_of(problem).objectives(problem, level)
    if problem.has_convex_bounds:
        search: SequentialSearch[Any] = (descent := SumSearch(problem, objectives[0], solver, 0.0))
        if (best := descent.find(OPTIMUM_TOLERANCE, hints)) is None:
            raise convex_refusal(problem, Solver(solver.backend))
        convex = ConvexProblem.at(problem, Products(best.x), 0.0)
    else:
        search = first = VoxelSearch(problem, objectives, solver, 1.0, 0.0)
        first.find(hints)
        convex = first.again().form
    assert search.best is not None
    x, reached = search.best.x, search.best.level or 0.0
    return _FromPlan(convex, search.solver, x, reached, search.stop, level > 0)
