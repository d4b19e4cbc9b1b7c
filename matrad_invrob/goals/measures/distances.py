"""How far a structure's mean dose, or its EUD, lies from a reference."""

from dataclasses import dataclass

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.measures.base import Doses, FromThreshold
from matrad_invrob.goals.measures.eud import Eud
from matrad_invrob.program.composites import worst_of
from matrad_invrob.program.function import Function


class _Distance(FromThreshold):
    @property
    def _figure(self) -> Eud:
        return Eud(1.0)

    @property
    def _sides(self) -> tuple[bool, ...]:
        """Whether each side that counts is the upper one. No figure is below 0."""
        return (True, False) if self.threshold else (True,)

    def value(self, doses: Vector) -> float:
        over = self._figure.value(doses) - self.threshold
        return max(0.0, *(over if upper else -over for upper in self._sides))

    def term(self, doses: Doses, upper: bool) -> Function:
        return worst_of(
            self._figure.term(doses, up).moved(self.threshold if up else -self.threshold)
            for up in self._sides
        )

    def is_convex(self, upper: bool) -> bool:
        return all(map(self._figure.is_convex, self._sides))

    def guards(self, sign: int, upper: bool) -> bool:
        return (sign > 0) in self._sides

    def limits_mean(self, upper: bool) -> bool:
        return self._figure.exponent == 1

    def needs_each_voxel(self, upper: bool) -> bool:
        return False in self._sides and self._figure.needs_each_voxel(False)

    def hangs_on_each_voxel(self, upper: bool) -> bool:
        return self._figure.hangs_on_each_voxel(False)


class MeanDistance(_Distance):
    """The distance of the mean dose from ``threshold``: matRad's linear MeanDose."""

    word = "mean_distance"

    def __str__(self) -> str:
        return f"mean distance from {self.threshold:g} Gy"


class SquaredMeanDistance(MeanDistance):
    """The mean's distance, which counts squared in a sum: matRad's quadratic MeanDose."""

    word, senses, is_squared = "squared_mean_distance", ("objective",), True


@dataclass(frozen=True)
class EudDistance(_Distance):
    """The distance of the EUD from ``threshold``: the root of matRad's EUD objective."""

    exponent: float
    word, is_squared = "eud_distance", True

    def __str__(self) -> str:
        return f"{self._figure} distance from {self.threshold:g} Gy"

    @property
    def _figure(self) -> Eud:
        return Eud(self.exponent)
