"""The mean dose of the hottest or the coldest part of a structure."""

from dataclasses import dataclass, replace
from typing import ClassVar

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.measures.base import ConvexMeasure, Doses, Measure
from matrad_invrob.goals.measures.extremes import Maximum, Minimum
from matrad_invrob.goals.measures.mean import Mean
from matrad_invrob.program.reductions import Tail
from matrad_invrob.program.terms import Term


@dataclass(frozen=True)
class _TailMean(ConvexMeasure):
    volume: float  # per cent
    sign: ClassVar[int]

    def __str__(self) -> str:
        return f"{self.word} {self.volume:g}%"

    def simplest(self) -> Measure:
        if self.volume == 0:
            return Maximum() if self.sign > 0 else Minimum()
        return Mean() if self.volume == 100 else self

    def value(self, doses: Vector) -> float:
        return self.sign * Tail(self.volume / 100).value(self.sign * doses) + 0.0

    def term(self, doses: Doses, upper: bool) -> Term:
        return replace(doses.rows(self.sign), reduction=Tail(self.volume / 100))


class Hottest(_TailMean):
    """The mean of the hottest ``volume`` per cent."""

    word, sign = "hottest", 1

    @property
    def volumes(self) -> tuple[float, float]:
        return 0.0, self.volume


class Coldest(_TailMean):
    """The mean of the coldest ``volume`` per cent."""

    word, sign, senses = "coldest", -1, ("min",)

    @property
    def volumes(self) -> tuple[float, float]:
        return 100.0, 100 - self.volume


def tail(upper: bool, volume: float) -> Measure:
    """The mean of the hottest (``upper``) or coldest ``volume`` per cent, at its simplest."""
    return (Hottest if upper else Coldest)(volume).simplest()
