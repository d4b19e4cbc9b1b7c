"""Root mean squares of the voxels' misses, whose squares are matRad's usual objectives."""

from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.measures.base import ConvexMeasure, Doses, FromThreshold, Measure
from matrad_invrob.goals.measures.excesses import Beyond
from matrad_invrob.program.composites import Member, Sum
from matrad_invrob.program.function import Function
from matrad_invrob.program.reductions import RootMeanSquare
from matrad_invrob.program.terms import Term


class RmsBeyond(Beyond, ConvexMeasure):
    """The root mean square, over all voxels, of the dose beyond ``threshold``."""

    is_squared = True

    def value(self, doses: Vector) -> float:
        return float(np.sqrt(np.mean(self.misses(doses) ** 2)))

    def term(self, doses: Doses, upper: bool) -> Term:
        rows = doses.rows(self.sign)
        reduction = RootMeanSquare(len(rows), threshold=self.sign * self.threshold)
        return replace(doses.lit(rows) if self.sign > 0 else rows, reduction=reduction)


class RmsOverdose(RmsBeyond):
    """The root of matRad's SquaredOverdosing."""

    word, sign = "rms_overdose", 1


class RmsUnderdose(RmsBeyond):
    """The root of matRad's SquaredUnderdosing."""

    word, sign = "rms_underdose", -1


class RmsDeviation(FromThreshold, ConvexMeasure):
    """The root of matRad's SquaredDeviation. Under intervals, each voxel takes its worse side."""

    word, is_squared = "rms_deviation", True

    def __str__(self) -> str:
        return f"rms deviation from {self.threshold:g} Gy"

    def simplest(self) -> Measure:
        return self if self.threshold else RmsOverdose(0.0)

    def value(self, doses: Vector) -> float:
        return float(np.sqrt(np.mean((doses - self.threshold) ** 2)))

    def term(self, doses: Doses, upper: bool) -> Function:
        if doses.is_one_dose:
            high, low = doses.rows(1), doses.rows(-1)
            mirrored = low.sides[0].scaled(-1.0) == high.sides[0]
            rivals = () if mirrored else (replace(low.sides[0], offset=2 * self.threshold),)
            reduction = RootMeanSquare(len(high), mirrored, threshold=self.threshold)
            return replace(high, reduction=reduction, rivals=rivals)
        sides = (kind(self.threshold).term(doses, upper) for kind in (RmsOverdose, RmsUnderdose))
        return Sum(tuple(Member(side, 1.0, True) for side in sides), root=True)

    def guards(self, sign: int, upper: bool) -> bool:
        return True
