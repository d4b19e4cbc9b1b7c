"""The mean of the largest rows."""

from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Mask, Vector
from matrad_invrob.program.reductions.base import Hinged


@dataclass(frozen=True, eq=False)
class Tail(Hinged):
    """The mean of the largest ``share`` of the rows. One that it ends within counts in part."""

    share: float

    def cap(self, count: int) -> float:
        return 1 / (count * self.share)

    def cvar_threshold(self, rows: Vector) -> float:
        rank = max(0, len(rows) - int(np.ceil(len(rows) * self.share)))
        return float(np.partition(rows, rank)[rank])

    def may_decide(self, least: Vector, most: Vector, limit: Vector | float) -> Mask:
        """Those that may lie in the tail, next to it, or above the limit."""
        rank = max(0, len(least) - int(np.ceil(len(least) * self.share)) - 2)
        return most >= min(np.partition(least, rank)[rank], float(limit))

    def support(self, rows: Vector) -> Vector:
        cvar_threshold = self.cvar_threshold(rows)
        weights = np.where(rows > cvar_threshold, self.cap(len(rows)), 0.0)
        tied = rows == cvar_threshold
        weights[tied] = (1 - weights.sum()) / tied.sum()
        return weights

    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        # The weights sum to 1, and none exceeds the cap: move any surplus to rows with room.
        values, cap = np.maximum(values, 0.0), total * self.cap(len(values))
        if values.sum() > total > 0:
            values = values * (total / values.sum())
        capped = np.minimum(values, cap)
        room, surplus = cap - capped, total - capped.sum()
        if surplus > 0 and room.sum() > 0:
            capped += room * min(1.0, surplus / room.sum())
        return capped, total
