"""Robustness as a criterion: the highest level at which the bounds that are held still hold."""

from matrad_invrob.arrays import Vector
from matrad_invrob.monitor import stage
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import NoFeasibleLevelError, bracket
from matrad_invrob.planning.problem import TOLERANCE_GY
from matrad_invrob.planning.ranks.obstacles import obstacle
from matrad_invrob.planning.ranks.trials import Numbered, Trials
from matrad_invrob.planning.settlement import Obstacle

_TOLERANCE = 0.04  # as a front's
_CHOICES = 2  # of voxels: at the plan in hand, and at the one that it leads to


def highest_level(
    trials: Trials, held: Numbered, x: Vector, wanted: float
) -> tuple[Vector, float, Obstacle | None]:
    """From a plan that keeps them with no error: a plan, its level, and why that is not higher."""
    if max(trials.misses(held, x, wanted).values(), default=0.0) <= TOLERANCE_GY:
        return x, wanted, None
    certain = {number: bound for number, bound in held.items() if bound.nominal}
    uncertain = {number: bound for number, bound in held.items() if not bound.nominal}
    with stage(f"trying r = {wanted:g}"):
        push = trials.push(certain, uncertain, x, wanted)
    if push.is_met:
        return push.x, wanted, None
    level, limits = 0.0, {-1 - k: limit for k, limit in enumerate(trials.problem.limits)}
    # What cannot be had in full comes after the shape, so its limits hold as far as they do now.
    shaped = {
        **held,
        **{
            k: limits[k].loosened(max(miss, 0.0))
            for k, miss in trials.misses(limits, x, 0.0).items()
        },
    }
    for _ in range(1 if trials.under(held, wanted).has_convex_bounds else _CHOICES):
        program = trials.program(trials.near(shaped, x, level or wanted), shaped)
        archive = Archive(program.steepest_ratio, top=level, ceiling=wanted)
        search = Search(program, archive, _TOLERANCE, trials.solver, hints=[(x, level)])
        try:
            bracket(search)
        except NoFeasibleLevelError:
            break
        x, level = search.spare or (x, level)
    return x, level, None if level == wanted else obstacle(trials, held, None, push, wanted)
