"""The preference of a sheet, once it is settled which of its criteria are kept."""

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.preferences.penalised_sum import MarkedSum, PenalisedSum
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.composites import Member, Sum
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import LinearisationPoint, Products


class RankedSum(MarkedSum):
    """The least of the sheet's sum and its own objectives together."""

    def name(self, problem: Problem, level: float) -> str:
        return "The sheet's sum"

    def aim(self, problem: Problem, level: float) -> Function:
        """The total, but for the criteria that are missed."""
        sheet, members = problem.sheet_sum, []
        if problem.protocol.objectives and problem.axes:
            weight = (
                1.0 if problem.has_penalties else sheet.objective_weight * problem.case.fractions
            )
            members.append(Member(PenalisedSum.total(self, problem, level), weight))
        if sheet.shape:
            members.append(Member(problem.smoothed_sum(sheet.shape), 1.0))
        if not (problem.protocol.objectives or problem.aims):
            members.append(Member(problem.smoothed(sheet.thrift, {}), 1.0))
        return Sum.of(members or [Member(sheet.thrift, 1.0)])

    def total(self, problem: Problem, level: float) -> Function:
        return Sum.of([Member(self.aim(problem, level), 1.0), *problem.sheet_sum.misses])

    def stated_value(self, problem: Problem, w: Vector, level: float) -> float:
        return self.total(problem, level).value(Products(w), level)

    def losses(self, problem: Problem, point: LinearisationPoint) -> tuple[Function, ...]:
        return self._share_of_total(problem, point)
