"""Re-optimising a plan: at its level, with no objective worse."""

from contextlib import suppress

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InfeasibleError, SolverError
from matrad_invrob.pareto.optimality import reoptimize
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.voxel_search import VoxelSearch
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver

_GY_ROUNDING = 1e-5
_ACCURACY = Accuracy(1e-3)  # of the objectives' ranges


def convex_at(problem: Problem, w: Vector, level: float) -> tuple[ConvexProblem, float]:
    """The convex problem at a plan, and the level that the plan holds at there."""
    products = Products(w)
    for fitted in (level, 0.0):  # stand-ins that serve a range of levels may touch at none
        convex = ConvexProblem.at(problem, products, fitted)
        held = level if problem.has_convex_bounds else convex.level_of(products, level)
        if held is not None:
            return convex, held
    raise SolverError("the plan keeps a non-convex goal with no room to solve from.")


def improved(problem: Problem, w: Vector, level: float, scales: Vector, solver: Solver) -> Vector:
    """Weights that are no worse in any objective. Dose-volume goals choose their voxels anew."""
    start, written = Products(w), problem.program
    limits, convex = written.values(start, level), convex_at(problem, w, level)[0]
    found = [w, reoptimize(convex.rivals_of(start, level), w, level, scales, solver)]
    if convex.selection:
        with suppress(InfeasibleError, SolverError):
            found += _on_other_voxels(problem, found[-1], level, scales, solver)
    each = ((own, written.values(Products(own), level)) for own in reversed(found))
    # A plan may be no worse in its stand-ins alone.
    kept = [(own, values) for own, values in each if np.all(values <= limits + _GY_ROUNDING)]
    return min(kept, key=lambda own: float(np.sum(own[1] / scales)))[0]


def _on_other_voxels(
    problem: Problem, w: Vector, level: float, scales: Vector, solver: Solver
) -> list[Vector]:
    """The best plan that is no worse than this one on the voxels of a new search, if any."""
    objectives = [options[0] for options in problem.priced_objectives]
    search = VoxelSearch(problem, objectives, solver, level, level)
    search.find([(w, level)])
    best = search.again()
    if search.stop:
        raise search.stop
    rivals, start = best.form.rivals_of(Products(w), level), Products(w)
    program = rivals.bounded(rivals.values(start, level))
    solution = solver.solve(program, 1 / scales, level, _ACCURACY, [(best.x, level)])
    return [] if solution is None else [solution.x]
