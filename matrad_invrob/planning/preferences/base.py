"""What every preference can say."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.solvers.working_set.results import Accuracy

_LEAST_SCALE = 1e-3  # of an axis's doses: where a front is flat, no plan is bent for less


@dataclass(frozen=True, eq=False)
class Preference(ABC):
    """An order of plans. Its functions are as written, and need not be convex."""

    scales: Vector  # amounts of the axes that count alike
    whole: ClassVar[str] = "the range"  # what a loss is a share of

    @abstractmethod
    def objectives(
        self, problem: Problem, level: float, near: Products | None = None
    ) -> list[Function]:
        """What a local search lowers, on its own or to stay ``near`` a plan."""

    @abstractmethod
    def nearest(
        self, problem: Problem, program: Program, point: LinearisationPoint
    ) -> tuple[Program, Vector, Accuracy]:
        """The weighted sum for the plan that takes a point's place under a program's bounds."""

    def total(self, problem: Problem, level: float) -> Function | None:
        """The one function that the best plan minimises, if there is one."""
        return None

    def stated_value(self, problem: Problem, w: Vector, level: float) -> float | None:
        """The value that a plan is shown and stored with."""
        return None

    def lets_r_rise(self, program: Program) -> bool:
        """Whether a plan is stated at the largest r that it holds at, above the one asked for."""
        return True

    def losses(self, problem: Problem, point: LinearisationPoint) -> tuple[Function, ...]:
        """The shares that a plan gives up against a point."""
        program = replace(problem.program, objectives=problem.priced_objectives)
        least = [_LEAST_SCALE * own[0].magnitude(point.products) for own in program.objectives]
        return program.towards(program.values(*point), np.maximum(self.scales, least)).objectives[0]

    def shares(self, cost: Vector, objectives: Vector) -> Vector:
        """What each axis gives up, in Gy, as a share of the ``whole``."""
        return cost / self.scales[: len(cost)]
