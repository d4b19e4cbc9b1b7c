"""The structures of ``cst``, and their goals in whichever form they were stored."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from matrad_invrob.arrays import Indices
from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.formats.values import MAX_VOXELS, Instance
from matrad_invrob.matrad.goals.pyradplan import as_in_matrad
from matrad_invrob.patient.case import Grid, StoredGoal, Structure

_OBJECTIVE, _CONSTRAINT = "DoseObjectives.matRad_", "DoseConstraints.matRad_"
# As convertOldOptimizationStruct has them. A word among the parameters names a field.
_OLD_TYPES: dict[str, tuple[str, tuple[str | float, ...]]] = {
    "square deviation": (_OBJECTIVE + "SquaredDeviation", ("dose",)),
    "square overdosing": (_OBJECTIVE + "SquaredOverdosing", ("dose",)),
    "square underdosing": (_OBJECTIVE + "SquaredUnderdosing", ("dose",)),
    "min DVH objective": (_OBJECTIVE + "MinDVH", ("dose", "volume")),
    "max DVH objective": (_OBJECTIVE + "MaxDVH", ("dose", "volume")),
    "mean": (_OBJECTIVE + "MeanDose", ("dose",)),
    "EUD": (_OBJECTIVE + "EUD", ("dose", "EUD")),
    "max dose constraint": (_CONSTRAINT + "MinMaxDose", (0.0, "dose")),
    "min dose constraint": (_CONSTRAINT + "MinMaxDose", ("dose", inf)),
    "max mean dose constraint": (_CONSTRAINT + "MinMaxMeanDose", (0.0, "dose")),
    "min mean dose constraint": (_CONSTRAINT + "MinMaxMeanDose", ("dose", inf)),
    "max EUD constraint": (_CONSTRAINT + "MinMaxEUD", ("EUD", 0.0, "dose")),
    "min EUD constraint": (_CONSTRAINT + "MinMaxEUD", ("EUD", "dose", inf)),
    "max DVH constraint": (_CONSTRAINT + "MinMaxDVH", ("dose", 0.0, "volume")),
    "min DVH constraint": (_CONSTRAINT + "MinMaxDVH", ("dose", "volume", 100.0)),
}
# Classes whose last parameter chooses a method, which older files leave out, and its position.
_METHOD_AT = {_OBJECTIVE + "MeanDose": 1, _CONSTRAINT + "MinMaxDose": 2}
_METHODS = {"approx": 1.0, "voxelwise": 2.0, "linear": 1.0, "quadratic": 2.0}
_PYRADPLAN_SETTINGS = {"alphaX", "betaX", "Priority"}
_PYRADPLAN_GOAL = {"className", "parameters", "penalty"}
_AS_STRUCT = "Store it as a struct, with cst{i,6}{j} = struct(cst{i,6}{j}), and save again."


def read_structures(
    cst: Any, ct_grid: Grid | None, phase: int = 0, others: Sequence[int] = (), pln: Any = None
) -> tuple[Structure, ...]:
    """The rows of ``cst``, with the contours of one CT phase, from 0, and of any others."""
    if not fields.is_cell(cst) or cst.ndim != 2 or cst.shape[1] < 4:
        raise InputError(
            "cst should be a cell with a row for each structure and five or six columns, but is "
            f"{fields.describe(cst)}."
        )
    size = ct_grid.size if ct_grid else MAX_VOXELS
    structures = [_structure(row, k, size, [phase, *others]) for k, row in enumerate(cst, start=1)]
    if _is_from_pyradplan(cst, pln):
        fractions = fields.scalar(fields.lookup(pln, "numOfFractions")) or 1.0
        has_rule = fields.scalar(fields.lookup(pln, "propOpt.apply_overlap")) != 0
        structures = list(as_in_matrad(structures, fractions, has_rule))
    counts = Counter(structure.name for structure in structures)
    for name in (name for name, count in counts.items() if count > 1):
        # Neither keeps the name, so that a goal can never land on the wrong one.
        warn(f'cst has {counts[name]} structures "{name}". Each is called "{name} (row N)" here.')
    return tuple(
        replace(s, name=f"{s.name} (row {k})") if counts[s.name] > 1 else s
        for k, s in enumerate(structures, start=1)
    )


def _is_from_pyradplan(cst: Any, pln: Any) -> bool:
    """It writes just these fields, where matRad has colours, classes of tissue and robustness.

    So might a user by hand, so it also takes pyRadPlan's pln, or its three parameters of an EUD.
    """
    if cst.shape[1] < 6 or not all(isinstance(own, dict) for own in cst[:, 4]):
        return False
    goals = [own for row in cst[:, 5] for entry in fields.items(row) for own in fields.items(entry)]
    if not all(own.keys() == _PYRADPLAN_SETTINGS for own in cst[:, 4]) or not all(
        type(own) is dict and own.keys() in (set(), _PYRADPLAN_GOAL) for own in goals
    ):
        return False
    read = [_goal(own) for own in goals if own]
    has_its_eud = any(own.class_name.endswith("EUD") and len(own.parameters) == 3 for own in read)
    return has_its_eud or fields.lookup(pln, "prescribedDose") is not None


def _structure(row: Any, number: int, size: int, phases: Sequence[int]) -> Structure:
    name = fields.word(row[1]) or f"row {number}"
    settings = row[4] if len(row) > 4 else None
    priority = fields.scalar(fields.lookup(settings, "Priority"))
    entries = fields.items(row[5]) if len(row) > 5 else []
    goals = [goal for entry in entries for goal in fields.items(entry)]
    place, kind = f'cst{{{number},4}} ("{name}")', fields.word(row[2]).upper() or "OAR"
    listed = [_voxels(fields.items(row[3]), phase, size, place) for phase in phases]
    voxels, *others = distinct = [v if np.all(v[1:] > v[:-1]) else np.unique(v) for v in listed]
    if repeats := max(len(a) - len(b) for a, b in zip(listed, distinct, strict=True)):
        warn(
            f"{place} has {repeats:,} repeated indices. Each voxel counts once here, and each "
            "repeat in matRad's own DVH and indicators. To make them agree, apply unique to it."
        )
    moved = zip(phases[1:], others, strict=True)
    return Structure(
        name=name,
        voxels=voxels,
        moved={phase: own for phase, own in moved if not np.array_equal(own, voxels)},
        kind=kind,
        is_misspelt=fields.word(row[2]) != kind,
        priority=1.0 if priority is None else priority,
        tissue=_tissue(settings),
        colour=_colour(fields.lookup(settings, "visibleColor")),
        # pyRadPlan writes a struct without fields where there is no goal.
        goals=tuple(_goal(goal) for goal in goals if type(goal) is not dict or goal),
    )


def _voxels(phases: list[Any], phase: int, size: int, name: str) -> Indices:
    stored = phases[min(phase, len(phases) - 1)] if phases else None
    if fields.is_empty(stored):
        return np.empty(0, np.intp)
    if getattr(stored, "dtype", None) == np.bool_:  # a mask serves as an index in MATLAB
        stored = np.flatnonzero(fields.numbers(stored, name)) + 1
    indices = fields.numbers(stored, name)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        wrong = ~((indices >= 1) & (indices <= size) & (indices == np.floor(indices)))
    if wrong.any():
        raise InputError(
            f"{name} has the index {indices[wrong][0]:.15g}, outside the CT grid, whose voxels are "
            f"numbered 1 to {size}. cst must belong to the same CT as dij."
        )
    return indices.astype(np.intp) - 1


def _tissue(settings: Any) -> tuple[float, float] | None:
    alpha, beta = (
        fields.scalar(fields.lookup(settings, key)) or 0.0 for key in ("alphaX", "betaX")
    )
    return (alpha, beta) if 0 < alpha < inf and 0 < beta < inf else None


def _colour(stored: Any) -> tuple[float, float, float] | None:
    if not fields.is_numeric(stored) or stored.size != 3 or not np.isfinite(stored).all():
        return None
    red, green, blue = np.clip(stored.ravel() / (255 if stored.max() > 1 else 1), 0, 1).tolist()
    return red, green, blue


def _goal(stored: Any) -> StoredGoal:
    if not isinstance(stored, dict):
        return StoredGoal("", (), undecoded=f"It is {fields.describe(stored)}. {_AS_STRUCT}")
    if old_type := fields.word(stored.get("type")):
        if old_type not in _OLD_TYPES:
            reason = f'matRad has no goal of type "{old_type}". Replace it with a current one.'
            return StoredGoal(old_type, (), undecoded=reason)
        class_name, recipe = _OLD_TYPES[old_type]
        parameters = [_parameter(stored.get(p)) if isinstance(p, str) else p for p in recipe]
        if old_type in ("mean", "EUD") and np.isnan(parameters[0]):
            parameters[0] = 0.0  # these had no reference dose
    else:
        own_class = stored.class_name if isinstance(stored, Instance) else ""
        class_name = _with_package(own_class or fields.word(stored.get("className")))
        if not class_name or "parameters" not in stored:
            missing = "parameters" if class_name else "className"
            return StoredGoal(class_name, (), undecoded=f"It has no {missing}. {_AS_STRUCT}")
        listed = stored["parameters"]
        if fields.is_numeric(listed):
            parameters = fields.numbers(listed, "parameters").tolist()
        else:
            parameters = [_parameter(item) for item in fields.items(listed)]
    if _METHOD_AT.get(class_name) == len(parameters):
        parameters.append(1.0)
    penalty = fields.scalar(stored.get("penalty"))
    inner = stored.get("objective")
    # A user's own class may lie in no package. Only an objective has a penalty.
    if class_name.startswith(_CONSTRAINT.partition(".")[0]):
        penalty = None
    elif penalty is None and class_name.startswith(_OBJECTIVE.partition(".")[0]):
        penalty = 1.0
    robustness = fields.word(stored.get("robustness")) or "none"
    objective = None if fields.is_empty(inner) else _goal(inner)
    return StoredGoal(class_name, tuple(parameters), penalty, robustness, None, objective)


def _with_package(class_name: str) -> str:
    """Octave may save an object under its class name alone."""
    names = [full for full, _ in _OLD_TYPES.values()]
    names.append(_CONSTRAINT + "DoseConstraintFromObjective")
    return next((full for full in names if full.partition(".")[2] == class_name), class_name)


def _parameter(stored: Any) -> Any:
    if not isinstance(stored, str):
        number = fields.scalar(stored)
        return np.nan if number is None else number
    try:
        return float(stored)  # pyRadPlan turns all parameters into text if one of them is
    except ValueError:
        return _METHODS.get(stored.lower(), stored)
