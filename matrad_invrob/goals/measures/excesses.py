"""The dose beyond a threshold, averaged over all voxels."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.measures.base import ConvexMeasure, Doses, FromThreshold
from matrad_invrob.program.reductions import Excess
from matrad_invrob.program.terms import Term


class Beyond(FromThreshold):
    """A measure of what the voxels get above (``sign`` +1) or below (-1) ``threshold``."""

    sign: ClassVar[int]

    def __str__(self) -> str:
        side = "above" if self.sign > 0 else "below"
        return f"{self.word.replace('_', ' ')} {side} {self.threshold:g} Gy"

    def misses(self, doses: Vector) -> Vector:
        """By how much each voxel lies beyond the threshold."""
        return np.maximum(self.sign * (doses - self.threshold), 0.0)

    def guards(self, sign: int, upper: bool) -> bool:
        return sign == self.sign


class _MeanBeyond(Beyond, ConvexMeasure):
    def value(self, doses: Vector) -> float:
        return float(self.misses(doses).mean())

    def term(self, doses: Doses, upper: bool) -> Term:
        reduction = Excess(threshold=self.sign * self.threshold)
        return replace(doses.rows(self.sign), reduction=reduction)


class Overdose(_MeanBeyond):
    """The dose above ``threshold``, averaged over all voxels."""

    word, sign = "overdose", 1


class Underdose(_MeanBeyond):
    """The dose that is lacking to ``threshold``, averaged over all voxels."""

    word, sign = "underdose", -1
