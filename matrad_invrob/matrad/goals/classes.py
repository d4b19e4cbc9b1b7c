"""matRad's objective and constraint classes: their parameters, checked."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from matrad_invrob.errors import InputError
from matrad_invrob.patient.case import StoredGoal, Structure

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
    "DoseConstraintFromObjective": ("limit", "slack"),
}


@dataclass
class Notes:
    """What the user must be told. Structures that get the same note share a line."""

    refusals: list[str] = field(default_factory=list)  # goals that must not be left out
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

    def volume_limits(self) -> list[str]:
        """The sides of a MinMaxDVH that bind, as dose-volume goals."""
        dose, low, high = (repr(value).removesuffix(".0") for value in self.values)
        sides = [f"V{dose} >= {low}%"] * (self.values[1] > 0)
        return sides + [f"V{dose} <= {high}%"] * (self.values[2] < 100)

    @property
    def limits_overdose(self) -> bool:
        """Whether it is an objective that penalises only dose above its reference."""
        return self.kind in ("SquaredOverdosing", "MaxDVH")

    @property
    def prescribes(self) -> bool:
        """Whether it is an objective that draws a target's dose up to its reference."""
        return self.structure.kind == "TARGET" and not self.limits_overdose and self.dose > 0


def lapses(structure: Structure, is_lost: Callable[[Structure], bool], notes: Notes) -> bool:
    """Whether matRad passes over the goals of a structure; if so, with a note."""
    if structure.is_misspelt:
        why = "its type is not OAR, TARGET or EXTERNAL, in capitals"
    elif not structure.is_planned:
        why = f"its type is {structure.kind}"
    elif not len(structure.voxels):
        why = "it is empty"
    elif is_lost(structure):
        why = "no voxel of its own is left, after those of higher priority and on this grid"
    else:
        return False
    notes.add(structure, f"{why}, so as in matRad the goals lapse.")
    return True


def claims(
    structures: Sequence[Structure], counted: Collection[str], is_lost: Callable[[Structure], bool]
) -> list[dict[str, Any]]:
    """Bounds that ask for nothing, for the structures whose goals do not count but take voxels.

    In matRad any goal makes a structure take voxels from those of lower priority.
    """
    found = []
    for taker in (s for s in structures if s.goals and s.name not in counted):
        below = (s for s in structures if s.name in counted and s.priority > taker.priority)
        if any(np.isin(taker.voxels, s.voxels).any() for s in below) and not is_lost(taker):
            found.append({"structure": taker.name, "min": 0.0})
    return found


def checked(
    structure: Structure, stored: StoredGoal, notes: Notes, weighed: bool = True
) -> Goal | None:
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
            raise InputError(
                f"{kind} is not one of matRad's own constraints. Remove it, or give a protocol."
            )
        notes.add(structure, f"the objective {kind} is not one of matRad's own, and is left out.")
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
    if weighed and goal.penalty == 0 and not goal.is_constraint:
        notes.add(structure, f"{goal} has the penalty 0 and is left out.")
        return None
    return goal


def _scalar(value: object) -> float:
    array = np.asarray(value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "biuf" else math.nan
