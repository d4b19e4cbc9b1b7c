"""The mean excess over a threshold."""

import numpy as np

from matrad_invrob.arrays import Mask, Vector
from matrad_invrob.program.reductions.base import Hinged


class Excess(Hinged):
    """The mean, over all rows, of what exceeds ``threshold``."""

    def cap(self, count: int) -> float:
        return 1 / count

    def cvar_threshold(self, rows: Vector) -> float:
        return self.threshold

    def may_decide(self, least: Vector, most: Vector, limit: Vector | float) -> Mask:
        return most > self.threshold

    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        return np.clip(values, 0.0, total * self.cap(len(values))), total
