"""matRad's objective and constraint classes, and the words of a protocol for each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from matrad_invrob.errors import InputError
from matrad_invrob.patient.case import StoredGoal, Structure

Keys: TypeAlias = dict[str, Any]  # of a goal in a protocol


class GoalClass(NamedTuple):
    """One of matRad's classes. ``keys`` takes the parameters that matter here, in its order."""

    parameters: tuple[str, ...]
    keys: Callable[..., Keys]
    is_constraint: bool = False


def _objective(word: str, *more: str) -> GoalClass:
    def keys(dose: float, *values: float) -> Keys:
        rest = {k: f"{v!r}%" if k == "volume" else v for k, v in zip(more, values, strict=True)}
        return {"minimize": word, "threshold": dose, **rest}

    return GoalClass(("dose", *more), keys)


def _window(word: str, *more: str) -> GoalClass:
    def keys(*values: float) -> Keys:
        *first, low, high = values
        sides = [("min", low)] * (low > 0) + [("max", high)] * (high < math.inf)
        return {s + word: {more[0]: first[0], "dose": dose} if more else dose for s, dose in sides}

    return GoalClass((*more, "minimum", "maximum"), keys, True)


def _volume_limits(*values: float) -> Keys:
    dose, low, high = (repr(value).removesuffix(".0") for value in values)
    sides = [f"V{dose} >= {low}%"] * (values[1] > 0) + [f"V{dose} <= {high}%"] * (values[2] < 100)
    return {"dose_volume": sides} if sides else {}


FROM_OBJECTIVE = "DoseConstraintFromObjective"
CLASSES = {
    "SquaredDeviation": _objective("rms_deviation"),
    "SquaredOverdosing": _objective("rms_overdose"),
    "SquaredUnderdosing": _objective("rms_underdose"),
    "MeanDose": _objective("mean_distance"),
    "EUD": _objective("eud_distance", "exponent"),
    "MinDVH": _objective("dvh_underdose", "volume"),
    "MaxDVH": _objective("dvh_overdose", "volume"),
    "MinMaxDose": _window(""),
    "MinMaxMeanDose": _window("_mean"),
    "MinMaxEUD": _window("_eud", "exponent"),
    "MinMaxDVH": GoalClass(("dose", "least volume", "greatest volume"), _volume_limits, True),
    FROM_OBJECTIVE: GoalClass(("limit", "slack"), lambda *values: {"dose": sum(values)}, True),
}


@dataclass(frozen=True)
class Goal:
    """A goal of one of the known classes, with numbers for parameters."""

    structure: Structure
    kind: str
    values: tuple[float, ...]
    stored: StoredGoal

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(f'{value:g}' for value in self.values)})"

    @property
    def is_constraint(self) -> bool:
        """Whether matRad treats it as a hard bound."""
        return CLASSES[self.kind].is_constraint

    @property
    def dose(self) -> float:
        """The reference dose of an objective, in Gy."""
        return self.values[0]

    @property
    def penalty(self) -> float:
        """The goal's weight in matRad's sum."""
        return 1.0 if self.stored.penalty is None else self.stored.penalty

    @property
    def keys(self) -> Keys:
        """What it asks for. Empty for a constraint that every dose keeps."""
        is_quadratic = self.kind == "MeanDose" and self.stored.parameters[1:2] == (2.0,)
        keys = CLASSES[self.kind].keys(*self.values)
        return keys | ({"minimize": "squared_mean_distance"} if is_quadratic else {})

    @property
    def limits_overdose(self) -> bool:
        """Whether it is an objective that penalises only dose above its reference."""
        return self.kind in ("SquaredOverdosing", "MaxDVH")

    @property
    def prescribes(self) -> bool:
        """Whether it is an objective that draws a target's dose up to its reference."""
        return self.structure.kind == "TARGET" and not self.limits_overdose and self.dose > 0


def kind_of(stored: StoredGoal) -> str:
    """The name of its class, without matRad's prefixes."""
    return stored.class_name.rpartition(".")[2].removeprefix("matRad_")


def checked(structure: Structure, stored: StoredGoal) -> Goal | None:
    """The stored goal; None for an objective of a class that is not matRad's own."""
    if stored.undecoded:
        raise InputError(f"a goal cannot be read. {stored.undecoded}")
    if not structure.name.strip():
        raise InputError("a structure with goals has no name. Give it one.")
    if (kind := kind_of(stored)) not in CLASSES:
        # Without a hard bound, a plan could break what the user relies on.
        name = stored.class_name.lower()
        if stored.penalty is None and ("constraint" in name or "objective" not in name):
            raise InputError(
                f"{kind} is not one of matRad's own constraints. Remove it, or give a protocol."
            )
        return None
    names = CLASSES[kind].parameters
    values = [_scalar(value) for value in stored.parameters[: len(names)]]
    values += [math.nan] * (len(names) - len(values))
    if kind == "MeanDose" and math.isnan(values[0]):
        values[0] = 0.0  # the oldest form has no reference dose
    for name, value in zip(names, values, strict=True):
        if math.isnan(value) or (name in ("dose", "exponent") and math.isinf(value)):
            raise InputError(f"the {name} of {kind} is missing or not a number. Correct it.")
        if name == "dose" and value < 0:
            raise InputError(f"the dose of {kind} is negative. Correct it.")
    return Goal(structure, kind, tuple(values), stored)


def _scalar(value: object) -> float:
    array = np.asarray(value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "biuf" else math.nan
