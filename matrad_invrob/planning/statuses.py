"""Reading a plan: its dose at a level, and how it stands against each bound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import warn
from matrad_invrob.goals.dvh import dose_volume_value
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.goals.quantities import Quantity, per_dose
from matrad_invrob.planning.problem import TOLERANCE_GY, Problem
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import Term, leaves
from matrad_invrob.uncertainty.aggregation import Aggregation, Nominal


@dataclass(frozen=True)
class GoalStatus:
    """One bound under a plan. Doses are in Gy for the whole course."""

    label: str  # such as "PTV min >= 40 Gy"
    nominal: float  # the bounded figure with no error
    worst: float  # the same under the worst error of the plan's level
    margin: float  # what is left to the bound under that error; negative if it is missed
    holds_up_to: float | None  # the largest r at which it holds; None if not even at r = 0
    true_value: str | None = None  # of a dose-volume goal at that level, such as "D95 = 58.1 Gy"
    # The figure as the goal is written, in ``unit``: with no error, and at its worst at that level.
    figures: tuple[float, float] = (math.nan, math.nan)
    unit: str = "Gy"
    met: tuple[bool, bool] = (False, False)  # whether each of the two keeps the goal
    stand_in: str | None = None  # the tail mean that the doses above are of, if they are
    rank: int | None = None  # in a sheet; None for a hard bound
    # For a criterion that was given up: what is in its way, and whether that is proved.
    obstacle: str | None = None
    dose_unit: str = "Gy"  # of ``nominal``, ``worst`` and ``margin``: that of the bound's quantity


def true_figure(bound: Goal, doses: Vector) -> float:
    """The figure that a bound is written in, such as V20 in per cent, for its voxels' doses."""
    figure = bound.dose_volume
    return dose_volume_value(figure, doses) if figure else bound.measure.of(doses)


def missed_by(bound: Bound, doses: Vector) -> float:
    """By how many Gy these doses miss the goal as it is written; negative if they have room."""
    figure, measure = bound.dose_volume, bound.measure
    if figure and not bound.is_as_written:
        measure = figure.measure(bound.upper)
    return (1 if bound.upper else -1) * measure.of(doses) - bound.limit


def is_met(miss: float) -> bool:
    """Whether a goal that is missed by so many Gy counts as met."""
    return miss <= 2 * TOLERANCE_GY


def goal_statuses(
    problem: Problem, products: Products, level: float, pruned: Sequence[Function] = ()
) -> list[GoalStatus]:
    """How a plan stands against each bound at a level. ``pruned`` has cheaper equal functions."""
    pairs = zip(problem.bounds, pruned or problem.bound_functions, strict=True)
    return [_status(problem, bound, function, products, level) for bound, function in pairs]


def criteria_statuses(
    problem: Problem, products: Products, level: float, pruned: Sequence[Function] = ()
) -> list[GoalStatus]:
    """As ``goal_statuses``, with the criteria that a sheet gave up in their places."""
    statuses = goal_statuses(problem, products, level, pruned)
    for number, function in problem.missed_functions.items():
        status = _status(problem, problem.criteria[number], function, products, level)
        statuses.insert(number, replace(status, obstacle=problem.obstacles[number].words))
    return statuses


def nominal_status(bound: Bound, doses: Vector) -> GoalStatus:
    """How the doses of a bound's voxels stand against it. Nothing is known of errors."""
    figure, miss = true_figure(bound, doses), missed_by(bound, doses)
    dose = (1 if bound.upper else -1) * (bound.limit + miss)
    unit, met = bound.dose_volume.unit if bound.dose_volume else "Gy", is_met(miss)
    pairs = (figure, figure), unit, (met, met)
    return GoalStatus(
        bound.label, dose, dose, -miss, 0.0 if met else None, None, *pairs, None, bound.rank
    )


def _status(
    problem: Problem, bound: Bound, term: Function, products: Products, level: float
) -> GoalStatus:
    sign, only = 1.0 if bound.upper else -1.0, problem.own_level(bound)
    plain = term if only is None else problem.doses(bound, Nominal).function().moved(bound.limit)
    misses = plain.value(products, 0.0), term.value(products, level)
    if only is None:
        holds = term.holds_up_to(products, 2 * TOLERANCE_GY) if is_met(misses[0]) else None
    else:  # nothing is known of other levels
        holds = only if is_met(term.value(products, only)) else None
    doses = sign * (bound.limit + misses[0]), sign * (bound.limit + misses[1] - level * bound.delta)
    status = GoalStatus(
        bound.label,
        *doses,
        -misses[1],
        holds,
        None,
        doses,
        bound.unit,
        rank=bound.rank,
        dose_unit=bound.unit,
    )
    if ratio := bound.quantity and bound.quantity.as_ratio():
        at = 0.0 if bound.nominal else level
        low, high = (_true_ratio(problem, bound, ratio, products, r) for r in (0.0, at))
        margin = sign * (bound.dose - high)
        status = replace(status, nominal=low, worst=high, margin=margin, figures=(low, high))
    if (figure := bound.dose_volume) is None or not isinstance(term, Term):
        return replace(status, met=(is_met(misses[0]), is_met(misses[1])))
    ends = []
    for own, at in ((next(leaves(plain)), 0.0), (term, level)):
        cases = (sign * rows for rows in own.each_rows(products, at))
        figures, each = np.transpose([(true_figure(bound, c), missed_by(bound, c)) for c in cases])
        worst = figures.max() if bound.upper != (figure.letter == "CV") else figures.min()
        ends.append((float(worst), is_met(float(each.max()) + at * bound.delta)))
    (nominal, met_nominally), (worst_value, met) = ends
    unit = bound.unit if figure.unit == "Gy" else figure.unit
    return replace(
        status,
        true_value=f"{figure} = {worst_value:.1f} {unit}".strip(),
        figures=(nominal, worst_value),
        unit=unit,
        met=(met_nominally, met),
        stand_in=None if bound.is_as_written or bound.measure.is_voxelwise else bound.measure_words,
    )


def _true_ratio(
    problem: Problem, bound: Bound, kinds: Sequence[Quantity], products: Products, level: float
) -> float:
    """The figure of a bound on a ratio such as the LET, under the worst of all its errors."""
    doses = (problem.doses(replace(bound, quantity=kind), Aggregation) for kind in kinds)
    terms = (leaves(own.model.bound_function(own)) for own in doses)
    highest, ends = float(products[problem.model.of(kinds[1]).nominal].max()), []
    for pair in zip(*terms, strict=True):
        for rows in zip(*(own.under_each_error(products, level) for own in pair), strict=True):
            if (found := per_dose(np.abs(rows[0]), np.abs(rows[1]), highest)).any():
                ends.append(bound.measure.of(found[found > 0]))
    return bound.measure.of(np.array(ends)) if ends else 0.0


def limiting(statuses: list[GoalStatus]) -> GoalStatus | None:
    """The bound that keeps r from being higher; None if all hold up to r = 1."""

    def order(status: GoalStatus) -> tuple[float, float]:
        return (-1.0 if status.holds_up_to is None else status.holds_up_to), status.margin

    first = min((own for own in statuses if own.obstacle is None), key=order, default=None)
    return None if first is None or first.holds_up_to == 1.0 else first


def dose_cases(
    problem: Problem, products: Products, structure: str, level: float, whole: bool = False
) -> list[Vector]:
    """A structure's voxel doses under each extreme error of a level, too high and too low."""
    contours = problem.contours(structure, whole)
    return [dose for own in contours for dose in problem.model.cases(own, products, level)]


def ct_grid_misses(problem: Problem, weights: Matrix) -> dict[str, float]:
    """By how many Gy the nominal dose that matRad shows misses a bound, at worst over the plans.

    ``weights`` is beamlets x plans. Bounds that hold on the CT grid are left out.
    """
    misses: dict[str, float] = {}
    bounds = problem.protocol.bounds(partial(problem.regions.cc, grid="ct"))
    bounds = tuple(own for own in bounds if own.measure.reads_dose)
    for w in np.ascontiguousarray(weights.T):
        shown = {own: problem.model.of(own).on_the_ct(w) for own in {b.quantity for b in bounds}}
        for own in (own for own in shown if own and own.background):
            shown[own] += problem.model.of(own).earlier(on_ct=True)
        for bound in bounds:
            miss = missed_by(bound, shown[bound.quantity][problem.regions.of(bound, "ct")])
            if miss > misses.get(bound.label, 0.005):
                misses[bound.label] = miss
    return misses


def ct_grid_note(problem: Problem, weights: Matrix) -> str:
    """What matRad's own DVH will show of bounds that hold on the dose grid; empty with none."""
    if problem.protocol.grid != "dose" or not problem.bounds:
        return ""
    misses = ct_grid_misses(problem, weights)
    listed = "; ".join(f"{label} by up to {miss:.2f} Gy" for label, miss in misses.items())
    found = f"misses {listed}" if misses else "keeps them too"
    return (
        'The bounds hold on the dose grid (grid = "dose"). On the CT grid, which matRad\'s DVH '
        f"shows, the nominal dose {found}."
    )


def warn_of_ct_grid(problem: Problem, weights: Matrix) -> None:
    """Give that note."""
    if note := ct_grid_note(problem, weights):
        warn(note)


def lasting_notes(problem: Problem, w: Vector) -> list[str]:
    """All that was noted of a plan's case and goals, and what it does on the CT grid."""
    notes = ct_grid_note(problem, w[:, None]), *problem.case._notes, *problem.notes
    return list(dict.fromkeys(filter(None, notes)))
