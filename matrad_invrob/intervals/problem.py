"""A multi-objective LP with interval data, and each step of the paper on it."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InfeasibleError, InputError
from matrad_invrob.intervals.results import (
    LARGEST_MISS,
    IntervalFront,
    LevelLP,
    RelaxedSolution,
    Solution,
    limits_of,
    solution_of,
)
from matrad_invrob.pareto.optimality import Candidate, Verdict, check_optimality, reoptimize
from matrad_invrob.pareto.search.methods import SMALLEST_TOLERANCE, Options, trace_front
from matrad_invrob.program.checks import array_of, choice_of, number_of, vector_of
from matrad_invrob.program.intervals import Interval, system_of
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.program.split import Split
from matrad_invrob.relaxation.decomposed import Relaxation
from matrad_invrob.relaxation.lifting import interval_qcqp
from matrad_invrob.relaxation.literal import QCQP, solvers_for
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver

_ACCURACY = 2e-7  # of the objectives' size
_LOOSEST_LITERAL = 1e4  # a bound over its variable's size, beyond which SDP solvers lose the rows


class IntervalProblem:
    """Minimise ``(G x, -r)`` with ``A x <= b`` for all (A, b) in W(r) and ``lower <= x <= upper``.

    G is objectives x variables. A (rows x variables) and b are each an ``Interval``, or a plain
    array if certain. The bounds are numbers or vectors, and may be infinite. ``solver`` solves
    the LPs: "interior", "highs", "clarabel" or "mosek".
    """

    def __init__(
        self,
        G: Any,
        A: Any,
        b: Any,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        *,
        solver: str = "interior",
    ) -> None:
        self._A, self._b = system_of(A, b)
        count, G = self._A.shape[1], array_of(G, "G")
        G = np.atleast_2d(G.toarray() if sp.issparse(G) else G)
        if G.shape[1] != count or not G.size:
            raise InputError(
                f"G must have a row for each objective and, like A, a column for each variable. "
                f"G has shape {G.shape} and A {self._A.shape}."
            )
        self._lower = lower = vector_of(lower, "lower", count, infinite=True)
        self._upper = upper = vector_of(upper, "upper", count, infinite=True)
        for j in np.flatnonzero((lower > upper) | np.isposinf(lower) | np.isneginf(upper)):
            raise InputError(f"no x[{j}] lies from lower = {lower[j]:g} to upper = {upper[j]:g}.")
        self._solver = Solver(backend_named(str(solver)))
        self._split = Split(G, self._A, self._b, lower, upper)
        self._program = self._split.program

    def __repr__(self) -> str:
        objectives, (rows, count) = len(self._split.units), self._A.shape
        return f"<IntervalProblem: {objectives} objectives, {rows} rows, {count} variables>"

    # The forms of the problem.

    def uncertainty_set(self, r: float) -> tuple[Interval, Interval]:
        """W(r): the A and the b that a solution of level r must hold for."""
        return self._A.at(r), self._b.at(r)

    def lp(self, r: float) -> LevelLP:
        """The multi-objective LP of robustness level r."""
        split, level = self._split, number_of(r, "r", 1.0)
        rows, right = split.centre + level * split.offset, self._b.at(level).lower
        bounds = split.lower.copy(), split.upper.copy()
        return LevelLP(split.costs.copy(), rows, right, *bounds, split.join.copy())

    def qcqp(self, weights: ArrayLike) -> QCQP:
        """The QCQP in (x+, x-, r) that minimises ``weights @ (G x, -r)``."""
        return self._qcqp(self._weights(weights, with_r=True), linear_cut=False)

    def _qcqp(self, weights: Vector, linear_cut: bool) -> QCQP:
        return interval_qcqp(self._split, self._b, self._lower, self._upper, weights, linear_cut)

    def project(self, x: ArrayLike) -> float | None:
        """The largest r at which x holds, rounded down to five decimals; None if not even 0."""
        point = self._point(x)
        return None if point is None else self._program.project(Products(point))

    def _point(self, x: ArrayLike) -> Vector | None:
        point, program = self._split.inside(vector_of(x, "x", len(self._lower))), self._program
        clipped = np.clip(point, program.lower, program.upper)
        return clipped if np.abs(point - clipped).max() <= program.tolerance else None

    # Scalarisations.

    def _weights(self, weights: ArrayLike, with_r: bool = False) -> Vector:
        name = "weights (one for each objective" + (", then one for r)" if with_r else ")")
        checked = vector_of(weights, name, len(self._split.units) + with_r)
        if checked.min() < 0 or checked.max() == 0:
            raise InputError(f"weights must be at least 0 and not all 0, got {checked.tolist()}.")
        return checked

    def weighted_sum(self, weights: ArrayLike, r: float) -> Solution:
        """Minimise ``weights @ G x`` at level r."""
        level, scaled = number_of(r, "r", 1.0), self._weights(weights) * self._split.units
        return solution_of(self._split, _minimum(self._solver, self._program, scaled, level), level)

    def epsilon_constraint(self, objective: int, limits: ArrayLike, r: float) -> Solution:
        """Minimise one objective, numbered from 0, at level r, with the others within limits."""
        level, scaled = number_of(r, "r", 1.0), limits_of(limits, self._split)
        if not isinstance(objective, int | np.integer) or not 0 <= objective < len(scaled):
            raise InputError(f"objective must be from 0 to {len(scaled) - 1}, got {objective!r}.")
        chosen = np.arange(len(scaled)) == objective
        program = self._program.bounded(np.where(chosen, np.inf, scaled))
        point = _minimum(self._solver, program, 1.0 * chosen, level)
        return solution_of(self._split, point, level)

    def most_robust(self, limits: ArrayLike = np.inf) -> Solution:
        """Maximise r with ``G x <= limits``: the epsilon-constraint method for r itself."""
        program = self._program.bounded(limits_of(limits, self._split))
        options = Options("exact", SMALLEST_TOLERANCE, self._solver.backend, top_only=True)
        top = trace_front(program, options).points[-1]
        return solution_of(self._split, top.x, top.level)

    # The relaxation.

    def _diagonal(self) -> Vector:
        for j in np.flatnonzero(np.isinf(self._lower) | np.isinf(self._upper)):
            raise InputError(
                f"the relaxation needs finite bounds on every variable, and x[{j}] lacks one. "
                'Give them, or use method "exact".'
            )
        return self._split.magnitude / self._split.scale

    def relax(
        self,
        weights: ArrayLike,
        form: str = "decomposed",
        *,
        linear_cut: bool = False,
        solver: str | None = None,
    ) -> RelaxedSolution:
        """Minimise ``weights @ (G x, -r)`` over the paper's SDP, and project the optimum.

        Both forms, "decomposed" and "literal", have the same value. ``linear_cut`` tightens it
        beyond the paper. ``solver`` is an LP solver for the first form, by default the problem's,
        and as in ``QCQP.relax`` for the second.
        """
        split, checked = self._split, self._weights(weights, with_r=True)
        diagonal, scale = self._diagonal(), np.r_[1.0, split.scale, 1.0]
        if literal := choice_of(form, "form", ("decomposed", "literal")) == "literal":
            solvers_for(len(scale), 2 * (split.centre.nnz + split.offset.nnz), solver)
            if diagonal.max() > _LOOSEST_LITERAL:
                raise InputError(
                    f"the literal SDP scales x by its bounds, and some are {diagonal.max():.0e} "
                    'times what the rows suggest. Tighten them, or use form = "decomposed".'
                )
            found = self._qcqp(checked, linear_cut).relax(solver)
            x, level = split.join @ found.x[:-1], float(np.clip(found.x[-1], 0.0, 1.0))
        else:
            relaxation = Relaxation(self._program, diagonal, linear_cut)
            chosen = self._solver if solver is None else Solver(backend_named(str(solver)))
            lifted = _minimum(chosen, relaxation.program, checked * np.r_[split.units, 1.0], 0.0)
            x, level = split.outside(lifted[: len(diagonal)]), float(lifted[-1])
        point = split.inside(x)
        lossless = self._program.violation(Products(point), level) <= 3 * self._program.tolerance

        def complete() -> Matrix:
            if literal:
                return found.Z
            z = np.r_[1.0, point, level]
            scaled = np.outer(z, z) if lossless else relaxation.complete(lifted)
            return scaled * np.outer(scale, scale)

        best = solution_of(split, point, level * lossless)
        value = float(checked @ np.r_[best.objectives, -level])
        parts = best.x, best.r, best.objectives, level
        return RelaxedSolution(*parts, value, complete, split.magnitude)

    # Fronts.

    def front(
        self,
        method: str = "exact",
        tolerance: float = 0.04,
        *,
        linear_cut: bool = False,
        time_limit: float | None = None,
    ) -> IntervalFront:
        """The Pareto front of G x and r, by "exact", "levels" or "sdp".

        ``tolerance`` is the gap to prove, as a share of each objective's range. After
        ``time_limit`` seconds, or Ctrl-C, the front so far is returned with its gap.
        """
        seconds = None if time_limit is None else number_of(time_limit, "the time limit")
        gap = number_of(tolerance, "the tolerance", 1.0)
        options = Options(method, gap, self._solver.backend, seconds, linear_cut=linear_cut)
        diagonal = self._diagonal() if method == "sdp" else None
        return IntervalFront(self._split, trace_front(self._program, options, diagonal=diagonal))

    # Optimality.

    def _valid(self, x: ArrayLike | Solution, r: float | None) -> tuple[Program, Vector, float]:
        """A program that admits the point, the point, and its level."""
        if isinstance(x, Solution):
            return self._valid(x.x, x.r if r is None else r)
        level, program = 0.0 if r is None else number_of(r, "r", 1.0), self._program
        point = self._point(x)
        missed = np.inf if point is None else program.violation(Products(point), level)
        if point is None or missed > 2 * LARGEST_MISS:
            reach = self.project(x)
            found = "it holds at no level" if reach is None else f"it holds up to r = {reach:g}"
            raise InputError(f"x is not feasible at r = {level:g}; {found}.")
        # Other points must be allowed the rounding that this one is, or there might be none.
        loosened = tuple(term.moved(max(missed, 0.0)) for term in program.constraints)
        program = replace(program, constraints=loosened) if missed > program.tolerance else program
        return program, point, (program.project(Products(point)) or 0.0) if r is None else level

    def is_efficient(
        self,
        x: ArrayLike | Solution,
        r: float | None = None,
        kind: str = "pareto",
        epsilon: float = 0.0,
    ) -> bool:
        """Whether x is efficient for the LP of level r, by default the largest that it holds at.

        With f = G x - epsilon, no feasible y may have: for "weak", G y < f in all objectives; for
        "pareto", G y <= f with G y != f; for "strict", G y <= f with y != x.
        """
        kind = choice_of(kind, "kind", ("weak", "pareto", "strict"))
        shift = number_of(epsilon, "epsilon") / self._split.units
        if kind == "strict" and epsilon:
            raise InputError('epsilon belongs to the kinds "weak" and "pareto".')
        candidate = Candidate(*self._valid(x, r), self._solver)
        if kind == "weak":
            return candidate.is_weakly_efficient(shift)
        efficient = candidate.is_efficient(shift)
        return efficient and (kind == "pareto" or candidate.is_alone(self._split.to_x))

    def check(self, x: ArrayLike | Solution, r: float | None = None) -> Verdict:
        """What the paper's theorems prove of (x, r) for the QCQP; epsilon is in units of G x."""
        r_relaxed = x.r_relaxed if isinstance(x, Solution) else None
        steps, coordinates = 1 / self._split.units, self._split.to_x
        return check_optimality(*self._valid(x, r), self._solver, r_relaxed, steps, coordinates)

    def reoptimize(self, x: ArrayLike | Solution, r: float | None = None) -> Solution:
        """An efficient solution of level r that is no worse than x in any objective."""
        program, point, level = self._valid(x, r)
        better = reoptimize(program, point, level, np.ones(len(self._split.units)), self._solver)
        return solution_of(self._split, better, level)


def _minimum(solver: Solver, program: Program, weights: Vector, level: float) -> Vector:
    weights = weights / weights.sum()
    best = solver.solve(program, weights, level, Accuracy(_ACCURACY / 10, _ACCURACY * weights))
    if best is None:
        advice = " most_robust() finds the largest level that can be had." if level else ""
        raise InfeasibleError(f"no x keeps all constraints at r = {level:g}.{advice}")
    return best.x
