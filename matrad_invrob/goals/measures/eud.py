"""The generalised equivalent uniform dose."""

from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.measures.base import Doses, Measure
from matrad_invrob.program.function import Function
from matrad_invrob.program.reductions import PowerMean
from matrad_invrob.program.reductions.power_mean import ConcavePowerMean, power_mean


@dataclass(frozen=True)
class Eud(Measure):
    """``mean(dose ** exponent) ** (1 / exponent)``: convex from 1 up, and concave from 1 down."""

    exponent: float
    word, synonyms, senses = "eud", ("geud",), ("min", "max")

    def __str__(self) -> str:
        return f"EUD({self.exponent:g})"

    def value(self, doses: Vector) -> float:
        return power_mean(np.maximum(doses, 0.0), self.exponent, len(doses))

    def is_convex(self, upper: bool) -> bool:
        return self.exponent == 1 or (self.exponent > 1) == upper

    def term(self, doses: Doses, upper: bool) -> Function:
        sign = 1 if upper else -1
        if self.exponent == 1:
            return doses.mean(sign)
        rows = doses.rows(sign)
        if self.is_convex(upper):
            reduction = PowerMean(self.exponent, len(rows))
            return replace(doses.lit(rows) if upper else rows, reduction=reduction)
        return replace(rows, reduction=ConcavePowerMean(self.exponent))

    def limits_mean(self, upper: bool) -> bool:
        return self.is_convex(upper)

    def needs_each_voxel(self, upper: bool) -> bool:
        return not upper and self.exponent < 1

    def hangs_on_each_voxel(self, upper: bool) -> bool:
        return self.exponent < 0
