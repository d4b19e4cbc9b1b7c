"""What planning for robustness buys: the penalty optima, with no error and under the full one."""

from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.dvh import dose_at_volume
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.planning.preferences.penalised_sum import penalised_sum
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.statuses import dose_cases
from matrad_invrob.program.products import Products

_NEXT_TO_NOTHING = 0.05  # of the objective under the full error: 2.5 % of a root mean square
_FELT_GY = 0.1  # what clinical goals are rounded to


@dataclass(frozen=True)
class Price:
    """Figures of the plans made for ``levels``. Each is a pair: no error, and the full one."""

    levels: list[float]
    figures: dict[str, list[tuple[float, float]]]  # by name, with the unit; the objective first
    verdict: str


def price_of(problem: Problem, archive: Archive) -> Price | None:
    """The price of robustness, if the front has penalty optima for more than one level."""
    points = [archive.points[number] for number in archive.optima]
    if len(points) < 2 or problem.program.has_certain_objectives:
        return None
    totals, sums, values = [penalised_sum(problem, level) for level in (0.0, 1.0)], [], []
    for products in (Products(point.x) for point in points):
        sums.append((totals[0].value(products, 0.0), totals[1].value(products, 1.0)))
        values.append(np.array([problem.program.values(products, level) for level in (0.0, 1.0)]))
    figures = {"matRad's objective" if problem.is_matrads else "The penalised sum": sums}
    for number, (axis, sign) in enumerate(zip(problem.axes, problem.signs, strict=True)):
        ends = (sign * own[:, number] for own in values)
        figures[axis.heading] = [(float(none), float(full)) for none, full in ends]
    goals = (goal for goal in problem.goals if goal.guards(-1))
    for name in dict.fromkeys(g.structure for g in goals if problem.regions.is_target(g.structure)):
        figures[f"{name} D95 (Gy)"] = [_coverage(problem, point.x, name) for point in points]

    (_, naive), (_, robust), top = sums[0], sums[-1], points[-1].level
    change = f"the objective under the full error goes from {naive:.3g} to {robust:.3g}"
    if problem.program.constraints:
        figures["Worst miss of a bound (Gy)"] = misses = [_misses(problem, p.x) for p in points]
    if problem.program.constraints and misses[0][1] - misses[-1][1] > _FELT_GY:
        verdict = (
            f"Planning for r = {top:g} takes the worst miss of a bound under the full error from "
            f"{misses[0][1]:.2f} to {misses[-1][1]:.2f} Gy. With no error, the objective goes from "
            f"{sums[0][0]:.3g} to {sums[-1][0]:.3g}."
        )
    elif naive - robust <= _NEXT_TO_NOTHING * abs(naive):
        verdict = f"Planning for r gains next to nothing here: {change}."
        if not problem.model.is_geometric:
            verdict += (
                " Robustness pays against setup and range errors, which setup_mm and"
                " range_percent state."
            )
    else:
        verdict = (
            f"Planning for r = {top:g} pays: {change}, and with no error from {sums[0][0]:.3g} to "
            f"{sums[-1][0]:.3g}."
        )
    return Price([point.level for point in points], figures, verdict)


def _misses(problem: Problem, w: Vector) -> tuple[float, float]:
    products = Products(w)
    none, full = (max(0.0, problem.program.violation(products, level)) for level in (0.0, 1.0))
    return none, full


def _coverage(problem: Problem, w: Vector, name: str) -> tuple[float, float]:
    products = Products(w)
    none, full = (dose_cases(problem, products, name, level, whole=True) for level in (0.0, 1.0))
    return dose_at_volume(none[0], 95), min(dose_at_volume(dose, 95) for dose in full)
