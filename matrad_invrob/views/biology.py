"""The LET and the RBE of a plan, which are shown beside its dose."""

from contextlib import suppress
from typing import NamedTuple

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError
from matrad_invrob.goals.quantities import (
    Let,
    LetTimesDose,
    PhysicalDose,
    Quantity,
    WeightedDose,
    per_dose,
)
from matrad_invrob.goals.radiobiology import LET, has_variable_rbe
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.operators import Stored


class Map(NamedTuple):
    """A quantity over the physical dose."""

    name: str
    unit: str
    part: Stored
    whole: Stored

    def of(self, problem: Problem, w: Vector, on_ct: bool) -> Vector:
        """With no error, on the CT grid or on the dose grid."""
        part, whole = self.part.apply(w), self.whole.apply(w)
        if on_ct:
            part, whole = map(problem.model.resampler.apply, (part, whole))
        return per_dose(part, whole, float(whole.max()))


def maps_of(problem: Problem) -> list[Map]:
    """Those that the case allows. At a constant RBE, that of a goal's model or of McNamara's."""
    case, found = problem.case, []
    models = (
        own.rbe_model
        for own in (problem.model.quantity, *(g.quantity for g in problem.goals))
        if own
    )
    model = next(filter(None, models), None if has_variable_rbe(case) else "mcnamara")
    weighted = WeightedDose(model, problem.protocol.alpha_beta if model else None)
    wanted: list[tuple[str, str, Quantity]] = [(Let.name, Let.unit, LetTimesDose())]
    wanted += [(str(weighted).replace(weighted.name, "RBE"), "", weighted)]
    for name, unit, quantity in wanted if LET in case.biology or has_variable_rbe(case) else ():
        with suppress(InputError):  # the case lacks what this one needs
            found.append(Map(name, unit, quantity.nominal(case), PhysicalDose().nominal(case)))
    return found
