"""The kinds of goal: the words, the term and the true value of each.

A new kind is a class in this folder, and an entry in ``MEASURES``.
"""

from matrad_invrob.goals.measures.base import Measure
from matrad_invrob.goals.measures.distances import EudDistance, MeanDistance, SquaredMeanDistance
from matrad_invrob.goals.measures.dvh_misses import DvhOverdose, DvhUnderdose
from matrad_invrob.goals.measures.eud import Eud
from matrad_invrob.goals.measures.excesses import Overdose, Underdose
from matrad_invrob.goals.measures.extremes import Maximum, Minimum
from matrad_invrob.goals.measures.mean import Mean
from matrad_invrob.goals.measures.quantiles import Quantile as Quantile
from matrad_invrob.goals.measures.roughness import Roughness
from matrad_invrob.goals.measures.squares import RmsDeviation, RmsOverdose, RmsUnderdose
from matrad_invrob.goals.measures.tails import Coldest, Hottest

# A constraint's bounds are listed and stored in this order, so new kinds go at the end.
_KINDS: list[type[Measure]] = [Minimum, Maximum, Mean, Overdose, Underdose, Hottest, Coldest]
_KINDS += [RmsDeviation, RmsOverdose, RmsUnderdose, MeanDistance, SquaredMeanDistance]
_KINDS += [Eud, EudDistance, DvhOverdose, DvhUnderdose, Roughness]
MEASURES = {kind.word: kind for kind in _KINDS}
