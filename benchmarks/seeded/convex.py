"""Plans for convex tasks, from CVXPY and Clarabel. They count only after NumPy has checked them."""

import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from seeded.goals import DISTANCES, Goal
from seeded.model import Task
from seeded.phantom import PRESCRIPTION

STRICT = 1e-4  # Gy of room in every bound, which make a plan strictly feasible
_INSIDE = 1e-6  # Gy by which the optimum is kept inside the bounds, for Clarabel's rounding


def _eud(dose: cp.Expression, exponent: float) -> cp.Expression:
    if exponent == 1:
        return cp.mean(dose)
    return PRESCRIPTION * cp.pnorm(dose / PRESCRIPTION, exponent) / dose.size ** (1 / exponent)


def _hottest(dose: cp.Expression, volume: float) -> cp.Expression:
    """The least of this over the threshold is the tail's mean (Rockafellar and Uryasev)."""
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(dose - threshold)) * 100 / volume


def _rms(misses: cp.Expression) -> cp.Expression:
    return cp.norm(misses) / np.sqrt(misses.size)


class _Symbolic(Task):
    """A task whose methods take a variable for the weights, and give expressions."""

    def _figure(self, goal: Goal, high: Any, low: Any) -> Any:
        dose, reference = high if goal.sides == {1} else low, goal.threshold or 0.0
        if goal.measure in (*DISTANCES, "rms_deviation"):
            if goal.measure != "rms_deviation":
                high, low = _eud(high, goal.exponent or 1), _eud(low, goal.exponent or 1)
            both = cp.maximum(high - reference, reference - low) if reference else high
            return _rms(cp.pos(both)) if goal.measure == "rms_deviation" else cp.pos(both)
        return {
            "min": lambda: cp.min(dose),
            "max": lambda: cp.max(dose),
            "mean": lambda: cp.mean(dose),
            "overdose": lambda: cp.mean(cp.pos(high - reference)),
            "underdose": lambda: cp.mean(cp.pos(reference - low)),
            "hottest": lambda: _hottest(dose, goal.volume),
            "coldest": lambda: -_hottest(-dose, goal.volume),
            "eud": lambda: _eud(dose, goal.exponent),
            "rms_overdose": lambda: _rms(cp.pos(high - reference)),
            "rms_underdose": lambda: _rms(cp.pos(reference - low)),
        }[goal.measure]()

    def _largest(self, values: Iterable[Any]) -> Any:
        first, *others = values
        return cp.maximum(first, *others) if others else first

    def _mean_square(self, values: Any) -> Any:
        return cp.sum_squares(values) / values.size


def _weights(task: Task) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Weights whose variable is near 1 in a usual plan, and their limits."""
    rows = task.model.nominal[task.model.voxels("Target")]
    w = PRESCRIPTION / rows.sum(axis=1).mean() * cp.Variable(rows.shape[1], nonneg=True)
    return w, [w <= task.max_weight] if np.isfinite(task.max_weight) else []


def _solved(
    task: Task, w: cp.Expression, objective: cp.Expression, constraints: list[cp.Constraint]
) -> np.ndarray | None:
    with warnings.catch_warnings(action="ignore"):
        try:
            cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
    return None if w.value is None else np.clip(w.value, 0, task.max_weight)


def most_room(task: Task, r: float) -> float | None:
    """The Gy, up to 1, that a plan can leave in all bounds at once; None if Clarabel fails."""
    (w, limits), symbolic, room = _weights(task), _Symbolic(**vars(task)), cp.Variable()
    limits += [room <= 1, *(symbolic.miss(bound, w, r) <= -room for bound in task.bounds)]
    plan = _solved(task, w, -room, limits)
    return None if plan is None else task.room(plan, r)


def best_plan(task: Task, r: float) -> np.ndarray | None:
    """A valid plan that minimises matRad's objective; None if Clarabel gives no valid one."""
    (w, limits), symbolic = _weights(task), _Symbolic(**vars(task))
    value = symbolic.value(w, r) / max(goal.penalty for goal in task.objectives)
    for inside in (_INSIDE, 30 * _INSIDE):
        bounds = [symbolic.miss(bound, w, r) <= -inside for bound in task.bounds]
        plan = _solved(task, w, value, limits + bounds)
        if plan is not None and task.room(plan, r) >= 0:
            return plan
    return None
