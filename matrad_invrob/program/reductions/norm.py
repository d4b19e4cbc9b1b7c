"""The root mean square."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from matrad_invrob.arrays import Mask, Vector, dot
from matrad_invrob.program.reductions.base import Conic, Expansion

_WIDTH = 0.2  # of the softness, over which the kink at the threshold is rounded
_REACH = 15  # of those widths: a row further below counts a thousandth of one at the threshold


@dataclass(frozen=True, eq=False)
class RootMeanSquare(Conic):
    """The root mean square of what exceeds ``threshold`` or, if ``signed``, differs from it.

    The mean is over ``count`` rows, so those that can never miss may be left out of the term.
    """

    count: int
    signed: bool = False
    is_root = True

    def value(self, rows: Vector) -> float:
        misses = (rows if self.signed else rows[rows > self.threshold]) - self.threshold
        return float(np.sqrt(dot(misses, misses) / self.count))

    def may_decide(self, least: Vector, most: Vector, limit: Vector | float) -> Mask:
        return np.ones(len(most), bool) if self.signed else most > self.threshold

    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        values = values if self.signed else np.maximum(values, 0.0)
        return values, max(total, float(np.sqrt(dot(values, values) * self.count)))

    def expansion(self, rows: Vector, softness: float) -> Expansion:
        if self.signed:
            misses, twice = rows - self.threshold, 2 / self.count
            value = dot(misses, misses) / self.count
            return Expansion(value, np.arange(len(rows)), twice * misses, twice)
        # With a sharp kink, each step would be cut short by the rows that it takes past it.
        width = _WIDTH * softness
        positions = np.flatnonzero(rows > self.threshold - _REACH * width)
        radius = np.hypot(over := rows[positions] - self.threshold, width)
        misses = (over + radius) / 2
        slope = 2 * misses**2 / radius / self.count
        diagonal = slope / radius * (2 - over / radius)
        return Expansion(dot(misses, misses) / self.count, positions, slope, diagonal)

    @property
    def is_monotone(self) -> bool:
        return not self.signed

    def conic(self, rows: Any) -> Any:
        from cvxpy import norm2

        return norm2(rows - self.threshold) / np.sqrt(self.count)
