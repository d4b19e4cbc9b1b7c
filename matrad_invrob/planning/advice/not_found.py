"""What can be said where no plan was found for bounds that are not convex."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from matrad_invrob.errors import SolverError
from matrad_invrob.goals.goal import Bound
from matrad_invrob.goals.measures import Overdose, Underdose
from matrad_invrob.monitor import stage
from matrad_invrob.planning.advice.diagnosis import conflicting
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.statuses import GoalStatus, goal_statuses, is_met
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import Ranked
from matrad_invrob.solvers.sequential import Found
from matrad_invrob.solvers.working_set.solver import SIGN_SHARE, Solver

_ALIKE = "upper", "nominal", "mode"


def explain_not_found(attempt: Found[ConvexProblem], solver: Solver, level: float) -> str:
    """The nearest plan against each goal. The goals are impossible only if a relaxation is."""
    problem, products = attempt.form.problem, Products(attempt.x)
    statuses = goal_statuses(problem, products, level)
    where = f" at r = {level:g}" if level else ", even at r = 0"
    head = [f"a plan that keeps all bounds was not found{where}. One may exist."]
    relaxed = ConvexProblem(relaxation(attempt.form))
    with stage("looking for a proof that no plan exists"), suppress(SolverError):
        if relaxed.program.violation(products, level) > 0:
            loosest = solver.loosen(relaxed.program, level, [(attempt.x, level)], SIGN_SHARE)
            if loosest.cut.own[1] > relaxed.program.tolerance:
                head = [
                    f"the bounds are impossible to keep{where}. These conflict, even in a convex "
                    "relaxation of the goals that are not convex:",
                    *conflicting(relaxed, solver, level),
                ]
    each = zip(attempt.form.parts, statuses, strict=True)
    verdicts = [_verdict(parts, status, products, level) for parts, status in each]
    pairs = list(zip(statuses, verdicts, strict=True))
    rows = [f"  {s.label}: {s.figures[1]:.2f} {s.unit}, {verdict}" for s, verdict in pairs]
    missed = "; ".join(status.label for status, verdict in pairs if verdict != "met")
    holds = "" if attempt.level is None else f", which keeps them up to r = {attempt.level:.3g},"
    return "\n".join([*head, f"The nearest plan{holds} has:", *rows, f"In the way: {missed}."])


def _verdict(parts: list[Function], status: GoalStatus, products: Products, level: float) -> str:
    """A dose-volume figure may be met at a level, and yet be missed on the way there."""
    if not status.met[1]:
        return "missed"
    misses = (part.value(products, at) for part in parts for at in (0, level))
    return "met" if all(map(is_met, misses)) else "met, but not on one choice of voxels from r = 0"


def relaxation(convex: ConvexProblem) -> Problem:
    """A convex problem that every valid plan is valid for.

    The voxels that a dose-volume bound lets go can miss it by no more than other bounds allow, or
    than all their dose. That limits the mean miss.
    """
    problem, bounds, ranked = convex.problem, [], convex.ranked
    for number, bound in enumerate(problem.bounds):
        if bound.contour or bound in convex.linearised_bounds:  # leaving it out relaxes too
            continue
        if number not in ranked:
            bounds.append(bound)
            continue
        term, sign = ranked[number], 1 if bound.upper else -1
        assert isinstance(term.reduction, Ranked)
        furthest = np.sort(_furthest(problem, bound) - sign * bound.dose)[term.reduction.needed :]
        if np.isfinite(most := np.maximum(furthest, 0).sum() / len(term)) and not term.rivals:
            measure = (Overdose if bound.upper else Underdose)(bound.dose)
            bounds.append(
                replace(bound, measure=measure, upper=True, dose=most, delta=0.0, dose_volume=None)
            )
    return replace(problem, bounds=tuple(bounds), axes=())


def _furthest(problem: Problem, bound: Bound) -> np.ndarray:
    """How far each voxel's dose, negated for a lower bound, can go under the bound's errors."""
    each = np.full(problem.model.grid.size, np.inf if bound.upper else 0.0)
    errors = problem.protocol.uncertainty.relative_for
    for other in () if problem.moves else problem.bounds:  # else they hold on other voxels
        is_alike = all(getattr(other, key) == getattr(bound, key) for key in _ALIKE)
        covers = errors(other.structure) >= errors(bound.structure)
        if other.measure.is_voxelwise and is_alike and covers:
            voxels = problem.regions.of(other)
            each[voxels] = np.minimum(each[voxels], other.limit + 2 * problem.program.tolerance)
    return each[problem.regions.of(bound)]
