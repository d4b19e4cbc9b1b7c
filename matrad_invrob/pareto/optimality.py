"""The paper's last steps: is a point optimal, and if not, which one is at least as good?"""

import contextlib
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.errors import SolverError, warn
from matrad_invrob.program.checks import number_of, vector_of
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Stored
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.working_set.results import Accuracy, Solution
from matrad_invrob.solvers.working_set.solver import Solver

_NEGLIGIBLE = 1e-5  # of the objectives' magnitude
_SAME_POINT = 1e-3  # of the variables' typical size
_SAME_LEVEL = 2e-5  # levels are rounded to five decimals
_NEXT_LEVEL = 1e-3  # the least gain in r that is searched for
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Verdict:
    """What is proved of a point.

    No point of its level, or of a higher one, is better by more than ``epsilon`` in every
    objective at once: it is weakly epsilon-efficient. ``efficient`` says that no point is as good
    in all objectives and r, and better in one, up to rounding; False means only that this is not
    proved. ``reason`` says why, in words.
    """

    efficient: bool
    epsilon: float
    reason: str


def dominates(
    first: ArrayLike, second: ArrayLike, *, strictly: bool = False, epsilon: float = 0.0
) -> bool:
    """Whether ``first <= second - epsilon`` in all objectives, which are minimised, and ``<`` in
    one or, if ``strictly``, in all. What nothing dominates strictly is weakly efficient."""
    ours = vector_of(first, "the first point")
    theirs = vector_of(second, "the second point", len(ours)) - number_of(epsilon, "epsilon")
    better = ours < theirs
    return bool(better.all() if strictly else better.any() and np.all(ours <= theirs))


class Candidate:
    """A point that holds at a level, against the other points of that level's LP.

    A ``shift`` is taken off its objectives first, which gives the epsilon form of each test.
    """

    def __init__(self, program: Program, x: Vector, level: float, solver: Solver) -> None:
        self.program, self.x, self.level, self.solver = program, x, level, solver
        self.values = program.values(Products(x), level)
        typical = Products(program.typical)
        size = max(term.magnitude(typical) for terms in program.objectives for term in terms)
        self.negligible = _NEGLIGIBLE * max(float(np.abs(self.values).max()), 0.1 * size)

    def solve(self, program: Program, weights: Vector, accuracy: Accuracy) -> Solution | None:
        """A weighted sum at the point's level, started from the point."""
        return self.solver.solve(program, weights, self.level, accuracy, [(self.x, self.level)])

    def _margin(self, shift: Vector | float) -> tuple[float, Vector]:
        """The most by which a point is better in all objectives, and the weights that prove it."""
        program = self.program.towards(self.values - shift, np.ones(len(self.values)))
        accuracy = Accuracy(self.negligible / 10, 0.002, last_resort=np.inf)  # any bound is one
        nearest = self.solve(program, np.ones(1), accuracy)
        if nearest is None:
            raise SolverError(f"the point does not hold at r = {self.level:g}.")
        owners = [number for _, number in self.program.functions() if number is not None]
        weights = np.zeros(len(self.values))
        for term, number in zip(program.objectives[0], owners, strict=True):
            weights[number] += sum(part.total for part in nearest.multipliers if part.term is term)
        return -nearest.cut.own[1], weights

    def epsilon(self, steps: Vector) -> float:
        """A proved, nearly least e such that no point is better by ``e * steps`` everywhere."""
        if np.ptp(steps) == 0:
            return max(0.0, self._margin(0.0)[0] / float(steps[0]))
        # One LP in the direction of the steps would be as badly scaled as they are. The margin
        # is concave in e, so each of Newton's iterates is a bound.
        epsilon, best = 0.0, np.inf
        for _ in range(_NEWTON_STEPS):
            margin, weights = self._margin(epsilon * steps)
            epsilon = max(0.0, epsilon + margin / float(weights @ steps))
            if epsilon == 0 or epsilon > 0.99 * best:
                break
            best = epsilon
        return min(best, epsilon)

    def is_weakly_efficient(self, shift: Vector | float = 0.0) -> bool:
        """Whether no point is better in all objectives."""
        return self._margin(shift)[0] <= self.negligible

    def is_efficient(self, shift: Vector | float = 0.0) -> bool:
        """Whether no objective can improve with none getting worse."""
        values, accuracy = self.values - shift, Accuracy(self.negligible / 2, 0.0)
        best = self.solve(self.program.bounded(values), np.ones(len(values)), accuracy)
        gain = 0.0 if best is None else float(best.cut.own[0] @ values) - best.cut.own[1]
        return gain <= 2 * len(values) * self.negligible

    def is_alone(self, coordinates: Sparse | None = None) -> bool:
        """Whether no other point is as good. Another would differ along a random direction.

        Points count as the same where their images under ``coordinates`` are.
        """
        if coordinates is None:
            coordinates = sp.eye_array(len(self.x))
        sizes = abs(coordinates) @ np.maximum(self.program.typical, self.x)
        random = np.random.default_rng(0).normal(size=len(sizes))
        direction = (random / sizes / np.sqrt(len(sizes))) @ coordinates
        bounded = self.program.bounded(self.values)
        for row in (direction, -direction):
            # The second term stops the search once another point is found, however far they go.
            along = Term(((Stored(row[None, :]), 1.0),), np.zeros(1, int), bound=row @ self.x)
            probe = bounded.minimising(along, along.moved(0.0, 0.0).moved(1.0))
            far = self.solve(probe, np.ones(1), Accuracy(_SAME_POINT / 4))
            if far is not None and far.cut.own[1] < -_SAME_POINT:
                return False
        return True

    def is_most_robust(self) -> bool:
        """Whether no point of a noticeably higher level is as good."""
        program = self.program.towards(self.values, np.ones(len(self.values)))
        level, accuracy = min(1.0, self.level + _NEXT_LEVEL), Accuracy(self.negligible / 10, 0.1)
        nearest = self.solver.solve(program, np.ones(1), level, accuracy, [(self.x, self.level)])
        return nearest is None or nearest.cut.own[1] > 0


def check_optimality(
    program: Program,
    x: Vector,
    level: float,
    solver: Solver,
    relaxed_level: float | None = None,
    steps: Vector | None = None,
    coordinates: Sparse | None = None,
) -> Verdict:
    """Apply the paper's theorems to a point and the level that it was projected to.

    ``relaxed_level`` is its r on the relaxed front, if it came from there. ``steps`` is what an
    epsilon of 1 is in each objective, by default 1. ``coordinates`` is as in ``is_alone``.
    """
    candidate = Candidate(program, x, level, solver)
    steps = np.ones(len(candidate.values)) if steps is None else steps
    epsilon = candidate.epsilon(steps)
    reason = f"It is weakly {epsilon:.2g}-efficient at its level, and so with r as well."
    try:
        if epsilon * steps.min() <= candidate.negligible and candidate.is_efficient():
            is_efficient, words = _with_level(candidate, coordinates)
            if is_efficient:
                return Verdict(True, epsilon, words)
            reason += f" {words}"
    except SolverError:  # the points that are as good as an efficient one have no interior
        reason += " The solvers could not decide whether it is efficient."
    if level >= 1:
        reason += " At r = 1 it is also weakly efficient outright, as r cannot grow."
    elif relaxed_level is not None and relaxed_level <= 1e-9:
        reason += " At r = 0 the relaxation is exact, so the relaxed front's gap holds for it too."
    return Verdict(False, epsilon, reason)


def _with_level(candidate: Candidate, coordinates: Sparse | None) -> tuple[bool, str]:
    """Whether a point that is efficient at its level is so with r as well, and why."""
    level, start = candidate.level, "It is efficient at its level"
    highest = candidate.program.project(Products(candidate.x), level) or 0.0
    if level >= 1:
        return True, "It is efficient at r = 1, where no point can be more robust."
    if highest > level + _SAME_LEVEL:
        return False, f"{start}, but holds up to r = {highest:g}."
    if candidate.is_alone(coordinates):
        return True, "It is strictly efficient at its level, and so efficient with r as well."
    if candidate.is_most_robust():
        return True, f"{start}, and none that is as good gains {_NEXT_LEVEL} in r."
    return False, f"{start}, but one that is as good may be more robust."


def reoptimize(program: Program, x: Vector, level: float, scales: Vector, solver: Solver) -> Vector:
    """An efficient point of that level that is no worse than ``x`` in any objective."""
    start = Candidate(program, x, level, solver)
    weights = scales.min() / scales
    accuracy = Accuracy(start.negligible * max(float(weights.min()), 0.1) / 4)
    best = None
    # Asking for a hair more keeps "no worse" true although rows may be missed by the tolerance.
    # An overdose of 0 has none to give, and would take the hair from all the others.
    hair = program.tolerance * (np.abs(start.values) > 2 * program.tolerance)
    with contextlib.suppress(SolverError):
        best = start.solve(program.bounded(start.values - hair), weights, accuracy)
    # There is no such hair where x is weakly efficient, and yet some objectives may gain.
    try:
        best = best or start.solve(program.bounded(start.values), weights, accuracy)
    except SolverError as error:
        warn(f"The plan stays as it is, since {error}")
    if best is None or weights @ (start.values - best.values) <= accuracy.absolute:
        return x
    return best.x
