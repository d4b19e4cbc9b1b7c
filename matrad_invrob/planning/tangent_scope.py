"""Where a quantity is not linear in the weights, a proof may hold only for its tangents."""

from collections.abc import Iterable, Sequence

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.goal import Goal
from matrad_invrob.program.nonlinear import Nonlinear
from matrad_invrob.uncertainty import ErrorModel


class TangentScope:
    """Which of some goals that is true of, and by how much those tangents are off."""

    def __init__(self, model: ErrorModel, goals: Iterable[Goal]) -> None:
        self._model = model
        self._models = list(dict.fromkeys(model.of(g.quantity) for g in goals if self.covers(g)))
        self._measured: tuple[Sequence[Vector], str] = (), ""

    def covers(self, goal: Goal) -> bool:
        """Whether the goal's tangents may cut off valid plans."""
        dose = self._model.of(goal.quantity).dose
        if not isinstance(dose, Nonlinear) or goal.is_void or not goal.measure.reads_dose:
            return False
        is_kept_low = not goal.guards(-1) and goal.mode != "PROB"
        return dose.kind != "affine" and not (dose.kind == "convex" and is_kept_low)

    def __str__(self) -> str:
        names = " and the ".join(str(own.quantity) for own in self._models)
        return names and f"for the tangents of the {names}"

    def error(self, plans: Sequence[Vector]) -> str:
        """By how much, at most, the tangent at one of these plans is off in a voxel of another."""
        if [*map(id, plans)] != [*map(id, self._measured[0])]:
            each = ((own.dose, own.quantity.unit) for own in self._models)
            amounts = (
                f"{dose.tangent_error(plans):.2g} {unit}".strip()
                for dose, unit in each
                if isinstance(dose, Nonlinear)
            )
            self._measured = plans, " and ".join(amounts)
        return self._measured[1]
