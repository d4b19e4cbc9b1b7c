"""What the searches for leaves and for spots share: their program, and who is ahead."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.minorants import Multipliers, added, minorant
from matrad_invrob.solvers.working_set.solver import Accuracy

_Form = TypeVar("_Form")

_TIE_BREAK = 0.05  # the weight of each loss beside the largest, so that none is wasted
_FIRST_PRICE, _DEAREST = 5, 5000  # loss, for missing the bounds by their highest dose
_OVER_THE_GAIN = 8  # times what a plan gains by scaling its dose, or the first round would do that
_SCALED = 0.05  # of the dose, to find that gain
_DEARER = 2.5  # after each round that misses them
_MISS_ACCURACY = 0.15  # of a miss
_SAME_LEVEL = 0.02  # of the level that is wanted: so much more r is not worth any loss
_RETREATS, _NEAR = 3, 0.15  # to lower levels, while more than this share of r is still in doubt


@dataclass(frozen=True, eq=False)
class Found(Generic[_Form]):
    """A deliverable plan and how it stands."""

    form: _Form
    w: Vector
    level: float | None  # at which it keeps the bounds, up to the one that is wanted
    miss: float  # Gy, at the level that is wanted
    loss: float


class Rounds(Generic[_Form]):
    """Minimises the largest of some losses under a problem's bounds, where a miss has a price."""

    def __init__(
        self,
        problem: Problem,
        w: Vector,
        level: float,
        losses: Callable[[Products], Iterable[Function]],
    ) -> None:
        self.problem, self.w, self.wanted, self.level, self._losses = (
            problem,
            w,
            level,
            level,
            losses,
        )
        self._dose = max((abs(bound.dose) for bound in problem.bounds), default=0.0) or 1.0
        self._products = Products(w)
        self._price = min(max(_FIRST_PRICE, _OVER_THE_GAIN * self._gain_of_scaling()), _DEAREST)
        self._chosen = problem.keeping_as(self._products, level)
        self._too_high, self._retreats = level, 0
        self.best: Found[_Form] | None = None

    def _gain_of_scaling(self) -> float:
        """By how much the losses fall, for each share that the dose is scaled up or down by."""
        losses = list(self._losses(self._products))
        own, *scaled = (
            max(loss.value(products, self.level) for loss in losses)
            for products in (
                self._products,
                *(Products((1 + s) * self.w) for s in (-_SCALED, _SCALED)),
            )
        )
        return (own - min(scaled)) / _SCALED

    @property
    def is_kept(self) -> bool:
        """Whether the best plan holds at the level that is wanted."""
        return self.best is not None and self.best.level == self.wanted

    @property
    def words(self) -> str:
        """How the best plan stands."""
        if self.best is None:
            return "no plan yet"
        if self.is_kept:
            return f"all bounds kept, loss {self.best.loss:.3f}"
        return f"bounds missed by {self.best.miss:.2g} Gy"

    def task(self, accuracy: float) -> tuple[Program, Vector, Accuracy]:
        """The program in w, the weights of its objectives, and how well to solve it."""
        losses = tuple(self._losses(self._products))
        objectives = (losses, *((loss,) for loss in losses if len(losses) > 1))
        price = self._price / self._dose
        weights = np.r_[price, 1.0, np.full(len(objectives) - 1, _TIE_BREAK)]
        program = replace(self._chosen.program, objectives=objectives).elastic(accuracy / price)
        return program, weights, Accuracy(accuracy, np.r_[_MISS_ACCURACY * price, 0 * weights[1:]])

    def judge(self, form: _Form, w: Vector, slack: float = 0.0) -> Found[_Form]:
        """Check a plan on all voxels. It becomes the best one unless it loses ``slack`` more."""
        program, products = self.problem.program, Products(w)
        level = program.project(products, self.wanted)
        level = None if level is None else min(level, self.wanted)
        loss = max(loss.value(products, self.wanted) for loss in self._losses(products))
        found = Found(form, w, level, program.violation(products, self.wanted), loss)
        if self.best is None or self._rank(found, slack) >= self._rank(self.best, 0.0):
            self.best = found
        self._products = products
        return found

    def _rank(self, found: Found[_Form], slack: float) -> tuple[float, float]:
        if found.level is None:
            return -1.0, -found.miss
        if found.level == self.wanted:
            return np.inf, slack - found.loss
        return found.level // (_SAME_LEVEL * self.wanted), slack - found.loss

    def insist(self, miss: float) -> None:
        """Raise the price, if the last solve missed the bounds."""
        if miss > 0:
            self._price = min(_DEARER * self._price, _DEAREST)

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

    def choose_again(self) -> None:
        """Take the voxels of the dose-volume bounds from the last plan."""
        self._chosen = self.problem.keeping_as(self._products, self.level)


def slopes(multipliers: Iterable[Multipliers], level: float, size: int) -> Vector:
    """What a unit more of each beamlet would cost."""
    return np.zeros(size) + added(minorant(part, level) for part in multipliers).costs
