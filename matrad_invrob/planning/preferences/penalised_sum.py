"""matRad's objective: the penalised sum of all goals, each in its robustness mode."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.planning import OPTIMUM_TOLERANCE
from matrad_invrob.planning.preferences.base import Preference
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.composites import Member, Sum, worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.uncertainty.aggregation import MODES

_LEAST_SHARE = 0.01  # of the sum: an objective that is met is still weighed as if it made up this
_LEAST_SIZE = 1e-6  # of its magnitude, for a sum that is 0


def penalised_sum(problem: Problem, level: float, all_count: bool = True) -> Function:
    """The sum as matRad_objectiveFunction has it: in Gy per fraction, with squares as squares.

    With ``all_count``, unmarked goals count at their worst; otherwise they count with no error.
    """
    members: dict[int | None, list[Member]] = defaultdict(list)
    for goal in (goal for axis in problem.axes for goal in axis.goals if not goal.is_void):
        mode = MODES[goal.mode].at(level if is_covered(goal, all_count) else 0.0)
        for scenario, member in problem.doses(goal, mode, level).members(goal.penalty):
            members[scenario].append(member)
    shared = members.pop(None, [])
    worst = [Member(worst_of(map(Sum.of, members.values())), 1.0)] if members else []
    return Sum.of(shared + worst)


def is_covered(goal: Goal, all_count: bool) -> bool:
    """Whether the errors count for a goal."""
    if isinstance(goal, Bound):
        return not goal.nominal
    return MODES[goal.mode].is_marked or (all_count and not goal.measure.is_mean)


@dataclass(frozen=True, eq=False)
class PenalisedSum(Preference):
    """On a front: the plan with the least sum."""

    all_count: bool = True

    def total(self, problem: Problem, level: float) -> Function:
        total = penalised_sum(problem, level, self.all_count)
        if not total.children:
            return problem.smoothed(problem.fluence, {})
        goals = (goal for axis in problem.axes for goal in axis.goals if not goal.is_void)
        unit = problem.case.fractions
        return problem.smoothed(
            total, {g: g.penalty / unit ** (1 + g.measure.is_squared) for g in goals}
        )

    def objectives(
        self, problem: Problem, level: float, near: Products | None = None
    ) -> list[Function]:
        return [self.total(problem, level)]

    def nearest(
        self, problem: Problem, program: Program, point: LinearisationPoint
    ) -> tuple[Program, Vector, Accuracy]:
        total = self.total(problem, point.level).majorant_at(point)
        floor = OPTIMUM_TOLERANCE**2 * total.magnitude(point.products) / 100
        return program.minimising(total), np.ones(1), Accuracy(floor, OPTIMUM_TOLERANCE)

    def lets_r_rise(self, program: Program) -> bool:
        return program.has_certain_objectives  # or else the sum is the measure of robustness


class MarkedSum(PenalisedSum):
    """With no front: matRad's own optimum, under the bounds in their robustness modes."""

    whole = "its value"

    def name(self, problem: Problem, level: float) -> str:
        """What the sum is called. It is matRad's only if matRad would count each goal so."""
        wishes = (goal for axis in problem.axes for goal in axis.counted)
        if not problem.is_matrads:
            return "The penalised sum"
        if level and any(is_covered(g, self.all_count) != is_covered(g, False) for g in wishes):
            return f"The sum of cst's goals, each at its worst at r = {level:g},"
        return "matRad's objective"

    def stated_value(self, problem: Problem, w: Vector, level: float) -> float:
        return penalised_sum(problem, level, self.all_count).value(Products(w), level)

    def lets_r_rise(self, program: Program) -> bool:
        return False

    def losses(self, problem: Problem, point: LinearisationPoint) -> tuple[Function, ...]:
        if not problem.axes:
            return super().losses(problem, point)
        return self._share_of_total(problem, point)

    def _share_of_total(self, problem: Problem, point: LinearisationPoint) -> tuple[Function]:
        value = (total := self.total(problem, point.level)).value(*point)
        return (
            total.moved(value, 1 / (abs(value) + _LEAST_SIZE * total.magnitude(point.products))),
        )

    def shares(self, cost: Vector, objectives: Vector) -> Vector:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(cost == 0, 0.0, cost / np.abs(objectives))


def slopes(problem: Problem, values: Vector) -> Vector:
    """The weights of the objectives under which a plan with these values minimises the sum."""
    fractions = problem.case.fractions
    penalties = np.array([axis.penalty for axis in problem.axes])
    is_root = np.array([axis.is_root for axis in problem.axes])
    total = np.sum(penalties * np.abs(values / fractions) ** (1 + is_root))
    roots = np.maximum(values / fractions, np.sqrt(_LEAST_SHARE * (total or 1.0) / penalties))
    return penalties * np.where(is_root, 2 * roots, 1.0) / fractions
