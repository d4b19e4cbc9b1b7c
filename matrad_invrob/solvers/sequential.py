"""Sequential convex programming: approximate at the last point, solve, judge, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeVar

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.program.model import Program
from matrad_invrob.solvers.working_set.results import STOPS, Accuracy
from matrad_invrob.solvers.working_set.solver import Solver

Form = TypeVar("Form")


@dataclass(frozen=True, eq=False)
class Found(Generic[Form]):
    """A point, and how it stands against the program as it is written."""

    form: Form  # whatever else the search knows of it
    x: Vector
    level: float | None  # at which it keeps the constraints, up to the one that is wanted
    miss: float = 0.0
    loss: float = 0.0


class SequentialSearch(Generic[Form]):
    """What all such searches share: a price on misses, the best point, and what ends them early.

    A search aims at the level ``wanted``. Once a point holds at ``least``, nothing that stops the
    search loses it: Ctrl-C, the time limit or a solver's failure is then kept in ``stop``.
    """

    miss_accuracy: ClassVar[float] = 0.1  # how exactly a miss is minimised, as a share of it

    def __init__(self, solver: Solver, wanted: float, least: float, price: float = 0.0) -> None:
        self.solver, self.wanted, self.least, self.price = solver, wanted, least, price
        self.best: Found[Form] | None = None
        self.stop: BaseException | None = None

    def run(self, steps: Callable[[], None]) -> Found[Form] | None:
        """Take the steps of the search, and return its best point."""
        try:
            steps()
        except STOPS as stop:
            if not self.holds_at(self.least):
                raise
            self.stop = stop
        return self.best

    def holds_at(self, level: float) -> bool:
        """Whether the best point keeps the constraints at a level."""
        return self.best is not None and self.best.level is not None and self.best.level >= level

    def rank(self, found: Found[Form]) -> tuple[float, float]:
        """What orders the points: the higher level, or else the smaller miss; then the loss."""
        return (-1.0, -found.miss) if found.level is None else (found.level, -found.loss)

    def keep(self, found: Found[Form], slack: float = 0.0) -> None:
        """Make a point the best one, unless that ranks higher when granted ``slack`` in loss."""
        favoured = replace(found, loss=found.loss - slack)
        if self.best is None or self.rank(favoured) >= self.rank(self.best):
            self.best = found
        if self.holds_at(self.least):
            self.solver = self.solver.no_longer_waiting()

    def elastic(
        self, program: Program, weights: Vector, accuracy: float, room: float
    ) -> tuple[Program, Vector, Accuracy]:
        """A weighted sum in which missing the constraints has the price, as the solver takes it.

        Room under the constraints counts until it is worth ``room``.
        """
        shares = np.r_[self.miss_accuracy * self.price, 0 * weights]
        return (
            program.elastic(room / self.price),
            np.r_[self.price, weights],
            Accuracy(accuracy, shares),
        )
