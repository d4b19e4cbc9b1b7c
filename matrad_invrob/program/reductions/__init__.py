"""The convex functions that sum up the rows of a term: the value and the dual set of each."""

from matrad_invrob.program.reductions.base import Hinged, Reduction
from matrad_invrob.program.reductions.excess import Excess
from matrad_invrob.program.reductions.largest import Largest
from matrad_invrob.program.reductions.tail import Tail

__all__ = ["Excess", "Hinged", "Largest", "Reduction", "Tail"]
