"""``smooth``: a price on the fluence's roughness, which is added to whatever is minimised.

Each goal brings its own, in proportion to its size. So the price depends neither on the units of
the weights nor on the scale of the penalties, and a sum's optimum lies on the front of its parts.
"""

from dataclasses import dataclass

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.goal import Goal
from matrad_invrob.program.composites import Member, Sum
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import Term
from matrad_invrob.uncertainty import ErrorModel

# Of a goal's magnitude, or of its square, for a roughness as large as the typical weight.
# benchmarks/smoothing.py measures what they cost and gain.
_OF_ORGANS, _OF_TARGETS, _OF_SQUARES = 0.7, 0.18, 0.003
_WIDTH_MM = 5.0  # of the beamlets that those are for. Wider ones have less room to be rough in.


@dataclass(frozen=True, eq=False)
class Smoothing:
    """``roughness`` is a share of the typical weight."""

    roughness: Term
    strength: float
    typical: Products
    what = "roughness"
    no_higher_words = "no rougher"

    @classmethod
    def of(cls, model: ErrorModel, strength: float, typical: Vector, place: str) -> "Smoothing":
        """That of a case, with the typical weights of its program."""
        roughness = model.roughness(1 / typical.max(), place)
        width = min(beam.width for beam in model.case.beams)
        return cls(roughness, strength * (_WIDTH_MM / width) ** 2, Products(typical))

    def price(self, goal: Goal | None, nominal: Function) -> float:
        """That of the squared roughness, beside a goal as it counts: plain, or squared."""
        size = nominal.magnitude(self.typical)
        if goal and not goal.measure.reads_dose:
            return 0.0
        if goal and goal.measure.is_squared:
            return self.strength * _OF_SQUARES * size**2
        return self.strength * (_OF_TARGETS if goal and goal.guards(-1) else _OF_ORGANS) * size

    def added(self, function: Function, price: float, is_root: bool = False) -> Function:
        """The function with that price; for a root, under it."""
        members = [Member(function, 1.0, is_root), Member(self.roughness, price, True)]
        return Sum.of(members, is_root) if price else function

    def no_higher(self, products: Products, level: float) -> Function:
        """The constraint that a plan is no rougher than this one."""
        return self.roughness.moved(self.roughness.value(products, 0.0))
