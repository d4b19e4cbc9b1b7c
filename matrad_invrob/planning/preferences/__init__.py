"""Which plan is wanted, among those that keep the bounds."""

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.preferences.base import Preference
from matrad_invrob.planning.preferences.equal_loss import EqualLoss
from matrad_invrob.planning.preferences.penalised_sum import MarkedSum, PenalisedSum
from matrad_invrob.planning.preferences.ranked_sum import RankedSum
from matrad_invrob.planning.problem import Problem


def preference_of(problem: Problem, scales: Vector | None = None) -> Preference:
    """The preference on a problem's front, whose axes have these ranges once they are known."""
    scales = np.ones(len(problem.program.objectives)) if scales is None else scales
    is_summed = problem.has_penalties and not problem.protocol._is_sheet
    return (PenalisedSum if is_summed else EqualLoss)(scales)


def optimum_preference(problem: Problem, all_count: bool) -> MarkedSum:
    """That of ``optimize``. With ``all_count``, unmarked goals count at their worst too."""
    kind = RankedSum if problem.protocol._is_sheet else MarkedSum
    return kind(np.ones(len(problem.axes) or 1), all_count)
