"""pyRadPlan's objectives as the structs that matRad keeps in ``cst``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyRadPlan.optimization import objectives as theirs

# The class in matRad, and its parameters.
_CLASSES: dict[type, Callable[[Any], tuple[str, list[float]]]] = {
    theirs.SquaredDeviation: lambda goal: ("SquaredDeviation", [goal.d_ref]),
    theirs.SquaredOverdosing: lambda goal: ("SquaredOverdosing", [goal.d_max]),
    theirs.SquaredUnderdosing: lambda goal: ("SquaredUnderdosing", [goal.d_min]),
    theirs.MaxDVH: lambda goal: ("MaxDVH", [goal.d, goal.v_max]),
    theirs.MinDVH: lambda goal: ("MinDVH", [goal.d, goal.v_min]),
    theirs.MeanDose: lambda goal: ("MeanDose", [goal.d_ref, 1 if _is_linear(goal) else 2]),
    theirs.EUD: lambda goal: _eud(goal),
}
# Any goal makes a structure take voxels from others, which in pyRadPlan each structure does.
CLAIM = {"className": "DoseObjectives.matRad_MeanDose", "parameters": [0.0, 1.0], "penalty": 0.0}


def goal_structs(voi: Any, fractions: int, is_converted: bool) -> list[dict[str, Any]]:
    """A structure's objectives. One that we lack is refused only if it comes to be used."""
    structs: list[dict[str, Any]] = []
    for entry in voi.objectives:
        if entry is None or (isinstance(entry, list | tuple | np.ndarray) and not np.size(entry)):
            continue
        goal = theirs.get_objective(entry)
        name, parameters = _CLASSES.get(type(goal), lambda _: ("", []))(goal)
        if not is_converted and goal.quantity != "physical_dose":
            structs.append({"type": f"{goal.name} of {goal.quantity}"})
        elif not name:
            structs.append({"type": f"linear {goal.name}" if _is_linear(goal) else goal.name})
        else:
            # Per fraction, a square shrinks by one factor of the fractions more than a plain miss.
            penalty = goal.priority / (fractions if _is_linear(goal) else 1)
            name = f"DoseObjectives.matRad_{name}"
            structs.append({"className": name, "parameters": parameters, "penalty": penalty})
    return structs


def _is_linear(goal: Any) -> bool:
    return getattr(goal, "f_diff", None) == "linear"


def _eud(goal: Any) -> tuple[str, list[float]]:
    """pyRadPlan's k is the inverse of matRad's exponent."""
    if goal.k == 1:
        return "MeanDose", [goal.eud_ref, 1 if _is_linear(goal) else 2]
    return ("", []) if _is_linear(goal) or not goal.k else ("EUD", [goal.eud_ref, 1 / goal.k])
