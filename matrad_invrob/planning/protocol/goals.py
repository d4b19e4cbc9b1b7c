"""The [[objective]] and [[constraint]] tables of a protocol."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, create_model, model_validator

from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.planning.goals import Aim, Bound, DoseVolume
from matrad_invrob.planning.measures import MEASURES, Measure
from matrad_invrob.planning.protocol.dose_volume import parse_figure, parse_limit, stand_in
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

_MINIMIZED, _MAXIMIZED = (
    tuple(word for word, kind in MEASURES.items() if sense in kind.senses)
    for sense in ("max", "min")
)
_SYNONYMS = {other: word for word, kind in MEASURES.items() for other in kind.synonyms}
# The keys that measures take: the type of each, and its unit for messages.
_KEYS: dict[str, tuple[Any, str]] = {
    "threshold": (Dose, ", in Gy"),
    "volume": (Volume, ", in per cent"),
}
# The keys of a [[constraint]] table that bound a measure, and whether they do so from above.
_BOUNDS = {
    kind.bound_key(sense): (kind, sense == "max")
    for kind in MEASURES.values()
    for sense in kind.senses
}


def _keys(kind: type[Measure]) -> list[str]:
    return [field.name for field in fields(kind)]


def _measure(kind: type[Measure], table: object) -> Measure:
    return kind(**{key: getattr(table, key) for key in _keys(kind)}).simplest()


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
        for key, (_, unit) in _KEYS.items():
            users = [word for word, kind in MEASURES.items() if key in _keys(kind)]
            if wish in users and getattr(self, key) is None:
                raise InputError(f'"{wish}" needs the key "{key}"{unit}.')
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
    else:
        measure = _measure(MEASURES[wish], objective)
    # Named after the measure, not the figure: the front holds the measure's value, in Gy.
    name = objective.name or f"{objective.structure} {measure}"
    return Aim(objective.structure, measure, minimize, name, place, figure)


def _bound_type(kind: type[Measure], upper: bool) -> Any:
    """A dose or, if the measure has keys, a table of those and the ``dose``."""
    limit: Any = UpperLimit if upper else LowerLimit
    keys: dict[str, Any] = {key: (_KEYS[key][0], ...) for key in _keys(kind)}
    if not keys:
        return limit
    name = f"_{kind.__name__}{'AtMost' if upper else 'AtLeast'}"
    table = create_model(name, __base__=Table, __module__=__name__, **keys, dose=(limit, ...))
    globals()[name] = table  # where pickle looks for it
    return table


_BOUND_FIELDS: dict[str, Any] = {
    key: (_bound_type(*bound) | None, None) for key, bound in _BOUNDS.items()
}
_Bounds: Any = create_model("_Bounds", __base__=Table, structure=(Name, ...), **_BOUND_FIELDS)


def _readable(goal: str) -> str:
    parse_limit(goal)
    return goal


class Constraint(_Bounds):
    """Bounds on one structure, such as ``Constraint(structure="PTV", min=40, max=50)``.

    Doses are in Gy for the whole course. ``dose_volume`` holds goals such as "D95 >= 57".
    At level r each bound tightens by ``r * delta`` Gy; ``nominal`` exempts it from all uncertainty.
    """

    aliases: ClassVar[Mapping[str, str]] = {
        "dvh": "dose_volume",
        "minimum": "min",
        "maximum": "max",
    }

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
    for key, (kind, upper) in _BOUNDS.items():
        if (entry := getattr(given, key)) is not None:
            yield _measure(kind, entry), upper, entry.dose if _keys(kind) else entry, None
    yield from filter(None, map(parse_limit, given.dose_volume))
