"""The errors behind the slots of ``dij.physicalDose``, from ``pln.multScen``."""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.errors import warn
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.dij import Slot, slot_name
from matrad_invrob.patient.case import ErrorSizes, Scenario

_GRID_POINTS = {"nomScen": 1, "wcScen": 3, "impScen": 9}  # matRad's defaults along each error
_LISTED = "listedScen"  # the plugin's own model, whose table holds for CT phases too
_POINT_COUNTS = ("numOfSetupGridPoints", "numOfRangeGridPoints")
_SETTINGS = ["shiftSD", "rangeRelSD", "rangeAbsSD", "wcSigma", "wcFactor", "combinations"]
_SETTINGS += ["combineRange", *_POINT_COUNTS]


class _Error(NamedTuple):
    x: float = 0.0  # the shift, mm
    y: float = 0.0
    z: float = 0.0
    range_mm: float = 0.0
    range_share: float = 0.0


def read_scenarios(
    model: Any, doses: Mapping[Slot, Sparse]
) -> tuple[tuple[Scenario, ...], ErrorSizes | None]:
    """The scenarios after the nominal one, and their sizes if the model fits the filled slots."""
    nominal, *others = slots = list(doses)
    if not others:
        if _promises_errors(model):
            warn(
                "pln.multScen has error scenarios, but dij has only one matrix. For setup errors "
                "with no range error, matRad 3.2 writes them all over the nominal dose. Compute "
                "dij again with matrad-invrob dij or matRad_invRobDoseInfluence; or, if it was "
                "computed with no error, set pln.multScen = 'nomScen'."
            )
        return (), None
    errors, phases = _errors(model, slots), len({slot[0] for slot in slots})
    has_errors = any(slot[1:] != (0, 0) for slot in slots)
    if errors is None and not has_errors:
        errors = dict.fromkeys(slots, _Error())
    is_unlisted_sample = fields.lookup(model, "scenForProb") is None and _name(model) == "rndScen"
    if phases > 1 and has_errors and _name(model) != _LISTED:
        errors = None
        warn(
            "dij combines CT phases with setup or range errors. matRad 3.2 fills such a dij with "
            "other phases and ranges than its scenario model says, so r is not shown in mm or as "
            "motion. matrad-invrob dij and matRad_invRobDoseInfluence fill it rightly."
        )
    elif errors is None and is_unlisted_sample:
        if not fields.scalar(fields.lookup(model, "includeNominalScenario")):
            warn("As in matRad, the first of the random scenarios counts as the nominal one.")
    elif errors is None:
        warn("pln.multScen does not describe the scenarios of dij, so r is not shown in mm.")
    elif any(errors[nominal]):
        warn(
            f"As in matRad, scenario 1 counts as nominal, though it has {_label(errors[nominal])}."
        )

    if errors is not None and (rejected := _rejected(model)):
        warn(f"matRad rejects {' and '.join(rejected)} of pln.multScen, and keeps its default.")
    scenarios = []
    for number, slot in enumerate(others, start=2):
        parts = [f"CT phase {slot[0] + 1}"] if phases > 1 else []
        parts = [*parts, _label(errors[slot])] if errors else [slot_name(slot)]
        label = ", ".join(filter(None, parts)) or "no error"
        phase = None if slot[0] == nominal[0] else slot[0]
        error = _against(errors[slot], errors[nominal]) if errors else None
        scenarios.append(Scenario(f"scenario {number} ({label})", doses[slot], phase, error))
    if errors is None:
        return tuple(scenarios), None
    sizes = np.abs(np.array(list(errors.values())) - errors[nominal])
    return tuple(scenarios), ErrorSizes(
        shift_mm=float(np.linalg.norm(sizes[:, :3], axis=1).max()),
        range_percent=round(100 * float(sizes[:, 4].max()), 12),
        range_mm=float(sizes[:, 3].max()),
        ct_phases=phases,
        shift_axes_mm=tuple(sizes[:, :3].max(axis=0).tolist()),
    )


def _against(error: _Error, nominal: _Error) -> tuple[float, ...]:
    """As ``Scenario.error``."""
    *shift, mm, share = np.subtract(error, nominal).tolist()
    return *shift, round(100 * share, 12), mm


def read_probabilities(model: Any, slots: list[Slot]) -> Vector | None:
    """matRad's scenProb for these slots: the density of each error, times its phase's share."""
    stored = fields.lookup(model, "scenProb")
    if not (fields.is_numeric(stored) and stored.size == len(slots)):
        if (errors := _errors(model, slots)) is None:
            return None
        # matRad lists them phase by phase, and weighs the slots in their own order with that list.
        shift, slots = _deviations(model), sorted(slots, key=lambda slot: slot[0])
        with np.errstate(all="ignore"):
            squares = np.square(np.array([errors[slot] for slot in slots]) / shift).sum(axis=1)
            stored = np.exp(-squares / 2) / (2 * np.pi) ** 2.5 / shift.prod()
        stored *= _phase_shares(model, [slot[0] + 1 for slot in slots])
    found = stored.ravel().astype(float)
    return found if np.isfinite(found).all() and found.min() >= 0 < found.sum() else None


def _phase_shares(model: Any, phases: list[int]) -> Vector:
    table = fields.lookup(model, "ctScenProb")
    stated = dict(table.tolist()) if fields.is_numeric(table) and table.shape[1:] == (2,) else {}
    return np.array([stated.get(phase, 1 / len(set(phases))) for phase in phases])


def _setting(model: Any, key: str, default: Any) -> Vector:
    """What the model that matRad builds has: its default, unless it accepts the setting."""
    stored = fields.lookup(model, key)
    return stored.ravel().astype(float) if _is_accepted(key, stored) else np.ravel(default)


def _is_accepted(key: str, value: Any) -> bool:
    """As the setters of matRad's scenario models decide."""
    if key == "combinations":
        return fields.word(value) in ("none", "shift", "all")
    if not fields.is_numeric(value):
        return False
    if key == "combineRange" or key.endswith("GridPoints"):
        return value.size == 1 and (key == "combineRange" or bool(value > 0))
    if key == "shiftSD":
        return value.dtype != bool and value.shape == (1, 3) and bool(np.all(value > 0))
    return value.dtype != bool and value.size == 1 and bool(value >= 0)


def _rejected(model: Any) -> list[str]:
    given = (key for key in _SETTINGS if isinstance(model, dict) and key in model)
    return [key for key in given if not _is_accepted(key, model[key])]


def _errors(model: Any, slots: list[Slot]) -> dict[Slot, _Error] | None:
    """The error in each slot, if the model fills exactly these."""
    listed, gridded = _listed(model), _gridded(model, slots)
    errors = listed or gridded
    if errors is None or set(errors) != set(slots):
        return None
    # From a struct matRad builds the model anew, so a table in it may be out of date.
    if listed and gridded and type(model) is dict and "model" in model:
        both = [[each.get(slot, [np.nan] * 5) for slot in slots] for each in (listed, gridded)]
        return errors if np.allclose(both[0], both[1]) else None
    return errors


def _deviations(model: Any) -> Vector:
    """The standard deviation of each part of an error."""
    depth = _setting(model, "rangeAbsSD", 1.0)[0], _setting(model, "rangeRelSD", 3.5)[0] / 100
    return np.r_[_setting(model, "shiftSD", [2.25] * 3), depth]


def sample_settings(model: Any) -> tuple[Vector, int]:
    """Of a random model: the deviations of x, y and z, and of the range in per cent and in mm; and
    how many errors it draws."""
    *shift, mm, share = _deviations(model)
    return np.r_[shift, 100 * share, mm], max(int(_setting(model, "nSamples", 10.0)[0]), 1)


def _label(error: _Error) -> str:
    parts = []
    if any(error[:3]):
        parts.append(f"shift {', '.join(f'{mm + 0.0:.3g}' for mm in error[:3])} mm")
    if any(error[3:]):
        parts.append(f"range {100 * error.range_share:+.3g} % {error.range_mm:+.3g} mm")
    return ", ".join(parts)


def _name(model: Any) -> str:
    if fields.word(fields.lookup(model, "shortName")) == _LISTED:
        return _LISTED  # its "model" only tells matRad what to start from
    names = (model, *(fields.lookup(model, key) for key in ("model", "shortName", "TYPE")))
    return next(filter(None, map(fields.word, names)), "")


def _promises_errors(model: Any) -> bool:
    """Whether matRad would compute more than one error for this model."""
    if listed := _listed(model):
        return len(set(listed.values())) > 1
    if _name(model) == "rndScen":
        return fields.scalar(fields.lookup(model, "nSamples")) != 1
    return _name(model) in ("wcScen", "impScen") and _setting(model, "wcSigma", 1.0)[0] > 0


def _listed(model: Any) -> dict[Slot, _Error] | None:
    """The table that an object, or a struct made from one, carries."""
    slots, table = fields.lookup(model, "linearMask"), fields.lookup(model, "scenForProb")
    if not all(fields.is_numeric(a) and a.ndim == 2 for a in (slots, table)):
        return None
    if slots.shape != (len(table), 3) or table.shape[1] not in (5, 6):
        return None
    if not np.isfinite(table).all():
        return None
    rows = zip(slots.tolist(), table[:, -5:].tolist(), strict=True)
    return {(i - 1, j - 1, k - 1): _Error(*error) for (i, j, k), error in rows}


def _gridded(model: Any, slots: list[Slot]) -> dict[Slot, _Error] | None:
    """The scenarios that matRad builds from a model's name and settings."""
    name = _name(model)
    if name not in _GRID_POINTS:
        return None
    setting = partial(_setting, model)
    sigma = 1.0
    for key in model if isinstance(model, dict) else ():  # of its two names, the later one counts
        sigma = setting(key, sigma)[0] if key in ("wcSigma", "wcFactor") else sigma
    shift, depth = np.split(sigma * _deviations(model), [-2])
    points = [setting(key, _GRID_POINTS[name])[0] for key in _POINT_COUNTS]
    # With an even number of points there is no nominal scenario to number the others from.
    usable = all(count % 2 == 1 and 0 < count <= len(slots) for count in points)
    if not usable or not np.isfinite([*shift, *depth]).all():
        return None
    setup_steps, range_steps = (np.arange(-(n // 2), n // 2 + 1) / max(n // 2, 1) for n in points)
    combinations = fields.word(fields.lookup(model, "combinations"))
    if combinations not in ("shift", "all"):
        shifts = _nominal_first(step * axis for axis in np.diag(shift) for step in setup_steps)
    elif len(setup_steps) ** 3 <= len(slots):
        cube = itertools.product(setup_steps, repeat=3)
        shifts = _nominal_first(shift * (x, y, z) for z, x, y in cube)
    else:
        return None
    if setting("combineRange", 1.0)[0]:
        ranges = _nominal_first(step * depth for step in range_steps)
    else:
        ranges = _nominal_first(depth * pair for pair in itertools.product(range_steps, repeat=2))
    return {
        (phase, j, k): _Error(*shifts[j], *ranges[k])
        for phase in {slot[0] for slot in slots}
        for j in range(len(shifts))
        for k in range(len(ranges) if j == 0 or combinations == "all" else 1)
    }


def _nominal_first(errors: Iterator[Vector]) -> list[tuple[float, ...]]:
    return sorted(dict.fromkeys(tuple(error.tolist()) for error in errors), key=any)
