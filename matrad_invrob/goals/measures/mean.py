"""The mean dose."""

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.measures.base import ConvexMeasure, Doses
from matrad_invrob.program.terms import Term


class Mean(ConvexMeasure):
    """The mean dose."""

    word, synonyms, senses = "mean", ("dmean", "average"), ("min", "max")
    is_mean = True
    volumes = 0.0, 100.0

    def value(self, doses: Vector) -> float:
        return float(doses.mean())

    def term(self, doses: Doses, upper: bool) -> Term:
        return doses.mean(1 if upper else -1)

    def needs_each_voxel(self, upper: bool) -> bool:
        return False
