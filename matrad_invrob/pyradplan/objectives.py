"""pyRadPlan's objectives as the structs that matRad keeps in ``cst``."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyRadPlan.optimization import objectives as theirs

from matrad_invrob.matrad.goals.pyradplan import in_matrad
from matrad_invrob.patient.case import StoredGoal

# Not their subclasses, which may compute anything.
_KNOWN = {
    getattr(theirs, name)
    for name in (
        *("SquaredDeviation", "SquaredOverdosing", "SquaredUnderdosing"),
        *("MaxDVH", "MinDVH", "MeanDose", "EUD"),
    )
}
_FORMS = {"linear": 1.0, "quadratic": 2.0}


def goal_structs(voi: Any, fractions: int, is_converted: bool) -> Iterator[dict[str, Any]]:
    """A structure's objectives. One that we lack is refused only if it comes to be used."""
    for entry in voi.objectives:
        if entry is None or (isinstance(entry, list | tuple | np.ndarray) and not np.size(entry)):
            continue
        goal = theirs.get_objective(entry)
        if not is_converted and goal.quantity != "physical_dose":
            yield {"type": f"{goal.name} of {goal.quantity}"}
        elif type(goal) not in _KNOWN:
            yield {"type": goal.name}
        else:
            parameters = tuple(_FORMS.get(value, value) for value in goal.parameters)
            stored = StoredGoal(goal.to_matrad()["className"], parameters, goal.priority)
            own = in_matrad(stored, fractions)
            yield from [{"type": f"linear {goal.name}"}] if own.undecoded else structs([own])


def structs(goals: Iterable[StoredGoal]) -> list[dict[str, Any]]:
    """Goals as matRad stores them."""
    return [
        {"className": own.class_name, "parameters": list(own.parameters), "penalty": own.penalty}
        for own in goals
    ]
