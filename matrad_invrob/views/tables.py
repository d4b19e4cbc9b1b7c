"""The numbers behind the figures, and their CSV files."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.delivery.segments import Segments
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.goals.dvh import cumulative_dvh, dose_levels, indicators
from matrad_invrob.goals.goal import Axis
from matrad_invrob.goals.quantities import headed
from matrad_invrob.planning.hot_spot import HotSpot, hot_spot
from matrad_invrob.planning.shown import is_shown_whole
from matrad_invrob.planning.statuses import dose_cases, is_met
from matrad_invrob.program.products import Products
from matrad_invrob.spreadsheet import Cell, write_csv
from matrad_invrob.study.evaluation.result import Evaluation
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.anatomy import shown_structures
from matrad_invrob.views.landmarks import Landmark
from matrad_invrob.views.scorecard import scorecard_rows

Rows: TypeAlias = list[list[Cell]]  # the heads first

_BAND = ("nominal", "least", "most")


def _doses(plan: Plan) -> Iterator[tuple[str, list[Vector]]]:
    """For each structure shown, its nominal doses and then those under each extreme error."""
    problem, products = plan._problem, Products(plan.w)
    for name, _ in shown_structures(problem):
        whole = is_shown_whole(problem, name)
        nominal = products[problem.model.nominal][problem.voxels(name, whole=whole)]
        yield name, [nominal, *dose_cases(problem, products, name, plan.r, whole)]


def _band(values: Matrix) -> Matrix:
    return np.array([values[0], values.min(axis=0), values.max(axis=0)])


def _highest_dose(plan: Plan) -> float:
    return max(float(dose.max()) for _, doses in _doses(plan) for dose in doses) or 1.0


def dvh_bands(plan: Plan) -> tuple[Vector, dict[str, Matrix]]:
    """Dose levels in Gy and, by structure, the nominal, least and most per cent, 3 x levels."""
    levels = dose_levels(_highest_dose(plan))
    return levels, {
        name: _band(np.array([cumulative_dvh(dose, levels) for dose in doses]))
        for name, doses in _doses(plan)
    }


def indicator_bands(
    plan: Plan, levels: Sequence[float] | None = None
) -> dict[str, dict[str, Vector]]:
    """By structure and indicator, the nominal, least and most value at the plan's level."""
    goals = [
        goal.dose_volume
        for goal in (*plan._problem.goals, *plan._problem.missed)
        if goal.dose_volume and not goal.quantity
    ]
    volumes = sorted({2, 50, 95, 98, *(g.at for g in goals if g.letter == "D" and g.cc is None)})
    if levels is None:
        round_levels = _round_levels(_highest_dose(plan))
        levels = sorted({*round_levels, *(g.at for g in goals if g.letter == "V")})
    elif not all(0 <= level < math.inf for level in levels):
        raise InputError(f"the dose of a Vx must be finite and at least 0 Gy, got {list(levels)}.")
    bands = {}
    for name, doses in _doses(plan):
        cases = [indicators(dose, volumes, levels) for dose in doses]
        bands[name] = {key: _band(np.array([case[key] for case in cases])) for key in cases[0]}
    return bands


def _round_levels(highest: float) -> list[float]:
    """At most six evenly spaced round doses below the highest."""
    decade = 10.0 ** math.floor(math.log10(highest / 7))
    step = next(decade * factor for factor in (1, 2, 5, 10) if 7 * decade * factor >= highest)
    return [round(k * step, 12) for k in range(1, 7) if k * step < highest]


def summed_goals(axis: Axis) -> list[str]:
    """The goals of an objective that is a sum, each with its penalty."""
    return [f"{goal.label}, penalty {goal.penalty:g}" for goal in axis.counted if axis.is_sum]


def front_rows(front: Front) -> Rows:
    """The table that ``save_front_csv`` writes."""
    columns = {"r": front.r} | ({} if front.r_relaxed is None else {"r relaxed": front.r_relaxed})
    columns |= zip((axis.heading for axis in front._problem.axes), front.objectives, strict=True)
    plans = zip(np.transpose(list(columns.values())).tolist(), front.w.T, strict=True)
    rows: Rows = [["plan", *columns, "meaning of r", "highest dose (Gy)"]]
    for number, (values, w) in enumerate(plans, 1):
        highest = hot_spot(front._problem, Products(w)).dose
        rows.append([number, *values, front.describe(values[0]), highest])
    return rows


def band_rows(levels: Vector, bands: dict[str, Matrix]) -> Rows:
    """A row for each dose level, from DVHs as ``dvh_bands`` gives them."""
    heads = [f"{name} {part} (%)" for name in bands for part in _BAND]
    return [["dose (Gy)", *heads], *np.vstack([levels, *bands.values()]).T.tolist()]


def indicator_rows(indicators: dict[str, dict[str, Vector]], level: float) -> Rows:
    """A row for each structure and indicator of ``indicator_bands``."""
    rows: Rows = [["structure", "indicator", "unit", *_BAND, "r"]]
    for name, bands in indicators.items():
        for key, band in bands.items():
            rows.append([name, key, "%" if key[0] == "V" else "Gy", *band.tolist(), level])
    return rows


def goal_rows(plan: Plan) -> Rows:
    """A row for each bound, with its figure as it is written."""
    heads = ["bound", "unit", "nominal", "nominally", "worst", "at worst"]
    goals = plan.goals()
    rows: Rows = [
        [
            *heads,
            headed("margin", (own.dose_unit for own in goals)),
            "holds up to r",
            "kept through",
            "r",
        ]
    ]
    for goal in goals:
        (nominal, worst), (first, second) = goal.figures, map(verdict, goal.met)
        level: Cell = "" if goal.holds_up_to is None else goal.holds_up_to
        figures: list[Cell] = [nominal, first, worst, second, goal.margin]
        rows.append([goal.label, goal.unit, *figures, level, goal.stand_in or "", plan.r])
    return rows


def scenario_rows(found: Evaluation) -> Rows:
    """A row for each goal and scenario. An objective has no limit, verdict or margin."""
    heads = "goal", "scenario", "error", "figure", "unit", "limit", "verdict", "margin (Gy)"
    rows: Rows = [[*heads]]
    for goal in found.goals:
        met = goal.met
        for number, scenario in enumerate(found.scenarios):
            judged: list[Cell] = ["", "", ""]
            if goal.limit is not None and met is not None:
                judged = [goal.limit, verdict(met[number]), -float(goal.misses[number])]
            figure = float(goal.figures[number])
            rows.append([goal.label, number, scenario, figure, goal.unit, *judged])
    return rows


def evaluated_rows(found: Evaluation) -> Rows:
    """A row for each goal: with no error, in its worst scenario, and on the voxel-wise extreme."""
    heads = "goal", "unit", "limit", "no error", "worst", "share met", "voxel-wise"
    rows: Rows = [[*heads, "voxel-wise verdict", "voxel-wise margin (Gy)"]]
    for goal in found.goals:
        share, miss = goal.pass_rate.share if goal.pass_rate else None, goal.voxelwise_miss
        own = [goal.limit, goal.figures[0], goal.worst, share, goal.voxelwise]
        figures: list[Cell] = ["" if v is None or np.isnan(v) else float(v) for v in own]
        judged: list[Cell] = ["", ""] if np.isnan(miss) else [verdict(is_met(miss)), -miss]
        rows.append([goal.label, goal.unit, *figures, *judged])
    return rows


def verdict(is_met: bool) -> str:
    """The word for a goal."""
    return "met" if is_met else "missed"


def landmark_rows(landmarks: list[Landmark], highest: HotSpot) -> Rows:
    """A row for each voxel. The first is the highest dose, and has any warning."""
    rows: Rows = [["voxel", "dose (Gy)", "x (mm)", "y (mm)", "z (mm)", "warning"]]
    for number, (name, dose, at) in enumerate(landmarks):
        rows.append([name, dose, *at, "" if number else highest.warning or ""])
    return rows


def segment_rows(segments: Segments) -> Rows:
    """A row for each open leaf pair of each segment."""
    rows: Rows = [["segment", "beam", "weight", "MU", "z (mm)", "left (mm)", "right (mm)"]]
    for k, pair in np.argwhere(segments.right.T > segments.left.T).tolist():
        tips = segments.pair_z[pair], segments.left[pair, k], segments.right[pair, k]
        figures = map(float, (segments.weight[k], segments.monitor_units[k], *tips))
        rows.append([k + 1, int(segments.beam[k]) + 1, *figures])
    return rows


def save_front_csv(front: Front, path: PathLike) -> None:
    """Write a row for each stored plan: its number in ``front.w`` from 1, r and the objectives."""
    write_csv(path, front_rows(front))


def save_scorecard_csv(plan: Plan, path: PathLike) -> None:
    """Write a row for each figure of the plan's scorecard, and for each of its warnings."""
    write_csv(path, scorecard_rows(plan.scorecard()))


def save_dvh_csv(plan: Plan, path: PathLike) -> None:
    """Write a row for each dose level, with each structure's nominal DVH and its band at r."""
    write_csv(path, band_rows(*dvh_bands(plan)))


def save_indicators_csv(plan: Plan, path: PathLike, levels: Sequence[float] | None = None) -> None:
    """Write Dmean, Dmin, Dmax, D2, D50, D95, D98 and Vx by structure: nominal, and the band at r.

    ``levels`` are the x of Vx in Gy; by default, round doses and those of the protocol's goals.
    """
    write_csv(path, indicator_rows(indicator_bands(plan, levels), plan.r))
