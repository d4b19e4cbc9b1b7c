"""The preference for a balanced plan."""

from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.preferences.base import Preference
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.composites import worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.solvers.working_set.results import Accuracy

_TIE_BREAK = 0.01  # the weight of each objective beside the largest loss, so that none is wasted
_ACCURACY = Accuracy(2e-4)  # of the objectives' ranges; fine enough for the tie-break to act


class EqualLoss(Preference):
    """The plan whose largest loss, as a share of an axis's range, is least."""

    def objectives(
        self, problem: Problem, level: float, near: Products | None = None
    ) -> list[Function]:
        if near is None:
            return [options[0] for options in problem.priced_objectives]
        return [worst_of(self.losses(problem, LinearisationPoint(near, level))).moved(-1.0)]

    def nearest(
        self, problem: Problem, program: Program, point: LinearisationPoint
    ) -> tuple[Program, Vector, Accuracy]:
        losses = program.towards(program.values(*point), self.scales)
        program = replace(losses, objectives=losses.objectives + program.objectives)
        return program, np.r_[1.0, _TIE_BREAK / self.scales], _ACCURACY
