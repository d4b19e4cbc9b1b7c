"""The row of a given rank."""

import math
from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.program.reductions.base import Reduction


@dataclass(frozen=True, eq=False)
class Ranked(Reduction):
    """The value at ``position`` among the sorted rows, from 0 and interpolated between them.

    It is not convex, so it can be checked but not solved for. The largest of any ``kept`` rows is
    convex and never lower.
    """

    position: float

    @property
    def kept(self) -> int:
        """How many rows must keep a limit, so that the value surely does."""
        return math.ceil(self.position) + 1

    @property
    def needed(self) -> int:
        """How many rows keep a limit whenever the value does."""
        return math.floor(self.position) + 1

    def value(self, rows: Vector) -> float:
        ends = [self.needed - 1, self.kept - 1]
        low, high = np.partition(rows, ends)[ends]
        return float(low + (self.position - ends[0]) * (high - low))

    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        return 0 * values, 0.0
