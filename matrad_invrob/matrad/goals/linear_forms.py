"""The linear stand-in for each of matRad's objective and constraint classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matrad_invrob.errors import InputError
from matrad_invrob.matrad.goals.classes import FROM_OBJECTIVE, Goal, Keys
from matrad_invrob.matrad.goals.reader import Reader
from matrad_invrob.patient.case import Structure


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


def bounds_for(goal: Goal, reader: Reader) -> Keys:
    """The keys of a [[constraint]] table that ensure a constraint."""
    if goal.kind == FROM_OBJECTIVE:
        raise InputError("a bound on an objective has no linear form. Use --goals matrad.")
    if goal.kind != "MinMaxEUD":
        return goal.keys
    # The EUD lies between the mean and the maximum for k > 1, else the minimum and the mean.
    k = goal.values[0]
    words = {"min_eud": "min" if k < 1 else "min_mean", "max_eud": "max" if k > 1 else "max_mean"}
    keys = {words[key]: own["dose"] for key, own in goal.keys.items()}
    if k != 1:
        listed = " and ".join(f"{key} = {dose:g} Gy" for key, dose in keys.items())
        reader.note(goal.structure, f"{goal} is replaced by {listed}, which is stricter.")
    return keys


def prescription(structure: Structure, objectives: Sequence[Goal]) -> float | None:
    """The dose prescribed to a target. As in matRad's indicators, the lowest one counts."""
    goals = [goal for goal in objectives if goal.structure is structure and goal.prescribes]
    goals = [goal for goal in goals if goal.kind.startswith("Squared")] or goals
    return min((goal.dose for goal in goals), default=None)


def wish_for(goal: Goal, may_rise: bool, reader: Reader) -> Wish:
    """The stand-in for an objective. ``may_rise``: bounds keep the mean near the prescription."""
    keys: Keys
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
        reader.note(goal.structure, f"{goal} is replaced by {words}.")
    return Wish((goal.structure,), tuple(keys.items()), goal.penalty)
