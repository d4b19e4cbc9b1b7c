"""The [[objective]] and [[constraint]] tables of a protocol."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from typing import Annotated, Any, ClassVar, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, create_model, model_validator

from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.goals.goal import Axis, Bound, Goal
from matrad_invrob.goals.measures import MEASURES, Measure
from matrad_invrob.protocol.dose_volume import (
    Limit,
    Scale,
    parse_figure,
    parse_limit,
    stand_in,
)
from matrad_invrob.values import (
    Dose,
    Exponent,
    Flag,
    LowerLimit,
    Name,
    Penalty,
    Prescription,
    Table,
    UpperLimit,
    Volume,
    listed,
    one_of,
    shown,
)

# The Scale of a structure, or of a ``whole`` one.
Scales: TypeAlias = Callable[[str, bool], Scale]

# matRad's robustness settings. "EXPECTED" is "PROB" without its variance.
MARKS = ("none", "OWC", "COWC", "STOCH", "PROB", "EXPECTED", "VWWC", "VWWC_INV")
_Mark = Annotated[str, one_of(*MARKS)]

_MINIMIZED = tuple(word for word, kind in MEASURES.items() if kind.senses != ("min",))
_MAXIMIZED = tuple(word for word, kind in MEASURES.items() if "min" in kind.senses)
_SYNONYMS = {other: word for word, kind in MEASURES.items() for other in kind.synonyms}
# The keys that measures take: the type of each, and its unit for messages.
_KEYS: dict[str, tuple[Any, str]] = {
    "threshold": (Dose, ", in Gy"),
    "volume": (Volume, ", in per cent"),
    "exponent": (Exponent, ""),
}
# The keys of a [[constraint]] table that bound a measure, and whether they do so from above.
_BOUNDS = {
    kind.bound_key(sense): (kind, sense == "max")
    for kind in MEASURES.values()
    for sense in kind.senses
    if sense != "objective"
}
_IN_PER_CENT = {"min": "Dmin >=", "max": "Dmax <=", "min_mean": "Dmean >=", "max_mean": "Dmean <="}


def _keys(kind: type[Measure]) -> list[str]:
    return [field.name for field in fields(kind)]


def _measure(kind: type[Measure], table: object) -> Measure:
    return kind(**{key: getattr(table, key) for key in _keys(kind)}).simplest()


def _wish(minimize: bool) -> BeforeValidator:
    allowed = _MINIMIZED if minimize else _MAXIMIZED

    def read(value: object) -> str:
        text = str(value).strip()
        word = re.sub(r"[\s_-]+", "_", text.lower())
        word = _SYNONYMS.get(word, word)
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

    ``minimize`` or ``maximize`` names a measure, or a figure like "D2" or "V20". Some measures need
    ``threshold`` (Gy), ``volume`` (per cent) or ``exponent``; docs/protocol.md lists them all.
    Instead, ``sum`` may hold several such goals, each with its ``penalty``. ``robustness`` is
    matRad's setting, which only ``optimize`` reads.
    """

    aliases: ClassVar[Mapping[str, str]] = {
        "minimise": "minimize",
        "maximise": "maximize",
        "reference": "threshold",
    }

    structure: Name | None = None
    name: Name | None = None
    minimize: Annotated[str, _wish(minimize=True)] | None = None
    maximize: Annotated[str, _wish(minimize=False)] | None = None
    threshold: Dose | None = None
    volume: Volume | None = None
    exponent: Exponent | None = None
    penalty: Penalty = 1.0
    robustness: _Mark = "none"
    sum: Annotated[tuple["Objective", ...], BeforeValidator(listed)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sum:
            return self._check_sum()
        if self.structure is None:
            raise InputError('the key "structure" is missing.')
        if (self.minimize is None) == (self.maximize is None):
            raise InputError('give one of "minimize" and "maximize", as in minimize = "mean".')
        wish = self.minimize or self.maximize or ""
        for key, (_, unit) in _KEYS.items():
            users = [word for word, kind in MEASURES.items() if key in _keys(kind)]
            if wish in users and getattr(self, key) is None:
                raise InputError(f'"{wish}" needs the key "{key}"{unit}.')
            if wish not in users and getattr(self, key) is not None:
                listing = " and ".join(filter(None, [", ".join(users[:-1]), users[-1]]))
                raise InputError(f'"{key}" is only for {listing}. Leave it out.')
        goal = _goal(self, "", lambda *_: Scale())
        if not (goal.is_convex or goal.measure.is_squared):
            other = "maximize" if goal.upper else "minimize"
            raise InputError(
                f"this wish for {goal.measure} is not convex, so no front could be certified. "
                f'Write {other} = "{wish}", or choose another exponent.'
            )
        return self

    def _check_sum(self) -> Self:
        given = self.model_dump(exclude_defaults=True).keys() - {"sum", "name", "penalty"}
        if given:
            raise InputError(f'"{min(given)}" belongs to each goal of the sum, and not beside it.')
        if any(goal.sum for goal in self.sum):
            raise InputError("a sum cannot hold another. List all its goals in one.")
        if not (self.penalty and any(goal.penalty for goal in self.sum)):
            raise InputError("all penalties of the sum are 0. Raise one, or leave it out.")
        return self


def axis_of(objective: Objective, place: str, scales: Scales) -> Axis:
    """The objective as the rest of the code reads it."""
    if not objective.sum:
        goal = _goal(objective, place, scales)
        return Axis(objective.name or goal.label, (goal,))
    goals = [_goal(own, f"{place}, goal {k}", scales) for k, own in enumerate(objective.sum, 1)]
    name = " + ".join(dict.fromkeys(goal.structure for goal in goals if goal.penalty))
    weighed = (replace(goal, penalty=goal.penalty * objective.penalty) for goal in goals)
    return Axis(objective.name or name, tuple(weighed), is_sum=True)


def _goal(given: Objective, place: str, scales: Scales) -> Goal:
    minimize, structure = given.minimize is not None, given.structure or ""
    wish = given.minimize or given.maximize or ""
    try:
        figure = None if wish in MEASURES else parse_figure(wish, scales(structure, False))
    except InputError as error:
        raise InputError(f"{place}: in {shown(wish)}, {error}") from None
    if figure is not None:
        measure, minimize = stand_in(figure, minimize)
    else:
        measure = _measure(MEASURES[wish], given)
    # Named after the measure, not the figure: the front holds the measure's value, in Gy.
    label = f"{structure} {measure}"
    return Goal(structure, measure, minimize, label, place, figure, given.penalty, given.robustness)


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

    Doses are in Gy for the whole course. ``dose_volume`` holds goals such as "D95 >= 57", which
    hold as written unless ``tail_means``. Doses in per cent are of ``prescription``.
    At level r each bound tightens by ``r * delta`` Gy; ``nominal`` exempts it from all uncertainty.
    ``whole`` takes it out of matRad's overlap rule. ``robustness`` is as in ``Objective``.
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
    whole: Flag = False
    robustness: _Mark = "none"
    prescription: Prescription | None = None
    tail_means: Flag = False

    @classmethod
    def _arranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        for key, words in _IN_PER_CENT.items():
            if isinstance(fields.get(key), str) and fields[key].strip().endswith("%"):
                others: Any = listed(fields.get("dose_volume", []))
                fields["dose_volume"] = [*others, f"{words} {fields.pop(key)}"]
        return fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.model_fields_set & {*_BOUNDS, "dose_volume"}:
            raise InputError('no bound is given. Add one, such as "max", "min" or "max_mean".')
        if self.nominal and self.delta:
            raise InputError('a nominal bound has no uncertainty. Leave out "delta" or "nominal".')
        if self.robustness in ("COWC", "STOCH"):
            raise InputError(f'"{self.robustness}" is for objectives. A bound takes "OWC".')
        return self


def bounds_of(
    constraint: Constraint,
    place: str,
    scales: Scales = lambda *_: Scale(),
    tail_means: bool = False,
) -> Iterator[Bound]:
    """The finite bounds of the constraint, as the rest of the code reads them."""
    structure, tail_means = constraint.structure, tail_means or constraint.tail_means
    try:
        limits = list(_limits(constraint, scales, tail_means))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    for measure, upper, dose, goal in (limit for limit in limits if math.isfinite(limit.dose)):
        figure, limit, unit = (goal, goal.limit, goal.unit) if goal else (measure, dose, "Gy")
        at_most = upper != bool(goal and goal.letter == "CV")
        label = f"{structure} {figure} {'<=' if at_most else '>='} {limit:g} {unit}"
        given: dict[str, Any] = {"mode": constraint.robustness, "whole": constraint.whole}
        given |= {"dose": dose, "delta": constraint.delta, "nominal": constraint.nominal}
        given |= {"is_as_written": not (goal and tail_means)}
        yield Bound(structure, measure, upper, label, place, goal, **given)


def _limits(given: Constraint, scales: Scales, tail_means: bool) -> Iterator[Limit]:
    for key, (kind, upper) in _BOUNDS.items():
        if (entry := getattr(given, key)) is not None:
            yield Limit(_measure(kind, entry), upper, entry.dose if _keys(kind) else entry)
    for text in given.dose_volume:
        scale = scales(given.structure, given.whole)
        scale = replace(scale, prescription=given.prescription or scale.prescription)
        if limit := parse_limit(text, scale, tail_means):
            yield limit
