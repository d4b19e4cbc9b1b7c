"""The [[objective]] and [[constraint]] tables of a protocol."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from matrad_invrob import values
from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.goals.goal import Axis, Bound, Goal, Zone, in_words
from matrad_invrob.goals.measures import MEASURES, Maximum, Measure, RmsOverdose
from matrad_invrob.grammar import shown
from matrad_invrob.protocol.dose_volume import Limit, Scale, parse_figure, parse_limit, stand_in
from matrad_invrob.protocol.falloff import Falloff
from matrad_invrob.protocol.quantity import Beam, Defaults, Model, Word
from matrad_invrob.uncertainty.aggregation import MODES
from matrad_invrob.values import Dose, Flag, LowerLimit, PlacedError, Table, UpperLimit, listed


@dataclass(frozen=True)
class Scales:
    """What the relative words in a protocol's goals refer to. The defaults do for their form."""

    prescription: Callable[[str], float | None] = lambda _: Scale.prescription
    cc: Callable[[str, bool], float] = lambda *_: Scale.cc  # of a structure, or of a ``whole`` one
    targets: Collection[str] = ("the targets",)
    defaults: Defaults = field(default_factory=Defaults)

    def __call__(self, structure: str, whole: bool) -> Scale:
        return Scale(self.prescription(structure), self.cc(structure, whole))

    def zones(
        self, falloff: Falloff, structure: str, prescription: float | None = None
    ) -> list[tuple[Zone, float]]:
        """The steps of a fall-off in a structure."""
        around = falloff.around or self.targets
        doses = {name: prescription or self.prescription(name) for name in around}
        return list(falloff._zones(structure, doses))


_Mode = Annotated[str, values.one_of(*MODES)]
# The keys that measures take, each with its unit for messages.
_KEYS = {"threshold": ", in Gy", "volume": ", in per cent", "exponent": ""}
_IN_PER_CENT = {"min": "Dmin >=", "max": "Dmax <=", "min_mean": "Dmean >=", "max_mean": "Dmean <="}


def _bounds() -> dict[str, tuple[type[Measure], bool]]:
    """The keys of a [[constraint]] table that bound a measure, and whether they do from above."""
    sides = ((kind, sense) for kind in MEASURES.values() for sense in kind.senses)
    return {kind.bound_key(s): (kind, s == "max") for kind, s in sides if s != "objective"}


def _keys(kind: type[Measure]) -> list[str]:
    return [field.name for field in fields(kind)]


def _measure(kind: type[Measure], table: object) -> Measure:
    return kind(**{key: getattr(table, key) for key in _keys(kind)}).simplest()


def _wish(minimize: bool) -> BeforeValidator:
    def read(value: object) -> str:
        lowered = tuple(word for word, kind in MEASURES.items() if kind.senses != ("min",))
        raised = tuple(word for word, kind in MEASURES.items() if "min" in kind.senses)
        allowed = lowered if minimize else raised
        text = str(value).strip()
        word = re.sub(r"[\s_-]+", "_", text.lower())
        word = next((own for own, kind in MEASURES.items() if word in kind.synonyms), word)
        if word in allowed:
            return word
        if word in MEASURES:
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
    Instead, ``falloff`` minimises the squared dose above its steps, or ``sum`` holds several goals,
    each with its ``penalty``. ``robustness`` is matRad's setting, which only ``optimize`` reads.
    ``quantity``, ``rbe_model``, ``alpha_beta``, ``beam`` and ``background`` say what it is on, as
    docs/quantities.md describes.
    """

    spellings: ClassVar[Mapping[str, str]] = {
        "minimise": "minimize",
        "maximise": "maximize",
        "reference": "threshold",
    }

    structure: values.Name | None = None
    name: values.Name | None = None
    minimize: Annotated[str, _wish(minimize=True)] | None = None
    maximize: Annotated[str, _wish(minimize=False)] | None = None
    threshold: Dose | None = None
    volume: values.Volume | None = None
    exponent: values.Exponent | None = None
    penalty: values.Penalty = 1.0
    robustness: _Mode = "none"
    sum: Annotated[tuple["Objective", ...], BeforeValidator(listed)] = ()
    falloff: Falloff | None = None
    quantity: Word | None = None
    rbe_model: Model | None = None
    alpha_beta: values.Prescription | None = None
    beam: Beam | None = None
    background: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sum:
            return self._check_sum()
        if self.structure is None:
            raise InputError('the key "structure" is missing.')
        if self.falloff:
            for key in filter(lambda key: getattr(self, key), ("minimize", "maximize", *_KEYS)):
                raise InputError(f'"falloff" is a goal by itself. Leave out "{key}".')
            return self
        if (self.minimize is None) == (self.maximize is None):
            raise InputError('give one of "minimize" and "maximize", as in minimize = "mean".')
        wish = self.minimize or self.maximize or ""
        for key, unit in _KEYS.items():
            users = [word for word, kind in MEASURES.items() if key in _keys(kind)]
            if wish in users and getattr(self, key) is None:
                raise InputError(f'"{wish}" needs the key "{key}"{unit}.')
            if wish not in users and getattr(self, key) is not None:
                listing = " and ".join(filter(None, [", ".join(users[:-1]), users[-1]]))
                raise InputError(f'"{key}" is only for {listing}. Leave it out.')
        goal = _goal(self, "", Scales())
        if not (goal.is_convex or goal.measure.is_squared):
            other = "maximize" if goal.upper else "minimize"
            raise InputError(
                f"this wish for {goal.measure} is not convex, so no front could be certified. "
                f'Write {other} = "{wish}", or choose another exponent.'
            )
        return self

    @property
    def _has_penalty(self) -> bool:
        """Whether one is stated, be it 1."""
        return "penalty" in self.model_fields_set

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
    if not (objective.sum or objective.falloff):
        goal = _goal(objective, place, scales)
        return Axis(objective.name or goal.label, (goal,), has_penalty=objective._has_penalty)
    if not objective.sum:
        name = objective.name or f"{objective.structure} fall-off"
        return Axis(name, tuple(_goals(objective, place, scales)), is_sum=True)
    each = enumerate(objective.sum, 1)
    goals = [goal for k, own in each for goal in _goals(own, f"{place}, goal {k}", scales)]
    name = " + ".join(dict.fromkeys(goal.owner or "" for goal in goals if goal.penalty))
    weighed = (replace(goal, penalty=goal.penalty * objective.penalty) for goal in goals)
    return Axis(objective.name or name, tuple(weighed), is_sum=True)


def _goals(given: Objective, place: str, scales: Scales) -> Iterator[Goal]:
    if not given.falloff:
        yield _goal(given, place, scales)
        return
    try:
        steps = scales.zones(given.falloff, given.structure or "")
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    for zone, dose in steps:
        label, settings = f"{zone} {RmsOverdose(dose)}", (given.penalty, given.robustness, True)
        yield scales.defaults.applied(
            given, Goal(str(zone), RmsOverdose(dose), True, label, place, None, *settings, zone)
        )


def _goal(given: Objective, place: str, scales: Scales) -> Goal:
    minimize, structure = given.minimize is not None, given.structure or ""
    wish = given.minimize or given.maximize or ""
    try:
        figure = None if wish in MEASURES else parse_figure(wish, scales(structure, False))
        if figure is not None:
            measure, minimize = stand_in(figure, minimize)
    except InputError as error:
        raise InputError(f"{place}: in {shown(wish)}, {error}") from None
    if figure is None:
        measure = _measure(MEASURES[wish], given)
    # Named after the measure, not the figure: the front holds the measure's value, in Gy.
    label = f"{structure} {in_words(measure, figure)}"
    goal = Goal(structure, measure, minimize, label, place, figure, given.penalty, given.robustness)
    return scales.defaults.applied(given, goal) if place else goal


class _Limit(Table):
    """A bound on a measure that has keys of its own."""

    threshold: Dose | None = None
    volume: values.Volume | None = None
    exponent: values.Exponent | None = None


class _AtMost(_Limit):
    dose: UpperLimit


class _AtLeast(_Limit):
    dose: LowerLimit


def _readable(goal: str) -> str:
    parse_limit(goal)
    return goal


class Constraint(values.OpenTable):
    """Bounds on one structure, such as ``Constraint(structure="PTV", min=40, max=50)``.

    Doses are in Gy for the whole course. ``dose_volume`` holds goals such as "D95 >= 57", which
    hold as written unless ``tail_means``. Doses in per cent are of ``prescription``.
    At level r each bound tightens by ``r * delta`` Gy; ``nominal`` exempts it from all uncertainty.
    ``whole`` takes it out of matRad's overlap rule. ``robustness`` and the keys of the
    quantity are as in ``Objective``.
    With a ``rank``, where 1 matters most, the bounds are criteria that may be missed.
    """

    spellings: ClassVar[Mapping[str, str]] = {
        "dvh": "dose_volume",
        "minimum": "min",
        "maximum": "max",
    }

    structure: values.Name
    min: LowerLimit | None = None
    max: UpperLimit | None = None
    min_mean: LowerLimit | None = None
    max_mean: UpperLimit | None = None
    max_overdose: _AtMost | None = None
    max_underdose: _AtMost | None = None
    max_hottest: _AtMost | None = None
    min_coldest: _AtLeast | None = None
    max_rms_deviation: _AtMost | None = None
    max_rms_overdose: _AtMost | None = None
    max_rms_underdose: _AtMost | None = None
    max_mean_distance: _AtMost | None = None
    min_eud: _AtLeast | None = None
    max_eud: _AtMost | None = None
    max_eud_distance: _AtMost | None = None
    max_dvh_overdose: _AtMost | None = None
    max_dvh_underdose: _AtMost | None = None
    max_roughness: UpperLimit | None = None
    dose_volume: Annotated[
        tuple[Annotated[str, AfterValidator(_readable)], ...], BeforeValidator(listed)
    ] = ()
    delta: Dose = 0.0
    nominal: Flag = False
    whole: Flag = False
    robustness: _Mode = "none"
    prescription: values.Prescription | None = None
    tail_means: Flag = False
    falloff: Falloff | None = None
    rank: values.Rank | None = None
    quantity: Word | None = None
    rbe_model: Model | None = None
    alpha_beta: values.Prescription | None = None
    beam: Beam | None = None
    background: Flag = False

    @classmethod
    def _registered(cls) -> dict[str, Any]:
        types: dict[bool, Any] = {True: (UpperLimit, _AtMost), False: (LowerLimit, _AtLeast)}
        return {key: types[upper][bool(_keys(kind))] for key, (kind, upper) in _bounds().items()}

    @classmethod
    def _arranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        for key, words in _IN_PER_CENT.items():
            if isinstance(fields.get(key), str) and fields[key].strip().endswith("%"):
                others: Any = listed(fields.get("dose_volume", []))
                fields["dose_volume"] = [*others, f"{words} {fields.pop(key)}"]
        return fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.model_fields_set & {*_bounds(), "dose_volume", "falloff"}:
            raise InputError('no bound is given. Add one, such as "max", "min" or "max_mean".')
        for name, (kind, _) in _bounds().items():
            for key in _KEYS if isinstance(limit := getattr(self, name, None), _Limit) else ():
                if key in _keys(kind) and getattr(limit, key) is None:
                    raise PlacedError(f'the key "{key}" is missing.', name)
                if key not in _keys(kind) and getattr(limit, key) is not None:
                    hint = suggestion(key, [*_keys(kind), "dose"])
                    raise PlacedError(f'unknown key "{key}". {hint}', name)
        if self.nominal and self.delta:
            raise InputError('a nominal bound has no uncertainty. Leave out "delta" or "nominal".')
        if not MODES[self.robustness].is_for_bounds:
            raise InputError(f'"{self.robustness}" is for objectives. A bound takes "OWC".')
        return self


def bounds_of(
    constraint: Constraint,
    place: str,
    scales: Scales = Scales(),
    tail_means: bool = False,
) -> Iterator[Bound]:
    """The finite bounds of the constraint, as the rest of the code reads them."""
    structure, tail_means = constraint.structure, tail_means or constraint.tail_means
    try:
        limits = list(_limits(constraint, scales, tail_means))
        falloff = constraint.falloff
        steps = scales.zones(falloff, structure, constraint.prescription) if falloff else []
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    given: dict[str, Any] = {"mode": constraint.robustness, "rank": constraint.rank}
    applied = partial(scales.defaults.applied, constraint)
    given |= {"delta": constraint.delta, "nominal": constraint.nominal}
    for measure, upper, dose, goal in (limit for limit in limits if math.isfinite(limit.dose)):
        figure, limit, unit = (goal, goal.limit, goal.unit) if goal else (measure, dose, "Gy")
        at_most = upper != bool(goal and goal.letter == "CV")
        label = f"{structure} {figure} {'<=' if at_most else '>='} {limit:g} {unit}"
        own: dict[str, Any] = given | {
            "whole": constraint.whole,
            "is_as_written": not (goal and tail_means),
        }
        yield applied(Bound(structure, measure, upper, label, place, goal, dose=dose, **own))
    for zone, dose in steps:
        label = f"{zone} max <= {dose:g} Gy"
        yield applied(
            Bound(
                str(zone), Maximum(), True, label, place, dose=dose, zone=zone, whole=True, **given
            )
        )


def _limits(given: Constraint, scales: Scales, tail_means: bool) -> Iterator[Limit]:
    for key, (kind, upper) in _bounds().items():
        if (entry := getattr(given, key, None)) is not None:
            yield Limit(_measure(kind, entry), upper, entry.dose if _keys(kind) else entry)
    for text in given.dose_volume:
        scale = scales(given.structure, given.whole)
        scale = replace(scale, prescription=given.prescription or scale.prescription)
        if limit := parse_limit(text, scale, tail_means):
            yield limit
