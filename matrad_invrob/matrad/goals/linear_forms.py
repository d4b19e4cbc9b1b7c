"""The linear stand-in for each of matRad's objective and constraint classes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matrad_invrob.errors import InputError
from matrad_invrob.matrad.goals.classes import Goal, Notes, checked
from matrad_invrob.patient.case import StoredGoal, Structure


@dataclass(frozen=True)
class Wish:
    """A linear objective on the union of structures."""

    structures: tuple[Structure, ...]
    keys: tuple[tuple[str, Any], ...]  # those of an [[objective]] table, but for the structure
    penalty: float

    @property
    def on_target(self) -> bool:
        """Whether the structures are targets."""
        return self.structures[0].kind == "TARGET"


def linear_goal(structure: Structure, stored: StoredGoal, notes: Notes) -> Goal | None:
    """The stored goal, or None for an objective that is left out with a note."""
    if stored.class_name.endswith("DoseConstraintFromObjective"):
        raise InputError("a bound on an objective has no linear form. Use --goals matrad.")
    goal = checked(structure, stored, notes)
    if goal and stored.robustness.lower() not in ("none", ""):
        notes.add(
            structure,
            f'matRad\'s robustness "{stored.robustness}" is replaced by the level r. To base r on '
            'the error scenarios, set scenarios = "each" under [uncertainty].',
        )
    return goal


def bounds_for(goal: Goal, notes: Notes) -> dict[str, Any]:
    """The keys of a [[constraint]] table that ensure a constraint; none if it binds nothing."""
    *_, low, high = goal.values
    keys: dict[str, Any] = {}
    if goal.kind == "MinMaxDVH":
        if limits := goal.volume_limits():
            keys["dose_volume"] = limits
    else:
        lower, upper = ("min", "max") if goal.kind == "MinMaxDose" else ("min_mean", "max_mean")
        exponent = goal.values[0] if goal.kind == "MinMaxEUD" else 1
        # The EUD lies between the mean and the maximum for k > 1, else the minimum and the mean.
        lower, upper = "min" if exponent < 1 else lower, "max" if exponent > 1 else upper
        if low > 0:
            keys[lower] = low
        if high < math.inf:
            keys[upper] = high
        if keys and exponent != 1:
            listed = " and ".join(f"{key} = {dose:g} Gy" for key, dose in keys.items())
            notes.add(goal.structure, f"{goal} is replaced by {listed}, which is stricter.")
    if not keys:
        notes.add(goal.structure, f"{goal} holds for every dose and is left out.")
    return keys


def prescription(structure: Structure, objectives: Sequence[Goal]) -> float | None:
    """The dose prescribed to a target. As in matRad's indicators, the lowest one counts."""
    goals = [goal for goal in objectives if goal.structure is structure and goal.prescribes]
    goals = [goal for goal in goals if goal.kind.startswith("Squared")] or goals
    return min((goal.dose for goal in goals), default=None)


def wish_for(goal: Goal, may_rise: bool, notes: Notes) -> Wish:
    """The stand-in for an objective. ``may_rise``: bounds keep the mean near the prescription."""
    keys: dict[str, Any]
    if goal.limits_overdose and goal.dose > 0:
        keys = {"minimize": "overdose", "threshold": goal.dose}
        words = f"minimising the mean overdose above {goal.dose:g} Gy"
    elif goal.kind in ("SquaredUnderdosing", "MinDVH") or (goal.prescribes and not may_rise):
        keys = {"minimize": "underdose", "threshold": goal.dose}
        words = f"minimising the mean underdose below {goal.dose:g} Gy"
    elif goal.prescribes:
        keys, words = {"maximize": "mean"}, "maximising the mean dose"
    elif goal.kind == "EUD" and goal.values[1] > 1:
        # Like the EUD, this moves from the mean to the maximum as the exponent grows.
        volume = max(1, round(100 / goal.values[1]))
        keys = {"minimize": "hottest", "volume": volume}
        words = f"minimising the mean of the hottest {volume} %"
    else:
        keys, words = {"minimize": "mean"}, "minimising the mean dose"
    if (goal.kind, goal.dose) != ("MeanDose", 0):
        notes.add(goal.structure, f"{goal} is replaced by {words}.")
    return Wish((goal.structure,), tuple(keys.items()), goal.penalty)
