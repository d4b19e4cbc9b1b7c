"""The largest row."""

import math
from collections.abc import Iterator

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Vector
from matrad_invrob.program.levels import Ray, robustness_level
from matrad_invrob.program.reductions.base import Reduction, Slope

_STRETCHES = 6  # of the rows, the worst of each gets a plane; more save no rounds of a search


class Largest(Reduction):
    """The largest row. Its limit alone may differ from row to row."""

    is_convex = takes_worst_rows = True

    def value(self, rows: Vector) -> float:
        return float(rows.max())

    def over(self, rows: Vector, limit: Vector | float) -> float:
        return self.value(rows - limit)

    def may_decide(self, least: Vector, most: Vector, limit: Vector | float) -> Mask:
        """Those that may be the largest, and all that may miss the limit."""
        return most - limit >= min(0.0, self.over(least, limit))

    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        values = np.maximum(values, 0.0)
        return values, float(values.sum())

    def slopes(self, rows: Vector, limit: Vector | float) -> Iterator[Slope]:
        misses, step = rows - limit, math.ceil(len(rows) / _STRETCHES)
        for start in range(0, len(rows), step):
            worst = start + misses[start : start + step].argmax(0, keepdims=True)
            yield float(misses[worst[0]]), worst, np.ones(1)

    def holds_up_to(self, ray: Ray, tolerance: float) -> float:
        sides, room = zip(ray.starts, ray.slopes, strict=True), ray.bound + tolerance
        return min(robustness_level(room - start, slope + ray.tightening) for start, slope in sides)

    def weighed(self, limit: Vector | float, positions: Indices, y: Vector, total: float) -> float:
        return float(np.sum(y * pick(limit, positions)))


def pick(values: Vector | float, positions: Indices) -> Vector:
    """Entries of a limit that is either one number or one per row."""
    return values[positions] if isinstance(values, np.ndarray) else np.full(len(positions), values)
