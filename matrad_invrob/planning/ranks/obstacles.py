"""Why a bound was missed: what stands in its way, and whether that is proved."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from matrad_invrob.errors import SolverError
from matrad_invrob.goals.goal import Bound
from matrad_invrob.goals.measures import Overdose, Underdose
from matrad_invrob.monitor import stage
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.ranks.keeping import in_the_way
from matrad_invrob.planning.ranks.trials import Near, Numbered, Push, Trials
from matrad_invrob.planning.settlement import Obstacle
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import Ranked
from matrad_invrob.solvers.working_set.results import SIGN_SHARE

_EFFORT = 4e11  # flops for a proof, which is some seconds
_ALIKE = "upper", "nominal", "mode", "quantity"


def obstacle(
    trials: Trials, held: Numbered, number: int | None, push: Push, level: float
) -> Obstacle:
    """What a push that failed says of a criterion or, with no ``number``, of a level."""
    criteria = trials.problem.criteria
    every = held if number is None else {**held, number: criteria[number]}

    def listed(numbers: Iterable[int]) -> str:
        return "; ".join(
            every[k].label + " (as near as it came)" * (every[k].dose != criteria[k].dose)
            for k in numbers
        )

    where = f" at r = {level:.3g}" if level and number is not None else ""
    others = listed(in_the_way(push, number))
    words = f"In its way{where}: {others}." if others else f"The beams cannot give it{where}."
    if is_proved := is_impossible(trials, every, push, level):
        words += " Proved: no plan meets it beside the criteria that come before it."
    else:
        words += " Not found, and not proved impossible."
    return Obstacle(words, is_proved)


def is_impossible(trials: Trials, every: Numbered, push: Push, level: float) -> bool:
    """Whether it is proved that no plan keeps ``every`` bound, given a push for some of them."""
    if any(map(trials.problem.tangents.covers, every.values())):
        return False
    if trials.under(every, level).has_convex_bounds:
        return push.is_proved
    involved = in_the_way(push, share=0.0)
    # A bound on each voxel limits what those of a dose-volume goal can miss it by.
    bounds = {k: b for k, b in every.items() if k in involved or b.measure.is_voxelwise}
    relaxed = relaxation(ConvexProblem(trials.under(bounds, level)))
    bounds = dict(enumerate(relaxed.bounds))
    program = trials.program(Near.of(bounds, ConvexProblem(relaxed)), bounds)
    with stage("looking for a proof that no plan exists"), suppress(SolverError):
        if program.violation(Products(push.x), level) > 0:
            loosest = trials.solver.trying(_EFFORT).loosen(
                program, level, [(push.x, level)], SIGN_SHARE
            )
            return loosest.cut.own[1] > program.tolerance
    return False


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
