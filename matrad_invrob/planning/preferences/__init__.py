"""Which plan is wanted, among those that keep the bounds."""

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.preferences.base import Preference
from matrad_invrob.planning.preferences.equal_loss import EqualLoss
from matrad_invrob.planning.preferences.penalised_sum import PenalisedSum
from matrad_invrob.planning.problem import Problem


def preference_of(problem: Problem, scales: Vector | None = None) -> Preference:
    """The preference on a problem's front, whose axes have these ranges once they are known."""
    scales = np.ones(len(problem.program.objectives)) if scales is None else scales
    return (PenalisedSum if problem.has_penalties else EqualLoss)(scales)
