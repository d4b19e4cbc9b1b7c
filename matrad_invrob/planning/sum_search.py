"""Minimising matRad's objective: in one solve if it is convex, and else by a run of them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.voxel_search import VoxelSearch
from matrad_invrob.program.function import Function
from matrad_invrob.program.levels import last_true
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.solvers.sequential import Found, SequentialSearch
from matrad_invrob.solvers.working_set.results import STOPS, Accuracy, left_by
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.solvers.working_set.solver import Solver

_FLOOR = 1e-8  # of the sum if each goal were missed by its whole dose: an optimum may be 0
_TRIM_BISECTIONS = 16
_MOST_ROUNDS = 30
_ROUGH = 0.01  # of the sum: how exactly the first majorant is solved
_WORTH_A_ROUND = 2  # times the accuracy: a smaller gain may be the solver's noise
_WORTH_NEW_VOXELS = 0.01  # of the sum: the gains of a new selection of voxels dwindle slowly


class SumSearch(SequentialSearch[float | None]):
    """Looks for the plan with the least ``total`` at a level. Each solve of a majorant gains.

    The form of a plan is a proved lower bound on all sums, or None for a local optimum. The bounds
    are those of ``fixed``, or else approximated anew at each plan.
    """

    def __init__(
        self,
        problem: Problem,
        total: Function,
        solver: Solver,
        level: float,
        fixed: ConvexProblem | None = None,
    ) -> None:
        super().__init__(solver, level, level)
        self.problem, self.total, self.fixed = problem, total, fixed

    def find(self, tolerance: float, hints: Sequence[Hint] = ()) -> Found[float | None] | None:
        """The best plan; None if it is proved that none keeps the bounds."""
        return self.run(partial(self._descend, tolerance, hints))

    def _keep(self, x: Vector, bound: float | None) -> float:
        """Note a valid plan, and return its sum. One with a proof is taken in any case."""
        value = self.total.value(Products(x), self.wanted)
        found = Found(None if bound is None else min(bound, value), x, self.wanted, 0.0, value)
        self.keep(found, 0.0 if bound is None else np.inf)
        return value

    def _descend(self, tolerance: float, hints: Sequence[Hint]) -> None:
        problem, level, last = self.problem, self.wanted, np.inf
        if is_searched := not (self.fixed or problem.has_convex_bounds):
            start = VoxelSearch(problem, [self.total], self.solver, level, level)
            hints = [(start.find(hints).x, level)]
            self._keep(hints[0][0], None)
            if start.stop:
                raise start.stop
        is_proved = self.total.is_convex and not (
            is_searched and ConvexProblem(problem).linearised_bounds
        )
        accuracy = tolerance if is_proved else max(_ROUGH, tolerance)
        for _ in range(_MOST_ROUNDS):
            point = LinearisationPoint(
                Products(hints[0][0] if hints else problem.program.typical), level
            )
            convex = self.fixed or (ConvexProblem.at(problem, *point) if is_searched else problem)
            program = convex.program.minimising(total := self.total.majorant_at(point))
            floor = _FLOOR * total.magnitude(Products(program.typical))
            try:
                solution = self.solver.solve(
                    program, np.ones(1), level, Accuracy(floor, accuracy), hints
                )
            except STOPS as stop:
                x, bound = left_by(stop)
                if x is not None:
                    self._keep(x, bound if is_proved and bound > -np.inf else None)
                raise
            if solution is None:
                return
            x = _trimmed(program, solution.x, level) if problem.has_penalties else solution.x
            value, hints = self._keep(x, solution.cut.own[1] if is_proved else None), [(x, level)]
            gain, last = last - value, min(last, value)
            if is_proved and not (is_searched and gain > _WORTH_NEW_VOXELS * abs(value) + floor):
                return
            if not is_proved and gain <= _WORTH_A_ROUND * (floor + accuracy * abs(value)):
                if accuracy == tolerance:
                    return
                accuracy = tolerance


def _trimmed(program: Program, x: Vector, level: float) -> Vector:
    """The plan with its weights scaled down for as long as that costs nothing.

    Where no goal holds the dose down, every large enough plan is optimal, and the solver gives one
    from far inside that set.
    """
    if (reached := program.values(Products(x), level)[0]) > 0:
        return x

    def less(share: float) -> Vector:
        return x + share * (program.lower - x)

    def is_free(share: float) -> bool:
        is_as_good = program.values(Products(less(share)), level)[0] <= reached
        return bool(is_as_good) and program.violation(Products(less(share)), level) <= 0

    return less(last_true(is_free, 0.0, 1.0, _TRIM_BISECTIONS))
