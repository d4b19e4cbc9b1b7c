"""The power mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.program.reductions.average import Average
from matrad_invrob.program.reductions.base import Conic, Expansion, Reduction, Share

_POLE = 0.01  # of the softness: the shift costs the same in every row, and not only near a kink
_LEAST_SIZE = 1e-6  # a tangent is taken this far from the pole at 0


@dataclass(frozen=True, eq=False)
class PowerMean(Conic):
    """``mean(rows ** k) ** (1 / k)`` of ``count`` rows that are not negative, for k > 1.

    For k < 1 that is concave, so the rows are negated and so is the value. k is neither 0 nor 1.
    """

    exponent: float
    count: int

    @property
    def _sign(self) -> int:
        return 1 if self.exponent > 1 else -1

    def value(self, rows: Vector) -> float:
        return self._sign * power_mean(np.maximum(self._sign * rows, 0), self.exponent, self.count)

    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        # Hölder's inequality, which is reversed for k < 1 and then needs every row.
        values, conjugate = np.maximum(values, 0.0), self.exponent / (self.exponent - 1)
        dual = self.count * power_mean(values, conjugate, self.count)
        if self.exponent > 1:
            return values, max(total, dual)
        return values, dual if len(values) == self.count else 0.0

    def expansion(self, rows: Vector, softness: float) -> Expansion:
        sizes = np.maximum(self._sign * rows, 0.0) + (self.exponent < 1) * _POLE * softness
        positions = np.flatnonzero(sizes)
        sizes, steepness = sizes[positions], abs(self.exponent - 1)
        mean = power_mean(sizes, self.exponent, self.count)
        slope = (sizes / mean) ** (self.exponent - 1) / self.count
        rank_one = steepness / mean if mean else 0.0
        return Expansion(self._sign * mean, positions, slope, steepness * slope / sizes, rank_one)

    def conic(self, rows: Any) -> Any:
        import cvxpy as cp

        pnorm: Any = cp.pnorm
        return (
            self._sign * pnorm(self._sign * rows, self.exponent) / self.count ** (1 / self.exponent)
        )


@dataclass(frozen=True, eq=False)
class ConcavePowerMean(Reduction):
    """The power mean for k < 1. For k > 1, the rows are negated and so is the value."""

    exponent: float

    def value(self, rows: Vector) -> float:
        return -PowerMean(self.exponent, len(rows)).value(-rows)

    def majorant(self, rows: Matrix) -> list[Share]:
        """The tangent at the mean of the rows or, with none, at equal ones."""
        sizes = np.abs(rows).sum(axis=0) / max(len(rows), 1) + _LEAST_SIZE
        slopes = (sizes / power_mean(sizes, self.exponent, len(sizes))) ** (self.exponent - 1)
        return [(1.0, np.arange(len(sizes)), Average(slopes / len(sizes)))]


def power_mean(sizes: Vector, exponent: float, count: int) -> float:
    """``(sum(sizes ** exponent) / count) ** (1 / exponent)``, safe from overflow."""
    unit = float(sizes.max(initial=0.0) if exponent > 0 else sizes.min(initial=np.inf))
    if not 0 < unit < np.inf:
        return 0.0
    return unit * float(np.sum((sizes / unit) ** exponent) / count) ** (1 / exponent)
