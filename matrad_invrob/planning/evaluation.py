"""Reading a plan: its dose at a level, and how it stands against each bound."""

from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import warn
from matrad_invrob.planning.dvh import dose_volume_value
from matrad_invrob.planning.goals import Bound
from matrad_invrob.planning.problem import TOLERANCE_GY, Problem
from matrad_invrob.program.composites import Function
from matrad_invrob.program.operators import Stored
from matrad_invrob.program.terms import Images, Term


@dataclass(frozen=True)
class GoalStatus:
    """One bound under a plan. Doses are in Gy for the whole course."""

    label: str  # such as "PTV min >= 40 Gy"
    nominal: float  # the bounded figure with no error
    worst: float  # the same under the worst error of the plan's level
    margin: float  # what is left to the bound under that error; negative if it is missed
    holds_up_to: float | None  # the largest r at which it holds; None if not even at r = 0
    true_value: str | None = None  # of a dose-volume goal at that level, such as "D95 = 58.1 Gy"


def goal_statuses(problem: Problem, images: Images, level: float) -> list[GoalStatus]:
    """How a plan stands against each bound at a level."""
    statuses = []
    for bound, term in zip(problem.bounds, problem.bound_terms, strict=True):
        sign = 1.0 if bound.upper else -1.0
        missed, at_zero = term.value(images, level), term.value(images, 0.0)
        holds = term.holds_up_to(images, 2 * TOLERANCE_GY) if at_zero <= 2 * TOLERANCE_GY else None
        worst = bound.dose + sign * (missed - level * bound.delta)
        true_value = _true_value(bound, term, images, level)
        nominal = bound.dose + sign * at_zero
        statuses.append(GoalStatus(bound.label, nominal, worst, -missed, holds, true_value))
    return statuses


def _true_value(bound: Bound, term: Function, images: Images, level: float) -> str | None:
    if (figure := bound.dose_volume) is None or not isinstance(term, Term):
        return None
    doses = (1 if bound.upper else -1) * term.rows(images, level)
    worst = (max if bound.upper else min)(dose_volume_value(figure, dose) for dose in doses)
    return f"{figure} = {worst:.1f} {figure.unit}"


def limiting(statuses: list[GoalStatus]) -> GoalStatus | None:
    """The bound that keeps r from being higher; None if all hold up to r = 1."""

    def reach(status: GoalStatus) -> tuple[float, float]:
        return (-1.0 if status.holds_up_to is None else status.holds_up_to), status.margin

    first = min(statuses, key=reach, default=None)
    return None if first is None or first.holds_up_to == 1.0 else first


def dose_cases(
    problem: Problem, images: Images, structure: str, level: float, whole: bool = False
) -> list[Vector]:
    """A structure's voxel doses under each extreme error of a level, too high and too low."""
    cases = []
    for contour in problem.regions.contours(problem.model, structure, whole):
        nominal = images[contour.nominal][contour.voxels]
        for sign in (1, -1):
            rows = contour.rows(sign)
            cases += [nominal + sign * level * rows.product(own, images) for own in rows.spreads]
    return cases


def ct_grid_misses(problem: Problem, weights: Matrix) -> dict[str, float]:
    """By how many Gy the nominal dose that matRad shows misses a bound, at worst over the plans.

    ``weights`` is beamlets x plans. Bounds that hold on the CT grid are left out.
    """
    misses: dict[str, float] = {}
    doses = Stored(problem.case.dose).matrix @ (problem.model.scale * weights)
    for dose in doses.T:
        shown = problem.model.resampler.apply(np.ascontiguousarray(dose))
        for bound in problem.bounds:
            value = bound.measure.of(shown[problem.goal_voxels(bound, "ct")])
            miss = value - bound.dose if bound.upper else bound.dose - value
            if miss > misses.get(bound.label, 0.005):
                misses[bound.label] = miss
    return misses


def warn_of_ct_grid(problem: Problem, weights: Matrix) -> None:
    """Tell the user what matRad's own DVH will show of bounds that hold on the dose grid."""
    if not problem.bounds:
        return
    misses = ct_grid_misses(problem, weights)
    listed = "; ".join(f"{label} by up to {miss:.2f} Gy" for label, miss in misses.items())
    found = f"misses {listed}" if misses else "keeps them too"
    warn(
        'The bounds hold on the dose grid (grid = "dose"). On the CT grid, which matRad\'s DVH '
        f"shows, the nominal dose {found}."
    )
