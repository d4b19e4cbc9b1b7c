"""The [[objective]] and [[constraint]] tables of a protocol."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.planning.goals import Aim, Bound, DoseVolume, Measure
from matrad_invrob.planning.protocol.dose_volume import parse_figure, parse_limit, stand_in, tail
from matrad_invrob.planning.protocol.values import (
    Dose,
    Flag,
    LowerLimit,
    Name,
    Table,
    UpperLimit,
    Volume,
    listed,
    shown,
)

_MINIMIZED = ("mean", "max", "overdose", "underdose", "hottest")
_MAXIMIZED = ("mean", "min", "coldest")
_SYNONYMS = {"dmean": "mean", "average": "mean", "dmax": "max", "maximum": "max"}
_SYNONYMS |= {"dmin": "min", "minimum": "min"}


def _wish(minimize: bool) -> BeforeValidator:
    allowed = _MINIMIZED if minimize else _MAXIMIZED

    def read(value: object) -> str:
        text = str(value).strip()
        word = _SYNONYMS.get(text.lower(), text.lower())
        if word in allowed:
            return word
        if word in _MINIMIZED + _MAXIMIZED:
            other = "maximize" if minimize else "minimize"
            raise InputError(
                f'this wish for "{word}" is not convex, so no front could be certified. '
                f'Write {other} = "{word}", or choose from {", ".join(allowed)}.'
            )
        if parse_figure(text) is None:
            examples = ("D2", "V20") if minimize else ("D95", "V57")
            hint = suggestion(text[:80], allowed + examples)
            raise InputError(f"{shown(value)} is not known. {hint}")
        return text

    return BeforeValidator(read)


class Objective(Table):
    """One axis of the front, such as ``Objective(structure="Skin", minimize="mean")``.

    ``minimize`` is "mean", "max", "overdose", "underdose", "hottest" or a figure like "D2" or
    "V20"; ``maximize`` is "mean", "min", "coldest" or a figure like "D95". Over- and underdose
    need ``threshold`` (Gy); hottest and coldest need ``volume`` (per cent).
    """

    aliases: ClassVar[Mapping[str, str]] = {"minimise": "minimize", "maximise": "maximize"}

    structure: Name
    name: Name | None = None
    minimize: Annotated[str, _wish(minimize=True)] | None = None
    maximize: Annotated[str, _wish(minimize=False)] | None = None
    threshold: Dose | None = None
    volume: Volume | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.minimize is None) == (self.maximize is None):
            raise InputError('give one of "minimize" and "maximize", as in minimize = "mean".')
        wish = self.minimize or self.maximize
        for key, unit, users in (
            ("threshold", "Gy", ("overdose", "underdose")),
            ("volume", "per cent", ("hottest", "coldest")),
        ):
            if wish in users and getattr(self, key) is None:
                raise InputError(f'"{wish}" needs the key "{key}", in {unit}.')
            if wish not in users and getattr(self, key) is not None:
                raise InputError(f'"{key}" is only for {" and ".join(users)}. Leave it out.')
        return self


def aim_of(objective: Objective, place: str) -> Aim:
    """The objective as the rest of the code reads it."""
    minimize = objective.minimize is not None
    wish = objective.minimize or objective.maximize or ""
    figure = parse_figure(wish)
    if figure is not None:
        measure, minimize = stand_in(figure, minimize)
    elif objective.volume is not None:
        measure = tail(minimize, objective.volume)
    else:
        measure = Measure(wish, objective.threshold or 0.0)  # type: ignore[arg-type]
    # Named after the measure, not the figure: the front holds the measure's value, in Gy.
    name = objective.name or f"{objective.structure} {measure}"
    return Aim(objective.structure, measure, minimize, name, place, figure)


class Excess(Table):
    """The dose beyond ``threshold``, averaged over all voxels, is at most ``dose``; both in Gy."""

    threshold: Dose
    dose: UpperLimit


class Hottest(Table):
    """The mean of the hottest ``volume`` per cent is at most ``dose`` Gy."""

    volume: Volume
    dose: UpperLimit


class Coldest(Table):
    """The mean of the coldest ``volume`` per cent is at least ``dose`` Gy."""

    volume: Volume
    dose: LowerLimit


def _readable(goal: str) -> str:
    parse_limit(goal)
    return goal


class Constraint(Table):
    """Bounds on one structure, such as ``Constraint(structure="PTV", min=40, max=50)``.

    Doses are in Gy for the whole course. ``dose_volume`` holds goals such as "D95 >= 57".
    At level r each bound tightens by ``r * delta`` Gy; ``nominal`` exempts it from all uncertainty.
    """

    aliases: ClassVar[Mapping[str, str]] = {
        "dvh": "dose_volume",
        "minimum": "min",
        "maximum": "max",
    }

    structure: Name
    min: LowerLimit | None = None
    max: UpperLimit | None = None
    min_mean: LowerLimit | None = None
    max_mean: UpperLimit | None = None
    max_overdose: Excess | None = None
    max_underdose: Excess | None = None
    max_hottest: Hottest | None = None
    min_coldest: Coldest | None = None
    dose_volume: Annotated[
        tuple[Annotated[str, AfterValidator(_readable)], ...], BeforeValidator(listed)
    ] = ()
    delta: Dose = 0.0
    nominal: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.model_fields_set <= {"structure", "delta", "nominal"}:
            raise InputError('no bound is given. Add one, such as "max", "min" or "max_mean".')
        if self.nominal and self.delta:
            raise InputError('a nominal bound has no uncertainty. Leave out "delta" or "nominal".')
        return self


def bounds_of(constraint: Constraint, place: str) -> Iterator[Bound]:
    """The finite bounds of the constraint, as the rest of the code reads them."""
    structure, delta, nominal = constraint.structure, constraint.delta, constraint.nominal
    for measure, upper, dose, goal in _limits(constraint):
        if dose is None or math.isinf(dose):
            continue
        figure, limit, unit = (goal, goal.limit, goal.unit) if goal else (measure, dose, "Gy")
        label = f"{structure} {figure} {'<=' if upper else '>='} {limit:g} {unit}"
        yield Bound(structure, measure, upper, dose, label, place, delta, nominal, goal)


def _limits(given: Constraint) -> Iterator[tuple[Measure, bool, float | None, DoseVolume | None]]:
    yield Measure("min"), False, given.min, None
    yield Measure("max"), True, given.max, None
    yield Measure("mean"), False, given.min_mean, None
    yield Measure("mean"), True, given.max_mean, None
    if over := given.max_overdose:
        yield Measure("overdose", over.threshold), True, over.dose, None
    if under := given.max_underdose:
        yield Measure("underdose", under.threshold), True, under.dose, None
    if hottest := given.max_hottest:
        yield tail(True, hottest.volume), True, hottest.dose, None
    if coldest := given.min_coldest:
        yield tail(False, coldest.volume), False, coldest.dose, None
    yield from filter(None, map(parse_limit, given.dose_volume))
