"""The dose that decides a dose-volume goal as it is written."""

import math
from dataclasses import dataclass, replace

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.measures.base import Doses, Measure
from matrad_invrob.program.reductions import Ranked
from matrad_invrob.program.terms import Term


@dataclass(frozen=True)
class Quantile(Measure):
    """matRad's Dx, which interpolates between voxels, at ``volume`` per cent."""

    volume: float
    upper: bool = True  # the side from which it is bounded
    word, senses = "quantile", ("min", "max")

    def __str__(self) -> str:
        return f"D{self.volume:g}"

    def _position(self, count: int) -> float:
        """Among so many voxels, from the one that is furthest inside the bound."""
        return round((100 - self.volume if self.upper else self.volume) / 100 * (count - 1), 9)

    def value(self, doses: Vector) -> float:
        sign = 1 if self.upper else -1
        return sign * Ranked(self._position(len(doses))).value(sign * doses) + 0.0

    def term(self, doses: Doses, upper: bool) -> Term:
        rows = doses.rows(1 if upper else -1)
        return replace(rows, reduction=Ranked(self._position(len(rows))))

    def needs_each_voxel(self, upper: bool) -> bool:
        return False

    @property
    def volumes(self) -> tuple[float, float]:
        return self.volume, self.volume


class CountedQuantile(Quantile):
    """The dose of the last voxel that must comply for a Vx to keep ``volume`` per cent."""

    def _position(self, count: int) -> float:
        share = round(self.volume / 100 * count, 9)
        return max(0, count - math.floor(share) - 1 if self.upper else math.ceil(share) - 1)
