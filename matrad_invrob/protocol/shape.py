"""The [shape] table: what the prescriptions in [targets] imply, and the goals that stand for it."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field, PlainSerializer

from matrad_invrob import values
from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import Bound, Goal, Zone
from matrad_invrob.goals.measures import (
    Hottest,
    Maximum,
    Mean,
    Measure,
    Minimum,
    RmsOverdose,
    RmsUnderdose,
)
from matrad_invrob.grammar import number, shown
from matrad_invrob.protocol.falloff import Falloff
from matrad_invrob.values import PlacedError, Table, truth_of

# As matRad's penalties at 2 Gy a fraction. Those of the tissue are for as many voxels as a target
# has, so that they do not depend on how much of the body was scanned.
_COVERAGE, _HOMOGENEITY, _CONFORMITY, _INTEGRAL_DOSE = 2500.0, 1500.0, 50.0, 0.3
_NEAR_MAX_VOLUME = 2.0  # per cent, as in ICRU 83; the mean of that tail is at least D2


def _share(value: object) -> float:
    if truth_of(value) is False:
        return 0.0
    expected = 'a share of the prescription such as "75%", or false'
    if not 0 < (share := number(value, {"%": -2}, expected)) < 10 or "%" not in str(value):
        raise InputError(f"expected {expected}, got {shown(value)}.")
    return share


def _steps(value: Any) -> Any:
    if truth_of(value) is False:
        return False
    if not isinstance(value, Mapping | Falloff):
        raise InputError(
            f'expected steps such as {{ mm = 10, dose = "95%" }}, or false, got {shown(value)}.'
        )
    return value if isinstance(value, Falloff) else Falloff(**value)


_Share: TypeAlias = Annotated[
    float, BeforeValidator(_share), PlainSerializer(lambda v: f"{100 * v:.10g}%" if v else False)
]
_Steps: TypeAlias = Annotated[Falloff | Literal[False], BeforeValidator(_steps)]


class Shape(Table):
    """The limits and the aims that come with ``targets``. False turns one off.

    Limits: each target gets its ``floor``; its hottest 2 % get at most ``near_max``, or
    ``near_max_by_boost`` below the highest prescription; no voxel gets more than ``hot_spot`` of
    that one; and the dose keeps ``falloff``. Aims, whose squared misses have a price: at least
    ``coverage`` and at most ``homogeneity`` in each target, and at most ``conformity`` outside.
    ``integral_dose`` and ``organs`` multiply the prices on the dose to all tissue and to organs.
    """

    floor: _Share = 0.75
    hot_spot: _Share = 1.1
    near_max: _Share = 1.07
    near_max_by_boost: _Share = 1.15
    falloff: _Steps = Field(default_factory=lambda: Falloff(mm=(10,), dose=("95%",)))
    coverage: _Share = 1.01
    homogeneity: _Share = 1.04
    conformity: _Steps = Field(
        default_factory=lambda: Falloff(mm=(5, 10, 25), dose=("90%", "70%", "55%"))
    )
    integral_dose: values.Strength = 1.0
    organs: values.Strength = 1.0

    @classmethod
    def _arranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        for key in ("falloff", "conformity"):
            if isinstance(steps := fields.get(key), Mapping | Falloff):
                try:
                    around = _steps(steps).around
                except PlacedError as error:
                    raise error.within(key) from None
                if around:
                    raise PlacedError('it is counted from the targets. Leave out "around".', key)
        return {key: value for key, value in fields.items() if value is not True}


def shape_table(shape: Shape) -> dict[str, Any]:
    """Every key of the table, as a file has it."""
    return shape.model_dump(exclude={key: {"around"} for key in ("falloff", "conformity")})


def implied_limits(shape: Shape, targets: Mapping[str, float]) -> Iterator[Bound]:
    """The limits, which count with no error. Each one's place is its key."""

    def limit(where: str | Zone, measure: Measure, upper: bool, dose: float, key: str) -> Bound:
        label = f"{where} {measure} {'<=' if upper else '>='} {(dose := round(dose, 9)):g} Gy"
        own: dict[str, Any] = {"zone": _zone(where), "whole": True, "nominal": True}
        return Bound(str(where), measure, upper, label, key, dose=dose, **own)

    for name, dose in targets.items() if shape.floor else ():
        yield limit(name, Minimum(), False, shape.floor * dose, "floor")
    top = max(targets.values())
    for name, dose in targets.items():
        key = "near_max" if dose == top else "near_max_by_boost"
        if share := getattr(shape, key):
            yield limit(name, Hottest(_NEAR_MAX_VOLUME), True, share * dose, key)
    if shape.hot_spot:
        yield limit(Zone(None), Maximum(), True, shape.hot_spot * top, "hot_spot")
    for zone, dose in shape.falloff._zones(None, targets) if shape.falloff else ():
        yield limit(zone, Maximum(), True, dose, "falloff")


def implied_aims(shape: Shape, targets: Mapping[str, float]) -> Iterator[Goal]:
    """The aims, with their penalties. Each one's place is its key."""

    def aim(where: str | Zone, measure: Measure, penalty: float, key: str) -> Goal:
        label = f"{where} {measure}"
        return Goal(
            str(where), measure, True, label, key, None, penalty, "none", True, _zone(where)
        )

    for name, dose in targets.items():
        if shape.coverage:
            yield aim(name, RmsUnderdose(round(shape.coverage * dose, 9)), _COVERAGE, "coverage")
        if shape.homogeneity:
            measure = RmsOverdose(round(shape.homogeneity * dose, 9))
            yield aim(outside_boosts(name, targets), measure, _HOMOGENEITY, "homogeneity")
    for zone, dose in shape.conformity._zones(None, targets) if shape.conformity else ():
        yield aim(zone, RmsOverdose(dose), _CONFORMITY, "conformity")
    if shape.integral_dose:
        yield aim(Zone(None), Mean(), shape.integral_dose * _INTEGRAL_DOSE, "integral_dose")


def outside_boosts(name: str, targets: Mapping[str, float]) -> str | Zone:
    """A target, without the voxels that have a higher prescription."""
    boosts = [(other, 0.0) for other, dose in targets.items() if dose > targets[name]]
    return Zone(name, tuple(boosts)) if boosts else name


def _zone(where: str | Zone) -> Zone | None:
    return where if isinstance(where, Zone) else None
