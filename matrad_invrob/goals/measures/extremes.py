"""The highest and the lowest voxel dose."""

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.measures.base import ConvexMeasure, Doses
from matrad_invrob.program.terms import Term


class _Extreme(ConvexMeasure):
    is_voxelwise = True

    @classmethod
    def bound_key(cls, sense: str) -> str:
        return sense

    def term(self, doses: Doses, upper: bool) -> Term:
        return doses.rows(1 if upper else -1)


class Maximum(_Extreme):
    """The highest voxel dose."""

    word, synonyms = "max", ("dmax", "maximum")
    volumes = 0.0, 0.0

    def value(self, doses: Vector) -> float:
        return float(doses.max())


class Minimum(_Extreme):
    """The lowest voxel dose."""

    word, synonyms, senses = "min", ("dmin", "minimum"), ("min",)
    volumes = 100.0, 100.0

    def value(self, doses: Vector) -> float:
        return float(doses.min())

    def hangs_on_each_voxel(self, upper: bool) -> bool:
        return True
