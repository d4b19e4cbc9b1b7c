"""The roughness of a photon fluence."""

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError
from matrad_invrob.goals.measures.base import Doses, Measure
from matrad_invrob.program.terms import Term


class Roughness(Measure):
    """The root mean square of the weights' second differences, as dose in the structure.

    A weight counts with the mean dose that the structure gets if all beamlets have it.
    """

    word, is_squared, reads_dose = "roughness", True, False

    def value(self, doses: Vector) -> float:
        raise InputError("roughness is a figure of the weights, and no dose tells it.")

    def term(self, doses: Doses, upper: bool) -> Term:
        return doses.roughness()

    def is_convex(self, upper: bool) -> bool:
        return True

    def guards(self, sign: int, upper: bool) -> bool:
        return False
