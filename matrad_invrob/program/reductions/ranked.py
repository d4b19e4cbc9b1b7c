"""The row of a given rank."""

import math
from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Mask, Matrix, Vector
from matrad_invrob.program.levels import Ray, last_level
from matrad_invrob.program.reductions.base import Reduction, Share, lowest
from matrad_invrob.program.reductions.largest import Largest

_STRETCHES, _OVERLAP = 12, 1e-5  # each gains less than the last; a level has five decimals
_NEAR = 1e-5  # to the limit: a figure may count the rows from a little beside it


@dataclass(frozen=True, eq=False)
class Ranked(Reduction):
    """The value at ``position`` among the sorted rows, from 0 and interpolated between them.

    It is not convex, so it can be checked but not solved for. The largest of any ``kept`` rows is
    convex and never lower.
    """

    position: float
    takes_worst_rows = True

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

    def may_decide(self, least: Vector, most: Vector, limit: Vector | float) -> Mask:
        """Those that may have the rank, or lie between it and the limit."""
        low = min(np.partition(least, self.needed - 1)[self.needed - 1], float(limit) - _NEAR)
        high = max(np.partition(most, self.kept - 1)[self.kept - 1], float(limit) + _NEAR)
        return (most >= low) & (least <= high) & (least < most)

    def majorant(self, rows: Matrix) -> list[Share]:
        upper, scores = self.position - (self.needed - 1), rows.max(axis=0, initial=-np.inf)
        parts = [(1 - upper, self.needed), (upper, self.kept)]
        return [(share, lowest(scores, count), Largest()) for share, count in parts if share > 0]

    def holds_up_to(self, ray: Ray, tolerance: float) -> float:
        """A rank may fall and rise with r. It holds on a stretch if enough rows do at both ends."""

        def stretch(start: float) -> float:
            first = ray.rows(start) - ray.limit(start)
            return last_level(
                lambda r: self.value(np.maximum(first, ray.rows(r) - ray.limit(r))), 0.0, start
            )

        level = stretch(0.0)
        for _ in range(0 if ray.keeps_order else _STRETCHES):
            # From a little before its end, other rows may have come in that last longer.
            level, before = max(level, stretch(max(0.0, level - _OVERLAP))), level
            if level - before < _OVERLAP:
                break
        return level
