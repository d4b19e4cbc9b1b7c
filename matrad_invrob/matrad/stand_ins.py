"""What each of matRad's objective and constraint classes means, and its linear stand-in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from matrad_invrob.errors import InputError
from matrad_invrob.planning.case import StoredGoal, Structure

# The parameters that matter here, in matRad's order.
_OBJECTIVES = {
    "SquaredDeviation": ("dose",),
    "SquaredOverdosing": ("dose",),
    "SquaredUnderdosing": ("dose",),
    "MeanDose": ("dose",),
    "EUD": ("dose", "exponent"),
    "MinDVH": ("dose", "volume"),
    "MaxDVH": ("dose", "volume"),
}
_CONSTRAINTS = {
    "MinMaxDose": ("minimum", "maximum"),
    "MinMaxMeanDose": ("minimum", "maximum"),
    "MinMaxDVH": ("dose", "least volume", "greatest volume"),
    "MinMaxEUD": ("exponent", "minimum", "maximum"),
}


@dataclass
class Notes:
    """What the user must be told. Structures that get the same note share a line."""

    _names: dict[str, list[str]] = field(default_factory=dict)

    def add(self, structure: Structure | None, note: str) -> None:
        """Keep a note on a structure, or on cst as a whole."""
        names = self._names.setdefault(note, [])
        if structure is not None and structure.name not in names:
            names.append(structure.name)

    def lines(self) -> list[str]:
        """The notes, in the order in which they first came."""
        return [
            f"{', '.join(names)}: {note}" if names else note for note, names in self._names.items()
        ]


@dataclass(frozen=True)
class Goal:
    """A goal of one of the known classes, with numbers for parameters."""

    structure: Structure
    kind: str
    values: tuple[float, ...]
    penalty: float

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(f'{value:g}' for value in self.values)})"

    @property
    def is_constraint(self) -> bool:
        """Whether matRad treats it as a hard bound."""
        return self.kind in _CONSTRAINTS

    @property
    def dose(self) -> float:
        """The reference dose of an objective, in Gy."""
        return self.values[0]

    @property
    def limits_overdose(self) -> bool:
        """Whether it is an objective that penalises only dose above its reference."""
        return self.kind in ("SquaredOverdosing", "MaxDVH")

    @property
    def prescribes(self) -> bool:
        """Whether it is an objective that draws a target's dose up to its reference."""
        return self.structure.kind == "TARGET" and not self.limits_overdose and self.dose > 0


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


def checked(structure: Structure, stored: StoredGoal, notes: Notes) -> Goal | None:
    """The stored goal, or None for an objective that is left out with a note."""
    if stored.undecoded:
        raise InputError(f"a goal cannot be read. {stored.undecoded}")
    if not structure.name.strip():
        raise InputError("a structure with goals has no name. Give it one.")
    kind = stored.class_name.rpartition(".")[2].removeprefix("matRad_")
    names = (_OBJECTIVES | _CONSTRAINTS).get(kind)
    if names is None:
        # Without a hard bound, a plan could break what the user relies on.
        if (
            "constraint" in stored.class_name.lower()
            or "objective" not in stored.class_name.lower()
        ):
            raise InputError(f"{kind} has no linear form. Remove it, or give a protocol.")
        notes.add(structure, f"the objective {kind} has no linear stand-in and is left out.")
        return None
    values = [_scalar(value) for value in stored.parameters[: len(names)]]
    values += [math.nan] * (len(names) - len(values))
    if kind == "MeanDose" and math.isnan(values[0]):
        values[0] = 0.0  # the oldest form has no reference dose
    for name, value in zip(names, values, strict=True):
        if math.isnan(value) or (name in ("dose", "exponent") and math.isinf(value)):
            raise InputError(f"the {name} of {kind} is missing or not a number. Correct it.")
        if name == "dose" and value < 0:
            raise InputError(f"the dose of {kind} is negative. Correct it.")
    goal = Goal(structure, kind, tuple(values), 1.0 if stored.penalty is None else stored.penalty)
    if goal.penalty == 0 and not goal.is_constraint:
        notes.add(structure, f"{goal} has the penalty 0 and is left out.")
        return None
    if stored.robustness.lower() not in ("none", ""):
        notes.add(
            structure,
            f'matRad\'s robustness "{stored.robustness}" is replaced by the level r. To base r on '
            'the error scenarios, set scenarios = "each" under [uncertainty].',
        )
    return goal


def _scalar(value: object) -> float:
    array = np.asarray(value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "biuf" else math.nan


def bounds_for(goal: Goal, notes: Notes) -> dict[str, Any]:
    """The keys of a [[constraint]] table that ensure a constraint; none if it binds nothing."""
    *_, low, high = goal.values
    keys: dict[str, Any] = {}
    if goal.kind == "MinMaxDVH":
        figure = f"V{goal.values[0]!r}"
        limits = [f"{figure} >= {low!r}%"] * (low > 0) + [f"{figure} <= {high!r}%"] * (high < 100)
        if limits:
            keys["dose_volume"] = [
                limit.replace(".0 ", " ").replace(".0%", "%") for limit in limits
            ]
            notes.add(goal.structure, f"{goal} is met through tail means, which is stricter.")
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
