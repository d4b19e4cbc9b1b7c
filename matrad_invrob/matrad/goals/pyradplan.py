"""What pyRadPlan means by the goals that it writes under matRad's class names."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Indices
from matrad_invrob.patient.case import StoredGoal, Structure

_OBJECTIVE = "DoseObjectives.matRad_"
_LINEAR, _QUADRATIC = 1.0, 2.0


def as_in_matrad(
    structures: Sequence[Structure], fractions: float, has_overlap_rule: bool
) -> tuple[Structure, ...]:
    """The structures, such that matRad's objective is pyRadPlan's over the fractions squared."""

    found = []
    for own in structures:
        below = (other for other in structures if other.goals and other.priority > own.priority)
        goals = tuple(in_matrad(goal, fractions) for goal in own.goals)
        if has_overlap_rule and not goals:
            goals = claims(own.voxels, (other.voxels for other in below))
        kind = "OAR" if own.kind == "HELPER" else own.kind
        found.append(replace(own, goals=goals, kind=kind, _is_shared=not has_overlap_rule))
    return tuple(found)


def claims(voxels: Indices, below: Iterable[Indices]) -> tuple[StoredGoal, ...]:
    """A goal that asks nothing, if a structure with none takes voxels from those below it.

    In pyRadPlan every structure does that, and in matRad only one with a goal.
    """
    takes = any(np.isin(voxels, other).any() for other in below)
    return (StoredGoal(f"{_OBJECTIVE}MeanDose", (0.0, _LINEAR), 0.0),) * takes


def in_matrad(goal: StoredGoal, fractions: float) -> StoredGoal:
    """The same for one goal."""
    kind, parameters = goal.class_name.removeprefix(_OBJECTIVE), goal.parameters
    if (kind, len(parameters)) == ("EUD", 3):
        dose, k, form = parameters  # k is the inverse of matRad's exponent
        if k != 1 and (form == _LINEAR or not k):
            reason = "matRad has no linear EUD, and none with k = 0. Make it quadratic."
            return replace(goal, undecoded=reason)
        kind, parameters = ("MeanDose", (dose, form)) if k == 1 else (kind, (dose, 1 / k))
    # Per fraction, a square shrinks by one factor of the fractions more than a plain miss.
    is_linear = kind == "MeanDose" and parameters[1:] != (_QUADRATIC,)
    penalty = goal.penalty and goal.penalty / (fractions if is_linear else 1)
    name = _OBJECTIVE + kind if goal.class_name.startswith(_OBJECTIVE) else goal.class_name
    return replace(goal, class_name=name, parameters=parameters, penalty=penalty)
