"""A beam set-up as the user gives it, checked and turned into fields of matRad's pln."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, suggestion, warn

# matRad would put the nominal scenario in place of a model whose name it does not know.
_SCENARIO_MODELS = ("nomScen", "wcScen", "impScen", "rndScen")
_MODALITIES = ("photons", "protons", "helium", "carbon", "VHEE")
_PLN_FIELDS = (
    *("radiationMode", "machine", "numOfFractions", "bioModel", "multScen"),
    *("propStf", "propDoseCalc", "propOpt", "propSeq"),
)


def numbers(
    what: str,
    values: ArrayLike,
    *,
    sizes: Sequence[int] = (),
    above: float = -np.inf,
    least: float = -np.inf,
    most: float = np.inf,
) -> Vector:
    """``values`` as a vector of finite numbers, of one of the ``sizes`` if any are given."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what}: expected numbers, got {values!r}.") from None
    if array.squeeze().ndim > 1:
        raise InputError(f"{what}: expected one row of numbers, got the shape {array.shape}.")
    if sizes and array.size not in sizes:
        expected = " or ".join(map(str, dict.fromkeys(sizes)))
        raise InputError(f"{what}: expected {expected} number(s), got {array.size}.")
    for wrong, expected in [
        (~np.isfinite(array), "finite numbers"),
        (array <= above, f"more than {above:g}"),
        (array < least, f"at least {least:g}"),
        (array > most, f"at most {most:g}"),
    ]:
        if wrong.any():
            raise InputError(f"{what}: expected {expected}, got {array[wrong][0]:g}.")
    return array.ravel()


def beam_setup(
    modality: str | None,
    gantry_angles: ArrayLike | None,
    couch_angles: ArrayLike | None,
    bixel_width: float | None,
    dose_grid: ArrayLike | None,
    fractions: int | None,
    scenarios: str | None,
    further: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """The nested fields of pln that the arguments of ``MatRadSession.compute_dij`` set."""
    fields: dict[str, Any] = {}
    if modality is not None:
        fields["radiationMode"] = _one_of("modality", modality, _MODALITIES)
    if gantry_angles is not None:
        fields["propStf.gantryAngles"] = numbers("the gantry angles", gantry_angles)
    if couch_angles is not None:
        fields["propStf.couchAngles"] = numbers("the couch angles", couch_angles)
    if bixel_width is not None:
        fields["propStf.bixelWidth"] = numbers("the bixel width", bixel_width, sizes=[1], above=0)
    if dose_grid is not None:
        spacing = np.resize(numbers("the dose grid", dose_grid, sizes=[1, 3], above=0), 3)
        fields["propDoseCalc.doseGrid.resolution"] = dict(zip("xyz", spacing, strict=True))
    if fractions is not None:
        fields["numOfFractions"] = numbers("the fractions", fractions, sizes=[1], least=1)
    if scenarios is not None:
        fields["multScen.model"] = scenarios

    pln: dict[str, Any] = {}
    for name, value in [*fields.items(), *(further or {}).items()]:
        _assign(pln, str(name).split("."), value, "pln")
    if isinstance(model := pln.get("multScen"), dict) and "model" in model:
        model["model"] = _one_of("scenario model", str(model["model"]), _SCENARIO_MODELS)
    for name in pln.keys() - set(_PLN_FIELDS):
        warn(f"matRad's dose calculation does not use pln.{name}. {suggestion(name, _PLN_FIELDS)}")
    return pln


def is_fine_grid(dose_grid: ArrayLike | None) -> bool:
    """Whether a dose grid is given as the word "fine", and not by its spacing."""
    return isinstance(dose_grid, str) and dose_grid.strip().casefold() == "fine"


def error_sizes(
    setup_mm: ArrayLike | None,
    range_percent: float | None,
    range_mm: float | None,
    pln: Mapping[str, Any],
) -> dict[str, Any]:
    """Those that are given, as options of matRad_invRobDoseInfluence. ``pln`` is the set-up."""
    sizes = {}
    if setup_mm is not None:
        sizes["setup"] = numbers("the setup error", setup_mm, sizes=[1, 3], least=0)
    for name, size in {"rangePercent": range_percent, "rangeMm": range_mm}.items():
        if size is not None:
            sizes[name] = numbers("the range error", size, sizes=[1], least=0)
    if sizes and "multScen" in pln:
        raise InputError(
            "the setup and range errors make scenarios of their own. Give them, or a scenario "
            "model with its pln.multScen, but not both."
        )
    return sizes


def _one_of(what: str, name: str, known: Sequence[str]) -> str:
    for option in known:
        if option.casefold() == name.casefold():
            return option
    raise InputError(f'No {what} "{name}". {suggestion(name, known)}')


def _assign(struct: dict[str, Any], path: list[str], value: Any, place: str) -> None:
    name, *rest = path
    place = f"{place}.{name}"
    if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
        raise InputError(f"{place}: is not the name of a field.")
    if place in ("pln.multScen", "pln.bioModel") and not rest and isinstance(value, str):
        rest = ["model"]  # matRad's short form
    if rest or isinstance(value, Mapping):
        inner = struct.setdefault(name, {})
        if not isinstance(inner, dict):
            raise InputError(f"{place}: is given both as a value and with fields.")
        for key, item in {".".join(rest): value}.items() if rest else value.items():
            _assign(inner, str(key).split("."), item, place)
    elif isinstance(value, str):
        struct[name] = value
    elif isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        struct[name] = tuple(value)
    else:
        struct[name] = _array(value, place)


def _array(value: Any, place: str) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{place}: expected text, numbers or further fields, got {value!r}.")
    return array if array.dtype == bool else array.astype(float)
