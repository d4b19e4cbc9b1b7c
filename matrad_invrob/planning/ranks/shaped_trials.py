"""The trials of a sheet with targets, whose local searches stay among plans with a shape.

With nothing to hold the dose together, nearly any criterion can be met: the voxels that a
dose-volume goal lets go get none, and others get thousands of Gy.
"""

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.ranks.trials import Numbered, Priced, Push, Trials
from matrad_invrob.planning.ranks.witness import ROUGH, prices_by_rank
from matrad_invrob.program.function import Function
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver

# Gy of the implied limits, that a Gy of a criterion is worth.
_FOR_A_MEAN, _FOR_ANY_OTHER = 3.0, 10.0


class ShapedTrials(Trials):
    """``aim`` is the sheet's sum. A push does not lose sight of the ``later`` criteria."""

    def __init__(self, problem: Problem, solver: Solver, aim: Function, later: Numbered) -> None:
        super().__init__(problem, solver)
        self._aim, self._later = aim, later

    def push(self, held: Numbered, aimed: Numbered, x: Vector, level: float) -> Push:
        found = super().push(held, aimed, x, level)
        if (
            found.is_met
            or found.is_proved
            or any(b.rank for b in (*held.values(), *aimed.values()))
        ):
            return found
        return Trials(self.problem, self.solver).push(held, aimed, found.x, level)  # they are hard

    def _aims(self, aimed: Numbered, is_convex: bool) -> tuple[Priced, Function | None, Accuracy]:
        if is_convex:
            return super()._aims(aimed, is_convex)
        is_mean = all(bound.measure.is_mean for bound in aimed.values())
        price = (_FOR_A_MEAN if is_mean else _FOR_ANY_OTHER) * self.problem.sheet_sum.limit_weight
        rank = max(bound.rank or 0 for bound in aimed.values())
        later = {number: b for number, b in self._later.items() if (b.rank or 0) > rank}
        priced = [(aimed, price), *prices_by_rank(self, later, is_first=False)]
        shares = ROUGH * np.r_[[by for _, by in priced], 1.0]
        return priced, self._aim, Accuracy(price * self.room / 10, shares)
