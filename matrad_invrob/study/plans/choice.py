"""Choosing the voxels for a problem's dose-volume bounds, with its own objectives in mind."""

from collections.abc import Callable, Sequence

from matrad_invrob.errors import InfeasibleError
from matrad_invrob.planning.advice.not_found import explain_not_found
from matrad_invrob.planning.penalty import Penalty
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.voxel_search import VoxelSearch
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.solvers.working_set.solver import Solver


def choose(
    problem: Problem,
    solver: Solver,
    level: float,
    least: float,
    hints: Sequence[Hint] = (),
    objectives: Callable[[Products], Sequence[Function]] | None = None,
) -> VoxelSearch:
    """The finished search for a plan at ``level``. One that holds at ``least`` must be found."""

    def own(products: Products) -> list[Function]:
        if problem.is_penalised:
            return [Penalty(problem, LinearisationPoint(products, level), True).function]
        return [options[0] for options in problem.program.objectives]

    chooser = VoxelSearch(problem, solver, level, least, objectives or own)
    if chooser.run(hints).merit < least:
        raise InfeasibleError(explain_not_found(chooser.best, Solver(solver.backend), least))
    return chooser
