"""The largest row."""

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.program.reductions.base import Reduction


class Largest(Reduction):
    """The largest row. Its limit alone may differ from row to row."""

    def value(self, rows: Vector) -> float:
        return float(rows.max())

    def over(self, rows: Vector, limit: Vector | float) -> float:
        return self.value(rows - limit)

    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        values = np.maximum(values, 0.0)
        return values, float(values.sum())

    def weighed(self, limit: Vector | float, positions: Indices, y: Vector, total: float) -> float:
        return float(np.sum(y * pick(limit, positions)))


def pick(values: Vector | float, positions: Indices) -> Vector:
    """Entries of a limit that is either one number or one per row."""
    return values[positions] if isinstance(values, np.ndarray) else np.full(len(positions), values)
