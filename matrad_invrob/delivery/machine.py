"""A treatment machine: its calibration, and the limits on its segments and its spots."""

import os
from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Annotated, ClassVar, Self, TypeAlias

from pydantic import BeforeValidator, Field, model_validator

from matrad_invrob import values
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.grammar import MILLIMETRES, number, shown
from matrad_invrob.protocol.reading import load_text, tables_in
from matrad_invrob.protocol.text import toml_text
from matrad_invrob.values import PlacedError, Table, listed

VERSION = 1
_MOST_TRANSMISSION = 0.1
_MOST_PAIRS = 1000
_MEV = {"": 0, "mev": 0}
_AREAS = {"": 0, "cm2": 0, "cm^2": 0, "cm²": 0, "mm2": -2, "mm^2": -2, "mm²": -2}


def _within(units: Mapping[str, int], noun: str, low: float, high: float, value: object) -> float:
    expected = f"{noun} from {low:g} to {high:g}"
    if not low <= (found := number(value, units, expected)) <= high:
        raise InputError(f"expected {expected}, got {shown(value)}.")
    return found


def _between(units: Mapping[str, int], noun: str, low: float, high: float) -> BeforeValidator:
    return BeforeValidator(partial(_within, units, noun, low, high))


def _transmission(value: object) -> float:
    expected = 'a share of at most 10 %, such as 0.015 or "1.5 %"'
    if not 0 <= (share := number(value, {"": 0, "%": -2}, expected)) <= _MOST_TRANSMISSION:
        raise InputError(f"expected {expected}, got {shown(value)}.")
    return share


_MU: TypeAlias = Annotated[float, _between({"": 0, "mu": 0}, "monitor units", 0, 1e9)]
_Calibration: TypeAlias = Annotated[float, _between({"": 0, "mu": 0}, "monitor units", 1e-9, 1e9)]
_Width: TypeAlias = Annotated[float, _between(MILLIMETRES, "a width in mm", 0.5, 100)]
_Energy: TypeAlias = Annotated[float, _between(_MEV, "an energy in MeV", 0, 1e4)]


class SegmentLimits(Table):
    """The ``[segments]`` table. Lengths are at the isocentre."""

    spellings: ClassVar[Mapping[str, str]] = {
        "min_gap": "min_gap_mm",
        "min_area": "min_area_cm2",
        "interdigitate": "interdigitation",
        "leaf_width": "leaf_width_mm",
        "leaf_widths": "leaf_width_mm",
        "leaf_widths_mm": "leaf_width_mm",
        "leaf_transmission": "transmission",
    }

    min_gap_mm: Annotated[float, _between(MILLIMETRES, "a gap in mm", 0, 400)] = 0.0
    min_area_cm2: Annotated[float, _between(_AREAS, "an area in cm2", 0, 1600)] = 0.0
    min_mu: _MU | None = None
    interdigitation: values.Flag = True
    leaf_width_mm: Annotated[tuple[_Width, ...], BeforeValidator(listed)] = ()
    transmission: Annotated[float, BeforeValidator(_transmission)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.leaf_width_mm) > _MOST_PAIRS:
            raise InputError(f"leaf_width_mm lists over {_MOST_PAIRS} pairs of leaves.")
        return self


class SpotLimits(Table):
    """The ``[spots]`` table. ``mu_per_weight`` is a calibration at each of ``energy_mev``."""

    min_mu: _MU | None = None
    max_mu: _MU | None = None
    energy_mev: Annotated[tuple[_Energy, ...], values.rising(_MEV)] = ()
    mu_per_weight: Annotated[tuple[_Calibration, ...], BeforeValidator(listed)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_mu is not None and self.max_mu <= (self.min_mu or 0.0):
            raise InputError("max_mu must lie above min_mu, and above 0.")
        energies, units = len(self.energy_mev), len(self.mu_per_weight)
        if energies != units and (energies, units) != (0, 1):
            raise InputError(f"{energies} energies have {units} mu_per_weight. Give one each.")
        if any(low >= high for low, high in pairwise(self.energy_mev)):
            raise InputError("energy_mev must rise.")
        return self


class Machine(Table):
    """What ``Plan.deliver`` must keep to. It has the keys of a machine's file.

    ``mu_per_weight`` is the calibration: the monitor units of a weight of 1. ``segments`` and
    ``spots`` are dictionaries of limits. An invalid value raises InputError.
    """

    spellings: ClassVar[Mapping[str, str]] = {"segment": "segments", "spot": "spots"}

    version: Annotated[int, values.whole_number(1, VERSION)] = VERSION
    name: values.Name = "Unnamed"
    mu_per_weight: _Calibration | None = None
    segments: SegmentLimits = Field(default_factory=SegmentLimits)
    spots: SpotLimits = Field(default_factory=SpotLimits)

    def to_toml(self) -> str:
        """The machine as its file has it."""
        return toml_text({"version": self.version, **self.model_dump(exclude_defaults=True)})


def load_machine(path: PathLike) -> Machine:
    """The machine in a TOML or JSON file, or the built-in one for the word "generic"."""
    if isinstance(path, str) and path.strip().casefold() == "generic":
        limits = SegmentLimits(min_gap_mm=5, min_area_cm2=2, min_mu=2)
        return Machine(name="Generic", segments=limits, spots=SpotLimits(min_mu=1))
    return load_text(path, "machine", parse_machine)


def machine_of(given: Machine | PathLike | None) -> Machine | None:
    """The machine that an argument means."""
    if not isinstance(given, Machine | str | os.PathLike | None):
        raise InputError('the machine must be a Machine, the name of its file, or "generic".')
    return given if isinstance(given, Machine | None) else load_machine(given)


def parse_machine(text: str, source: str) -> Machine:
    """The machine in such text; messages call it ``source``."""
    try:
        return Machine(**tables_in(text, source, "machine"))
    except PlacedError as error:
        raise InputError(str(error.within(source))) from None
