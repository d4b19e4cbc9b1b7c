"""The roots of matRad's MaxDVH and MinDVH objectives, in which some voxels may miss for free."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.goals.measures.base import Doses, Measure
from matrad_invrob.goals.measures.excesses import Beyond
from matrad_invrob.goals.measures.squares import RmsBeyond, RmsOverdose, RmsUnderdose
from matrad_invrob.program.composites import worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.reductions import RootMeanSquare


@dataclass(frozen=True)
class _DvhMiss(Beyond):
    volume: float  # per cent, that is to get at most, or at least, the threshold
    whole: ClassVar[type[RmsBeyond]]
    is_squared = True

    def __str__(self) -> str:
        return f"rms miss of V{self.threshold:g} {'<=' if self.sign > 0 else '>='} {self.volume:g}%"

    def _counted(self, rows: Vector) -> Indices:
        """The voxels from the one at that volume on, as matRad_calcInversDVH finds it."""
        rank = max(1, math.ceil(self.volume / 100 * len(rows)))
        count = len(rows) - rank + 1 if self.sign > 0 else rank
        return np.sort(np.argpartition(rows, count - 1)[:count])

    def value(self, doses: Vector) -> float:
        misses = self.misses(doses)[self._counted(self.sign * doses)]
        return float(np.sqrt(np.sum(misses**2) / len(doses)))

    def is_convex(self, upper: bool) -> bool:
        return False

    def convex(self, upper: bool) -> Measure:
        return self.whole(self.threshold)

    def term(self, doses: Doses, upper: bool) -> Function:
        rows = doses.rows(self.sign)
        reduction = RootMeanSquare(len(rows), threshold=self.sign * self.threshold)
        return worst_of(
            replace(variant, index=rows.index[self._counted(values)], reduction=reduction)
            for variant, values in doses.chosen(rows)
        )

    def limits_mean(self, upper: bool) -> bool:
        return False


class DvhOverdose(_DvhMiss):
    """The overdose of all but the hottest ``volume`` per cent."""

    word, sign, whole = "dvh_overdose", 1, RmsOverdose


class DvhUnderdose(_DvhMiss):
    """The underdose of the hottest ``volume`` per cent."""

    word, sign, whole = "dvh_underdose", -1, RmsUnderdose
