"""The convex functions that sum up the rows of a term: value, dual set and curvature of each."""

from matrad_invrob.program.reductions.average import Average
from matrad_invrob.program.reductions.base import Expansion, Hinged, Reduction, Smooth
from matrad_invrob.program.reductions.excess import Excess
from matrad_invrob.program.reductions.largest import Largest
from matrad_invrob.program.reductions.norm import RootMeanSquare
from matrad_invrob.program.reductions.power_mean import PowerMean
from matrad_invrob.program.reductions.ranked import Ranked
from matrad_invrob.program.reductions.tail import Tail

__all__ = [
    "Average",
    "Excess",
    "Expansion",
    "Hinged",
    "Largest",
    "PowerMean",
    "Ranked",
    "Reduction",
    "RootMeanSquare",
    "Smooth",
    "Tail",
]
