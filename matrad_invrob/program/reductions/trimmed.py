"""The root mean square of all but the largest rows."""

from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector, dot
from matrad_invrob.program.reductions.base import Expansion, Share, Smooth, lowest
from matrad_invrob.program.reductions.norm import RootMeanSquare


@dataclass(frozen=True, eq=False)
class Trimmed(Smooth):
    """The root mean square of what the ``kept`` smallest rows exceed ``threshold`` by.

    It is not convex, so it can be descended on, but proves nothing.
    """

    count: int
    kept: int
    is_root = True

    def _missing(self, rows: Vector) -> Indices:
        positions = np.flatnonzero(rows > self.threshold)
        counted = len(positions) - (len(rows) - self.kept)
        if counted <= 0:
            return positions[:0]
        return positions[lowest(rows[positions], counted)]

    def value(self, rows: Vector) -> float:
        return float(np.sqrt(self.expansion(rows, 0.0).value))

    def majorant(self, rows: Matrix) -> list[Share]:
        """The rows that are lowest or, with none to go by, all."""
        kept = lowest(rows.max(axis=0), self.kept) if len(rows) else np.arange(rows.shape[1])
        return [(1.0, kept, RootMeanSquare(self.count, threshold=self.threshold))]

    def expansion(self, rows: Vector, softness: float) -> Expansion:
        positions = self._missing(rows)
        misses, diagonal = rows[positions] - self.threshold, 2 / self.count
        return Expansion(dot(misses, misses) / self.count, positions, diagonal * misses, diagonal)
