"""How robust is a plan that was made elsewhere, and does the front have a better one?"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.checksum import checksum
from matrad_invrob.planning.hot_spot import hot_spot
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.scorecard import Scorecard, scorecard_of_plan
from matrad_invrob.planning.settlement import Obstacle, Settlement
from matrad_invrob.planning.statuses import GoalStatus, criteria_statuses, is_met, limiting
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.study.compute import read_as
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.meaning import problem_for
from matrad_invrob.study.plans.plan import Plan, checked_plan


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a set of weights is worth under a protocol. Doses are in Gy for the whole course."""

    r: float | None  # the largest level at which all bounds hold; None if not even at r = 0
    robustness: str  # what that level covers, in words
    limiting_bound: str | None  # the bound that keeps r from being higher
    objective_names: tuple[str, ...]
    objectives: Vector
    goals: list[GoalStatus]
    # With a front: a plan that is no worse in any objective nor in r, and better in one, if there
    # is one. For weights that miss a bound at r = 0, the valid plan that gives up least.
    better: Plan | None
    rests_on: str = ""  # as in ``Plan``
    scorecard: Scorecard | None = None
    objective_units: tuple[str, ...] = ()
    _has_r: bool = field(default=True, repr=False)


def assess(
    case: Case, protocol: Protocol | None, weights: ArrayLike, front: Front | None = None
) -> Assessment:
    """Assess weights per fraction, such as matRad's ``resultGUI.w``, on every voxel."""
    problem = problem_for(case, protocol)
    if front is not None:
        if front._problem.checksum != checksum(case, front.protocol):
            raise InputError("the front belongs to another workspace.")
        problem = read_as(problem, front.protocol)
        if front.protocol.to_toml() != problem.protocol.to_toml():
            raise InputError("the front was computed with another protocol.")
    products = Products(_checked(weights, problem))
    problem = problem.settled(front._problem.settlement if front else _waived(problem, products))
    program = problem.program
    level = program.project(products)
    goals = criteria_statuses(problem, products, level or 0.0)
    values, limit = program.values(products, level or 0.0), limiting(goals)
    words = "misses a bound with no error" if level is None else problem.model.describe(level)
    spot = hot_spot(problem, products)
    return Assessment(
        r=level,
        robustness=words,
        limiting_bound=None if limit is None else limit.label,
        objective_names=tuple(axis.name for axis in problem.axes),
        objectives=problem.signs * values[: len(problem.axes)] + 0.0,
        goals=goals,
        better=None if front is None else _better(front, products.x, level, values),
        rests_on=problem.rests_on,
        objective_units=tuple(axis.unit for axis in problem.axes),
        scorecard=scorecard_of_plan(problem, products, level or 0.0, goals, spot),
        _has_r=problem.has_r,
    )


def _waived(problem: Problem, products: Products) -> Settlement:
    """A ranked criterion that is missed with no error does not count towards r."""
    pairs = enumerate(zip(problem.bounds, problem.bound_functions, strict=True))
    missed = [k for k, (bound, f) in pairs if bound.rank and not is_met(f.value(products, 0.0))]
    return Settlement(len(problem.criteria), dict.fromkeys(missed, Obstacle("")))


def _checked(weights: ArrayLike, problem: Problem) -> Vector:
    w, count = np.asarray(weights, dtype=float).ravel(), problem.case.dose.shape[1]
    if len(w) != count:
        raise InputError(f"the plan has {len(w)} weights, and dij has {count} beamlets.")
    if not np.isfinite(w).all() or w.min() < -1e-6 * w.max():
        raise InputError("the plan has a weight that is negative, NaN or infinite.")
    most = problem.protocol.beamlets.max_weight or np.inf
    if above := int(np.sum(w > most * (1 + 1e-6))):
        warn(f"{above} weights exceed the protocol's max_weight of {most:g}, up to {w.max():.3g}.")
    return np.maximum(w, 0.0)


def _better(front: Front, w: Vector, level: float | None, values: Vector) -> Plan | None:
    problem, mixer = front._problem, front._mixer
    limits = np.full(len(values), np.inf) if level is None else values
    shares = mixer.nearest(level or 0.0, limits, values)
    if shares is not None:
        plan = checked_plan(problem, front._preference, mixer.x(shares), level or 0.0, limits)
    elif level is not None and problem.program.admits(w, level):
        # The weights are within the front's gap, so only a solve can tell.
        plan = checked_plan(problem, front._preference, w, level, values).reoptimize()
    else:
        return None
    if level is None:
        return plan
    gains = (values[: len(problem.axes)] - problem.signs * plan.objectives) / mixer.scales
    return plan if max([plan.r - level, *gains]) > 1e-3 else None
