"""The roots of matRad's MaxDVH and MinDVH objectives, in which some voxels may miss for free."""

import math
from dataclasses import dataclass, replace

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.measures.base import Doses
from matrad_invrob.goals.measures.excesses import Beyond
from matrad_invrob.program.reductions import Trimmed
from matrad_invrob.program.terms import Term


@dataclass(frozen=True)
class _DvhMiss(Beyond):
    volume: float  # per cent, that is to get at most, or at least, the threshold
    is_squared = True

    def __str__(self) -> str:
        return f"rms miss of V{self.threshold:g} {'<=' if self.sign > 0 else '>='} {self.volume:g}%"

    def _reduction(self, count: int) -> Trimmed:
        """The rms of the voxels from the one at that volume on, as in matRad_calcInversDVH."""
        rank = max(1, math.ceil(self.volume / 100 * count))
        kept = count - rank + 1 if self.sign > 0 else rank
        return Trimmed(count, kept, threshold=self.sign * self.threshold)

    def value(self, doses: Vector) -> float:
        return self._reduction(len(doses)).value(self.sign * doses)

    def term(self, doses: Doses, upper: bool) -> Term:
        rows = doses.rows(self.sign)
        return replace(rows, reduction=self._reduction(len(rows)))


class DvhOverdose(_DvhMiss):
    """The overdose of all but the hottest ``volume`` per cent."""

    word, sign = "dvh_overdose", 1


class DvhUnderdose(_DvhMiss):
    """The underdose of the hottest ``volume`` per cent."""

    word, sign = "dvh_underdose", -1
