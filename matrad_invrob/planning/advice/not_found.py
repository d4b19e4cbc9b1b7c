"""What can be said where no plan was found for dose-volume bounds."""

import copy
from dataclasses import replace

import numpy as np

from matrad_invrob.goals.goal import Bound
from matrad_invrob.goals.measures import Overdose, Underdose
from matrad_invrob.monitor import stage
from matrad_invrob.planning.advice.diagnosis import conflicting
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.statuses import GoalStatus, goal_statuses, is_met
from matrad_invrob.planning.voxel_search import Attempt
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import Ranked
from matrad_invrob.solvers.working_set.solver import SIGN_SHARE, Solver


def explain_not_found(attempt: Attempt, solver: Solver, level: float) -> str:
    """The nearest plan against each goal. The goals are impossible only if a relaxation is."""
    problem, products = attempt.problem.as_written, Products(attempt.x)
    statuses = goal_statuses(problem, products, level)
    where = f" at r = {level:g}" if level else ", even at r = 0"
    head = [f"a plan that keeps all bounds was not found{where}. One may exist."]
    relaxed = relaxation(problem)
    with stage("looking for a proof that no plan exists"):
        if relaxed.has_convex_bounds and relaxed.program.violation(products, level) > 0:
            loosest = solver.loosen(relaxed.program, level, [(attempt.x, level)], SIGN_SHARE)
            if loosest.cut.own[1] > relaxed.program.tolerance:
                head = [
                    f"the bounds are impossible to keep{where}. These conflict, even in a convex "
                    "relaxation of the dose-volume goals:",
                    *conflicting(relaxed, solver, level),
                ]
    verdicts = [_verdict(attempt, number, s, products, level) for number, s in enumerate(statuses)]
    pairs = list(zip(statuses, verdicts, strict=True))
    rows = [f"  {s.label}: {s.figures[1]:.2f} {s.unit}, {verdict}" for s, verdict in pairs]
    missed = "; ".join(status.label for status, verdict in pairs if verdict != "met")
    holds = "" if attempt.level is None else f", which keeps them up to r = {attempt.level:.3g},"
    return "\n".join([*head, f"The nearest plan{holds} has:", *rows, f"In the way: {missed}."])


def _verdict(
    attempt: Attempt, number: int, status: GoalStatus, products: Products, level: float
) -> str:
    """A dose-volume figure may be met at a level, and yet be missed on the way there."""
    if not status.met[1]:
        return "missed"
    misses = (
        part.value(products, at) for part in attempt.problem.parts(number) for at in (0, level)
    )
    return "met" if all(map(is_met, misses)) else "met, but not on one choice of voxels from r = 0"


def relaxation(problem: Problem) -> Problem:
    """A convex problem that every valid plan is valid for.

    The voxels that a dose-volume bound lets go can miss it by no more than other bounds allow, or
    than all their dose. That limits the mean miss.
    """
    bounds, ranked = [], problem.ranked
    for number, bound in enumerate(problem.bounds):
        if number not in ranked:
            bounds.append(bound)
            continue
        if bound.contour:  # leaving it out is a relaxation too
            continue
        term, sign = ranked[number], 1 if bound.upper else -1
        assert isinstance(term.reduction, Ranked)
        furthest = np.sort(_furthest(problem, bound) - sign * bound.dose)[term.reduction.needed :]
        if np.isfinite(most := np.maximum(furthest, 0).sum() / len(term)) and not term.rivals:
            measure = (Overdose if bound.upper else Underdose)(bound.dose)
            bounds.append(
                replace(bound, measure=measure, upper=True, dose=most, delta=0.0, dose_volume=None)
            )
    relaxed = copy.copy(problem)
    relaxed.bounds, relaxed.axes = tuple(bounds), ()
    for name in ("bound_functions", "separate_program", "program", "_weights", "_axis_functions"):
        vars(relaxed).pop(name, None)
    vars(relaxed)["is_penalised"] = False
    return relaxed


def _furthest(problem: Problem, bound: Bound) -> np.ndarray:
    """How far each voxel's dose, negated for a lower bound, can go under the bound's errors."""
    each = np.full(problem.model.grid.size, np.inf if bound.upper else 0.0)
    errors = problem.protocol.uncertainty.relative_for
    for other in () if problem.moves else problem.bounds:  # else they hold on other voxels
        is_alike = (other.upper, other.nominal, other.mode) == (
            bound.upper,
            bound.nominal,
            bound.mode,
        )
        covers = errors(other.structure) >= errors(bound.structure)
        if other.measure.is_voxelwise and is_alike and covers:
            voxels = problem.goal_voxels(other)
            each[voxels] = np.minimum(each[voxels], other.limit + 2 * problem.program.tolerance)
    return each[problem.goal_voxels(bound)]
