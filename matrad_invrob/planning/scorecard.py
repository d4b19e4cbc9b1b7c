"""A plan's scorecard: the figures that every table of it shows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.dvh import indicators
from matrad_invrob.planning.hot_spot import HotSpot, hot_spot_in
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.planning.shown import on_the_dose, shown_names, shown_voxels
from matrad_invrob.planning.statuses import GoalStatus, nominal_status
from matrad_invrob.planning.target_figures import Targets
from matrad_invrob.program.composites import Sum
from matrad_invrob.program.products import Products

INDICES = "CI", "HI", "GI"  # all other figures of a structure are in Gy
SHEET_SUM = "The sheet's sum"
_PAID_FOR = {"limits": "implied limits", "criteria": "missed criteria"}


class Score(NamedTuple):
    """One figure of a scorecard."""

    kind: str  # "criterion", "implied limit", "target", "organ" or "part"
    name: str  # such as "Cord max <= 45 Gy" or "PTV D98"
    value: float  # with no error, but a part's as it counts; NaN if there is none
    unit: str
    rank: int | None = None
    verdict: str = ""  # "met" or "missed" at the plan's r; "skipped"; or "holds", for any dose
    worst: float = math.nan  # a criterion's value at the plan's r
    note: str = ""


@dataclass(frozen=True, eq=False)
class Scorecard:
    """How a dose stands. ``targets``, ``organs`` and ``parts`` give figures by name.

    ``limits`` are those that the prescriptions imply. ``idle`` are the criteria that ask nothing of
    this case. ``parts`` has each sum's goals in Gy, and what a sheet's sum is made of.
    """

    criteria: tuple[GoalStatus, ...]
    idle: tuple[Score, ...]
    limits: tuple[GoalStatus, ...]
    targets: Mapping[str, Mapping[str, float]]
    organs: Mapping[str, Mapping[str, float]]
    parts: Mapping[str, Mapping[str, float]]
    warnings: tuple[str, ...]  # of hot spots, cold spots and stray dose
    short_of_r: str | None = None  # why a robustness with a rank is below 1
    part_units: Mapping[str, str] = field(default_factory=dict)  # of the sums, by their names

    @property
    def met(self) -> int:
        """How many of the criteria are met at the plan's r, with those that hold for any dose."""
        return sum(
            own.verdict in ("met", "holds") for own in self.scores() if own.kind == "criterion"
        )

    @property
    def count(self) -> int:
        """How many criteria there are, without those that are skipped."""
        return len(self.criteria) + sum(own.verdict != "skipped" for own in self.idle)

    def scores(self) -> Iterator[Score]:
        """All figures, one by one."""
        yield from (_score("criterion", status) for status in self.criteria)
        yield from self.idle
        for kind, table in (("target", self.targets), ("organ", self.organs)):
            for name, figures in table.items():
                for key, value in figures.items():
                    yield Score(kind, f"{name} {key}", value, "" if key in INDICES else "Gy")
        yield from (_score("implied limit", status) for status in self.limits)
        for name, parts in self.parts.items():
            unit = "" if name == SHEET_SUM else self.part_units.get(name, "Gy")
            yield from (Score("part", f"{name}: {key}", own, unit) for key, own in parts.items())


def _score(kind: str, status: GoalStatus) -> Score:
    (nominal, worst), is_met = status.figures, status.met[1]
    verdict, note = ("met", "") if is_met else ("missed", shortfall(status))
    return Score(kind, status.label, nominal, status.unit, status.rank, verdict, worst, note)


def shortfall(status: GoalStatus) -> str:
    """By how much a criterion is missed, and why."""
    gy = f"{-status.margin:.2f}" if status.margin < -0.005 else "under 0.01"
    amount = f"by {gy} {status.unit}".strip()
    if status.unit != status.dose_unit:
        amount = f"at {status.figures[1]:.1f} {status.unit}"
    return f"Missed {amount}. {status.obstacle or ''}".strip()


def scorecard_of_dose(
    goals: ResolvedGoals,
    dose: Vector,
    criteria: Sequence[GoalStatus] | None = None,
    spot: HotSpot | None = None,
) -> Scorecard:
    """That of a nominal dose on the protocol's grid, which must be the CT's without ``spot``."""
    regions, targets = goals.regions, Targets(goals)
    if criteria is None:
        bounds = on_the_dose(b for b in goals.criteria if b.measure.reads_dose and not b.contour)
        criteria = [nominal_status(bound, dose[regions.of(bound)]) for bound in bounds]
    idle = (
        Score("criterion", bound.label, math.nan, "", bound.rank, "skipped" if skipped else "holds")
        for bound, skipped in goals.idle
    )
    organs = {
        name: indicators(dose[shown_voxels(goals, name)], [2])
        for name in shown_names(goals)
        if name not in targets.voxels
    }
    return Scorecard(
        tuple(criteria),
        tuple(idle),
        tuple(nominal_status(limit, dose[regions.of(limit)]) for limit in goals.limits),
        {name: targets.figures(name, dose) for name in targets.voxels},
        {name: {k: own[k] for k in ("Dmean", "D2", "Dmax")} for name, own in organs.items()},
        {},
        warnings_of(targets, dose, spot or hot_spot_in(goals, dose)),
    )


def warnings_of(targets: Targets, dose: Vector, spot: HotSpot) -> tuple[str, ...]:
    """What a physicist would query in a nominal dose."""
    return (*filter(None, [spot.warning]), *targets.cold_spots(dose), *targets.stray_dose(dose))


def scorecard_of_plan(
    problem: Problem, products: Products, level: float, criteria: list[GoalStatus], spot: HotSpot
) -> Scorecard:
    """That of weights at a level, whose criteria and hot spot are known."""
    card = scorecard_of_dose(problem, products[problem.model.nominal], criteria, spot)
    parts = {
        axis.name: {
            f"{goal.label}, penalty {goal.penalty:g}": abs(
                problem.part(goal).value(products, level)
            )
            for goal in axis.counted
        }
        for axis in problem.axes
        if axis.is_sum and problem.protocol.objectives
    }
    if (sheet := problem.sheet_sum).members:
        paid = {_PAID_FOR.get(key, key): own for key, own in sheet.parts(products, level).items()}
        if problem.smoothing and sheet.shape:
            pair = problem.smoothed_sum(sheet.shape), Sum.of(sheet.shape)
            paid["smooth"] = pair[0].value(products, level) - pair[1].value(products, level)
        parts[SHEET_SUM] = paid
    short = problem.settlement.short_of_r if problem.settlement else None
    return replace(
        card,
        parts=parts,
        part_units={axis.name: axis.unit for axis in problem.axes},
        short_of_r=short.words if short and level < 1 else None,
    )
