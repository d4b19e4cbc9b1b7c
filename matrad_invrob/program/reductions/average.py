"""A weighted mean of the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from matrad_invrob.arrays import Vector, dot
from matrad_invrob.program.reductions.base import Conic, Expansion


@dataclass(frozen=True, eq=False)
class Average(Conic):
    """``weights @ rows`` with weights >= 0, for rows that have rivals and so cannot be merged."""

    weights: Vector

    def value(self, rows: Vector) -> float:
        return dot(self.weights, rows)

    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        return total * self.weights, total

    def expansion(self, rows: Vector, softness: float) -> Expansion:
        return Expansion(self.value(rows), np.arange(len(rows)), self.weights, 0.0)

    def conic(self, rows: Any) -> Any:
        return self.weights @ rows
