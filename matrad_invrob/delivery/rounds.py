"""What the searches for leaves and for spots share: their program, and who is ahead."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.preferences import Preference
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.proofs.minorants import Multipliers, added, minorant
from matrad_invrob.solvers.sequential import Form, Found, SequentialSearch
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver

_TIE_BREAK = 0.05  # the weight of each loss beside the largest, so that none is wasted
_FIRST_PRICE, _DEAREST = 5, 5000  # loss, for missing the bounds by their highest dose
_OVER_THE_GAIN = 8  # times what a plan gains by scaling its dose, or the first round would do that
_SCALED = 0.05  # of the dose, to find that gain
_DEARER = 2.5  # after each round that misses them
_SAME_LEVEL = 0.02  # of the level that is wanted: so much more r is not worth any loss
_RETREATS, _NEAR = 3, 0.15  # to lower levels, while more than this share of r is still in doubt


class Rounds(SequentialSearch[Form]):
    """Minimises the largest loss against a plan under its bounds, where a miss has a price."""

    miss_accuracy = 0.15

    def __init__(
        self, problem: Problem, preference: Preference, w: Vector, level: float, solver: Solver
    ) -> None:
        self.problem, self.w, self.level, self._products = problem, w, level, Products(w)
        self._losses = preference.losses(problem, LinearisationPoint(self._products, level))
        dose = problem.bound_dose
        # What a plan gains for each share that its dose is scaled up or down by.
        scaled = (self._loss(Products((1 + share) * w), level) for share in (-_SCALED, _SCALED))
        gain = (self._loss(self._products, level) - min(scaled)) / _SCALED
        price, self._dearest = max(_FIRST_PRICE, _OVER_THE_GAIN * gain) / dose, _DEAREST / dose
        super().__init__(solver, level, 0.0, min(price, self._dearest))
        self._too_high, self._retreats = level, 0
        self.approximate_again()

    def _loss(self, products: Products, level: float) -> float:
        return max(loss.value(products, level) for loss in self._losses)

    @property
    def words(self) -> str:
        """How the best plan stands."""
        if self.best is None:
            return "no plan yet"
        if self.holds_at(self.wanted):
            return f"all bounds kept, loss {self.best.loss:.3f}"
        return f"bounds missed by {self.best.miss:.2g} Gy"

    def task(self, accuracy: float) -> tuple[Program, Vector, Accuracy]:
        """The program in w, the weights of its objectives, and how well to solve it."""
        point = LinearisationPoint(self._products, self.wanted)
        losses = tuple(loss.majorant_at(point) for loss in self._losses)
        objectives = (losses, *((loss,) for loss in losses if len(losses) > 1))
        weights = np.r_[1.0, np.full(len(objectives) - 1, _TIE_BREAK)]
        return self.elastic(
            replace(self._convex.program, objectives=objectives), weights, accuracy, accuracy
        )

    def judge(self, form: Form, w: Vector, slack: float = 0.0) -> Found[Form]:
        """Check a plan on all voxels. It becomes the best one unless it loses ``slack`` more."""
        program, self._products = self.problem.program, Products(w)
        level = program.project(self._products, self.wanted)
        if level is not None:
            there = self.problem.lowered_to(level := min(level, self.wanted))
            is_valid = there is self.problem or there.program.admits(w, level)
            level = level if is_valid and np.all(w <= there.largest_weights) else None
        miss = program.violation(self._products, self.wanted)
        found = Found(form, w, level, miss, self._loss(self._products, self.wanted))
        self.keep(found, slack)
        return found

    def rank(self, found: Found[Form]) -> tuple[float, float]:
        level, rest = super().rank(found)
        if found.level is None:
            return level, rest
        return np.inf if level == self.wanted else level // (_SAME_LEVEL * self.wanted), rest

    def insist(self, miss: float) -> None:
        """Raise the price, if the last solve missed the bounds."""
        if miss > 0:
            self.price = min(_DEARER * self.price, self._dearest)

    def retreat(self) -> bool:
        """Aim between the best level and one that failed; or end at the best, and say False."""
        assert self.best is not None
        reached, self._retreats = self.best.level, self._retreats + 1
        if reached is None or reached < self.level:
            self._too_high = self.level
        if reached is None:
            self.level = self.wanted / 2 * (self._retreats == 1)
            return self._too_high > 0
        goes_on = self._retreats <= _RETREATS and self._too_high - reached > _NEAR * self.wanted
        self.level = (reached + self._too_high) / 2 if goes_on else reached
        return goes_on

    def approximate_again(self) -> None:
        """Take the convex stand-ins for the bounds at the last plan."""
        self._convex = ConvexProblem.at(self.problem, self._products, self.level)


def slopes(multipliers: Iterable[Multipliers], level: float, size: int) -> Vector:
    """What a unit more of each beamlet would cost."""
    return np.zeros(size) + added(minorant(part, level) for part in multipliers).costs
