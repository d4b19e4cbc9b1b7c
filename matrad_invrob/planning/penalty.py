"""matRad's objective: the penalised sum of all goals, each in its robustness mode."""

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.goal import Goal
from matrad_invrob.planning.aggregation import Aggregation, Expected, InScenario, marked
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.composites import Member, Sum, worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import LinearisationPoint
from matrad_invrob.program.reductions import RootMeanSquare
from matrad_invrob.program.terms import Side, Term

_LEAST_SHARE = 0.01  # of the sum: an objective that is met is still weighed as if it made up this


class Penalty:
    """The sum as matRad_objectiveFunction has it: in Gy per fraction, with squares as squares.

    It is a convex function for one ``choice``. With ``all_count``, goals without a mark count at
    their worst; otherwise they count with no error.
    """

    def __init__(self, problem: Problem, choice: LinearisationPoint, all_count: bool) -> None:
        self._problem, self._choice = problem, choice
        self._members: list[Member] = []
        self.is_convex = True
        scenarios = range(len(problem.model.extremes[1]) if choice.level else 1)
        composite: list[list[Member]] = [[] for _ in scenarios]
        for goal in (goal for axis in problem.axes for goal in axis.goals if not goal.is_void):
            reading = marked(problem.model, problem.regions, goal, choice)
            if goal.mode == "none":
                reading.nominal |= goal.measure.is_mean or not all_count
            self.is_convex &= reading.is_convex
            if goal.mode in ("COWC", "STOCH"):
                each = [self._member(goal, InScenario(reading, scenario)) for scenario in scenarios]
                if goal.mode == "COWC":
                    for members, member in zip(composite, each, strict=True):
                        members.append(member)
                else:
                    self._add_stochastic(each)
            else:
                self._members.append(self._member(goal, reading))
            if goal.mode == "PROB" and isinstance(reading, Expected) and len(scenarios) > 1:
                self._add_variance(goal, reading)
        if composite[0]:
            self._members.append(Member(worst_of(map(Sum.of, composite)), 1.0))
        self.function: Function = Sum.of(self._members)

    def _member(self, goal: Goal, reading: Aggregation) -> Member:
        squared = goal.measure.is_squared
        weight = goal.penalty / self._problem.case.fractions ** (1 + squared)
        return Member(reading.function(), weight, squared)

    def _add_stochastic(self, each: list[Member]) -> None:
        # As in matRad the probabilities are taken as they are, though they may be densities.
        weights = self._problem.model.probabilities
        weights = weights if len(each) == len(weights) else weights.sum(keepdims=True)
        pairs = zip(each, weights, strict=True)
        self._members += [m._replace(weight=m.weight * share) for m, share in pairs if share > 0]

    def _add_variance(self, goal: Goal, expected: Expected) -> None:
        """The mean over the voxels of the dose's variance, with one factor of RBE as in matRad."""
        model, mean = self._problem.model, expected.rows(1)
        weight = goal.penalty / (self._problem.case.fractions * model.scale)
        perturbations = model.perturbations(goal.structure, 1)
        for scenario, share in enumerate(model.probabilities / model.probabilities.sum()):
            own = Side(((model.nominal, 1),), perturbations).at(self._choice.level, scenario)
            difference = Side(own, (mean.nominal,)).at(-1.0, 0)
            if share > 0 and difference:
                term = Term(difference, mean.index, reduction=RootMeanSquare(len(mean), True))
                self._members.append(Member(expected.lit(term), weight * share, True))


def slopes(problem: Problem, values: Vector) -> Vector:
    """The weights of the objectives under which a plan with these values minimises the sum."""
    fractions = problem.case.fractions
    penalties = np.array([axis.penalty for axis in problem.axes])
    is_root = np.array([axis.is_root for axis in problem.axes])
    total = np.sum(penalties * np.abs(values / fractions) ** (1 + is_root))
    roots = np.maximum(values / fractions, np.sqrt(_LEAST_SHARE * (total or 1.0) / penalties))
    return penalties * np.where(is_root, 2 * roots, 1.0) / fractions
