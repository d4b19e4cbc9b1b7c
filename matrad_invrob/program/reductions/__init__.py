"""The functions that sum up the rows of a term: value, dual set and curvature of each.

A new one is a class in this folder. The contract test finds every subclass.
"""

from matrad_invrob.program.reductions.average import Average as Average
from matrad_invrob.program.reductions.base import Conic as Conic
from matrad_invrob.program.reductions.base import Expansion as Expansion
from matrad_invrob.program.reductions.base import Hinged as Hinged
from matrad_invrob.program.reductions.base import Reduction as Reduction
from matrad_invrob.program.reductions.base import Smooth as Smooth
from matrad_invrob.program.reductions.excess import Excess as Excess
from matrad_invrob.program.reductions.largest import Largest as Largest
from matrad_invrob.program.reductions.norm import RootMeanSquare as RootMeanSquare
from matrad_invrob.program.reductions.power_mean import PowerMean as PowerMean
from matrad_invrob.program.reductions.ranked import Ranked as Ranked
from matrad_invrob.program.reductions.tail import Tail as Tail
from matrad_invrob.program.reductions.trimmed import Trimmed as Trimmed
