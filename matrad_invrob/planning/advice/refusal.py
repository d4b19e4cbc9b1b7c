"""The error for hard bounds that conflict: what to loosen, and the plan that keeps the rest."""

import math
from contextlib import suppress

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InfeasibleError, SolverError
from matrad_invrob.monitor import stage
from matrad_invrob.planning.advice.diagnosis import explain_infeasible
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.ranks.keeping import Kept, in_the_way, keep_most
from matrad_invrob.planning.ranks.obstacles import is_impossible
from matrad_invrob.planning.ranks.trials import Numbered, Trials
from matrad_invrob.planning.ranks.witness import witness
from matrad_invrob.planning.statuses import goal_statuses
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver

_EXACT = 0.01  # of a loosening that is stated


def most_of(trials: Trials, x: Vector, level: float) -> Kept:
    """A plan near ``x`` that keeps all the problem's bounds, or gives up few of them."""
    bounds = dict(enumerate(trials.problem.bounds))
    with stage("looking for the fewest bounds to loosen"):
        x = witness(trials, {}, bounds, trials.problem.sheet_sum.thrift, x, level)
        return keep_most(trials, {}, bounds, x, level)


def convex_refusal(problem: Problem, solver: Solver, level: float = 0.0) -> InfeasibleError:
    """The error for convex bounds of which it is proved that no plan keeps them."""
    trials, words = (
        Trials(problem, solver),
        explain_infeasible(ConvexProblem(problem), solver, level),
    )
    with suppress(SolverError):
        if (kept := most_of(trials, trials.free.typical, level)).failed:
            return _with_way_out(words, trials, dict(enumerate(problem.bounds)), kept, level)
    return InfeasibleError(words)


def refusal(trials: Trials, bounds: Numbered, kept: Kept, level: float) -> InfeasibleError:
    """The error for bounds of which a plan keeps only some."""
    problem, where = (
        trials.under(bounds, level),
        f" at r = {level:g}" if level else ", even at r = 0",
    )
    words = f"a plan that keeps all bounds was not found{where}. One may exist."
    if problem.has_convex_bounds and any(push.is_proved for push in kept.failed.values()):
        words = explain_infeasible(ConvexProblem(problem), trials.solver, level)
        return _with_way_out(words, trials, bounds, kept, level)
    for number, push in kept.failed.items():
        if is_impossible(trials, bounds, push, level):
            named = (bounds[k] for k in sorted({number, *in_the_way(push, number)}))
            lines = "".join(f"\n  {bound.label} ({bound.place})" for bound in named)
            words = (
                f"the bounds are impossible to keep{where}, even in a convex relaxation of the "
                f"goals that are not convex. Most of the conflict is between:{lines}"
            )
            break
    return _with_way_out(words, trials, bounds, kept, level)


def _with_way_out(
    words: str, trials: Trials, bounds: Numbered, kept: Kept, level: float
) -> InfeasibleError:
    held = {number: bound for number, bound in bounds.items() if number not in kept.failed}
    failed = {number: bounds[number] for number in sorted(kept.failed)}
    x = kept.x
    with stage("finding the nearest plan"), suppress(SolverError):
        priced = [({number: bound}, 1.0) for number, bound in failed.items()]
        nearest = trials.least(held, priced, None, x, level, Accuracy(trials.room / 10, _EXACT))
        x = x if nearest is None else nearest.x
    goals = goal_statuses(trials.under(bounds, level), Products(x), level)
    statuses, misses = dict(zip(bounds, goals, strict=True)), trials.misses(failed, x, level)
    rows = [
        f"  {bound.label} ({bound.place}) has {statuses[k].figures[1]:.2f} {statuses[k].unit}: "
        f"loosen its dose by {math.ceil(max(misses[k], 1e-9) * 100) / 100:g} {bound.unit}".rstrip()
        for k, bound in failed.items()
    ]
    these = "that bound" if len(failed) == 1 else "those bounds"
    others = {0: "", 1: " keeps the other bound, and"}.get(
        len(held), f" keeps the other {len(held)} bounds, and"
    )
    lines = [
        words,
        f"In the way: {'; '.join(bound.label for bound in failed.values())}.",
        f"The nearest plan{others} misses:",
        *rows,
        f"That is enough. Or give {these} a rank, and the plan comes as near as it can.",
    ]
    error = InfeasibleError("\n".join(lines))
    error.goals = tuple(goals)
    return error
