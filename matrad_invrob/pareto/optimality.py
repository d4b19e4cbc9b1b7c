"""The paper's last steps: is a point optimal, and if not, which one is at least as good?"""

from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import SolverError
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Stored
from matrad_invrob.program.terms import Images, Term
from matrad_invrob.solvers.working_set import Accuracy, Solver

_NEGLIGIBLE = 1e-6  # of the objectives' magnitude
_SAME_POINT = 1e-3  # of the variables' typical size


@dataclass(frozen=True)
class Verdict:
    """What is proved of a point.

    No point of its level, or of a higher one, is better by more than ``epsilon`` in every
    objective at once: it is weakly epsilon-efficient. ``efficient`` says that no point is as good
    in all objectives and r, and better in one, up to rounding. ``reason`` says why, in words.
    """

    efficient: bool
    epsilon: float
    reason: str


def check_optimality(
    program: Program,
    x: Vector,
    level: float,
    solver: Solver,
    relaxed_level: float | None = None,
) -> Verdict:
    """Apply the paper's theorems to a point and the level that it was projected to.

    ``relaxed_level`` is its r on the relaxed front, if it came from there.
    """
    images = Images(x)
    values, hints = program.values(images, level), [(x, level)]
    negligible = _NEGLIGIBLE * max(float(np.abs(values).max()), program.tolerance)
    everywhere = program.towards(values, np.ones(len(values)))
    nearest = solver.solve(everywhere, np.ones(1), level, Accuracy(negligible / 2, 0.01), hints)
    if nearest is None:
        raise SolverError(f"the point does not hold at r = {level:g}.")
    epsilon = max(0.0, -nearest.cut.own[1])

    if epsilon <= negligible and _cannot_gain(program, x, level, solver, negligible):
        if level >= 1:
            reason = "It is efficient at r = 1, where no point can be more robust."
            return Verdict(True, epsilon, reason)
        highest = program.project(images, level) or 0.0
        if highest <= level + 1e-5 and _is_alone(program, x, level, solver):
            reason = "It is strictly efficient at its level, and so efficient with r as well."
            return Verdict(True, epsilon, reason)
    reason = f"It is weakly {epsilon:.2g}-efficient at its level, and so with r as well."
    if level >= 1:
        reason += " At r = 1 it is also weakly efficient outright, as r cannot grow."
    elif relaxed_level is not None and relaxed_level <= 1e-9:
        reason += " At r = 0 the relaxation is exact, so the relaxed front's gap holds for it too."
    return Verdict(False, epsilon, reason)


def _cannot_gain(program: Program, x: Vector, level: float, solver: Solver, small: float) -> bool:
    """Whether no objective can improve by more than a little with none getting worse."""
    values = program.values(Images(x), level)
    ones = np.ones(len(values))
    best = solver.solve(program.bounded(values), ones, level, Accuracy(small), [(x, level)])
    return best is None or values.sum() - best.cut.own[1] <= 10 * len(values) * small


def _is_alone(program: Program, x: Vector, level: float, solver: Solver) -> bool:
    """Whether no other point is as good. Another would differ along a random direction."""
    bounded = program.bounded(program.values(Images(x), level))
    direction = np.random.default_rng(0).normal(size=len(x)) / program.typical / np.sqrt(len(x))
    for row in (direction, -direction):
        probe = bounded.minimising(Term(((Stored(row[None, :]), 1.0),), np.zeros(1, int)))
        far = solver.solve(probe, np.ones(1), level, Accuracy(_SAME_POINT / 4), [(x, level)])
        if far is not None and row @ x - far.cut.own[1] > _SAME_POINT:
            return False
    return True


def reoptimize(program: Program, x: Vector, level: float, scales: Vector, solver: Solver) -> Vector:
    """An efficient point of that level that is no worse than ``x`` in any objective."""
    values = program.values(Images(x), level)
    # Asking for a hair more keeps "no worse" true although rows may be missed by the tolerance.
    bounded = program.bounded(values - program.tolerance)
    best = solver.solve(bounded, 1 / scales, level, Accuracy(2e-5), [(x, level)])
    return x if best is None else best.x
