"""Clarabel and MOSEK as back ends, through CVXPY. Curved rows become cones."""

import contextlib
import io
import itertools
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Matrix, Sparse, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import Conic, Smooth
from matrad_invrob.solvers.backend import (
    STALLED,
    Answer,
    Backend,
    CurvedAnswer,
    CurvedRows,
    SmallProgram,
    Status,
    Task,
)
from matrad_invrob.solvers.external.scaling import Scaled

_FINER = 1e-4  # than the accuracy, since a proof magnifies what the duals miss
_TOLERANCES = 1e-13, 1e-8  # about what rounding allows, and Clarabel's default
_AROUND = (0.9, 1.0, 1.1)  # times a point: the voxels that count at any of these enter a cone


class _Cone(NamedTuple):
    """The rows of a smooth term that take part."""

    positions: Indices
    sides: list[tuple[Sparse, float]]  # over all columns of x, each with its offset
    reduction: Conic
    row: int
    weight: float


class Clarabel(Backend):
    """A cone solver. Only the voxels that have come to count enter, which is a relaxation."""

    name = "clarabel"

    def __init__(self) -> None:
        self._positions: dict[int, Indices] = defaultdict(lambda: np.zeros(0, int))

    @classmethod
    def takes(cls, program: Program) -> bool:
        return all(isinstance(t.reduction, Conic) for t in program.terms() if t.is_curved)

    def solve(self, lp: SmallProgram, task: Task) -> Answer:
        scaled, curved, deadline = Scaled(lp), lp.curved, time.monotonic() + task.seconds
        bare, point = curved and replace(curved, terms=()), lp.guess
        while True:
            cones = self._cones(curved, point) if curved else []
            entries = sum(rows.nnz for cone in cones for rows, _ in cone.sides)
            seconds = max(deadline - time.monotonic(), 1e-9)
            given = (
                self.name,
                bare,
                cones,
                np.clip(_FINER * task.accuracy / scaled.unit, *_TOLERANCES),
            )
            found = scaled.solved_by(_by_cvxpy, seconds, *given, entries=entries)
            answer, duals, trouble = found or (STALLED, [], "")
            if trouble:
                warn(f"MOSEK failed, and another solver takes over where it does: {trouble}")
            if (answer := scaled.back(answer)).status is not Status.SOLVED or curved is None:
                return answer
            products = Products(curved.whole(point := answer.x))
            if not self._enter(curved, products):
                own = _curved_answer(curved, cones, [scaled.unit * y for y in duals], products)
                return replace(answer, curved=own)

    def _enter(self, curved: CurvedRows, products: Products) -> int:
        """Take in the rows that count at a point. Returns how many were new."""
        before = sum(map(len, self._positions.values()))
        for number, (term, scenario, _, _) in enumerate(curved.terms):
            assert isinstance(term.reduction, Smooth)
            counting = term.reduction.expansion(term.rows_in(products, curved.level, scenario), 1.0)
            self._positions[number] = np.union1d(self._positions[number], counting.positions)
        return sum(map(len, self._positions.values())) - before

    def _cones(self, curved: CurvedRows, point: Vector) -> list[_Cone]:
        for share in _AROUND:
            self._enter(curved, Products(share * curved.whole(point)))
        cones = []
        for number, (term, scenario, row, weight) in enumerate(curved.terms):
            index, sides = term.index[positions := self._positions[number]], []
            for side, own in zip(
                term.sides, term.combinations(curved.level, scenario), strict=True
            ):
                parts = (factor * op.rows(index) for op, factor in own)
                sides.append((sum(parts, sp.csr_array((len(index), curved.size))), side.offset))
            assert isinstance(term.reduction, Conic)
            cones.append(_Cone(positions, sides, term.reduction, row, weight))
        return cones


class Mosek(Clarabel):
    """The same programs, for a solver that needs a licence."""

    name = "mosek"


def _curved_answer(
    curved: CurvedRows, cones: list[_Cone], duals: list[Matrix], products: Products
) -> CurvedAnswer:
    costs, multipliers = np.zeros(curved.size), []
    for smooth, cone, own in zip(curved.terms, cones, duals[1:], strict=True):
        costs += sum(y @ rows for y, (rows, _) in zip(own, cone.sides, strict=True))
        total = cone.weight * duals[0][cone.row, 0]
        multipliers.append(smooth.multipliers(cone.positions, own, total))
    return CurvedAnswer(duals[0][:, 0], multipliers, costs, products)


def _cone_constraints(curved: CurvedRows, cones: list[_Cone], v: Any) -> list[list[Any]]:
    """The curved rows, and then for each cone those that hold its rows above each side."""
    import cvxpy as cp

    x, z, each = v[: len(curved.columns)], v[len(curved.columns) :], list[list[Any]]()
    plain: list[Any] = [curved.linear[k] @ z for k in range(len(curved.limits))]
    roots = [[np.sqrt(own[k]) * z[k] for k in np.flatnonzero(own)] for own in curved.squares]
    for cone in cones:
        each.append([])
        if len(cone.positions):
            rows = cp.Variable(len(cone.positions))
            sides = (matrix[:, curved.columns] @ x + offset - rows for matrix, offset in cone.sides)
            each[-1] = [side <= 0 if cone.reduction.is_monotone else side == 0 for side in sides]
            if cone.reduction.is_root:
                roots[cone.row].append(np.sqrt(cone.weight) * cone.reduction.conic(rows))
            else:
                plain[cone.row] += cone.weight * cone.reduction.conic(rows)
    for k, (own, divisor) in enumerate(zip(roots, curved.divisors, strict=True)):
        plain[k] += sum(cp.quad_over_lin(root, z[divisor] if divisor >= 0 else 1.0) for root in own)
    return [[row <= limit for row, limit in zip(plain, curved.limits, strict=True)], *each]


def _by_cvxpy(
    lp: Scaled,
    seconds: float,
    name: str,
    curved: CurvedRows | None,
    cones: list[_Cone],
    tolerance: float,
) -> tuple[Answer, list[Matrix], str]:
    """The answer, the duals of the curved rows and of each cone, and any error to tell of."""
    import cvxpy as cp

    x = cp.Variable(len(lp.cost), bounds=[lp.lower, lp.upper])
    rows = [lp.rows @ x <= lp.bounds] if len(lp.bounds) else []
    unscaled = cp.multiply(lp.columns, x)[: lp.width]
    held = _cone_constraints(curved, cones, unscaled) if curved else []
    problem = cp.Problem(cp.Minimize(lp.cost @ x), [*rows, *itertools.chain(*held)])
    limit: dict[str, Any] = {"time_limit": seconds} if seconds < np.inf else {}
    if limit and name == "mosek":
        limit = {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}
    if name == "clarabel":
        limit |= dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    try:
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # an inaccurate answer is checked like any other
            problem.solve(solver=name.upper(), **limit)
    except own_errors(name) as error:
        return STALLED, [], str(error)
    if problem.status in cp.settings.INF_OR_UNB:
        return Answer.failed(Status.INFEASIBLE), [], ""
    if x.value is None or problem.status == cp.USER_LIMIT:
        return STALLED, [], ""
    duals = np.asarray(rows[0].dual_value) if rows else np.zeros(0)
    each = [np.array([np.ravel(own.dual_value) for own in part]) for part in held]
    for k, cone in enumerate(cones, 1):
        each[k] = each[k].reshape(len(cone.sides), len(cone.positions))
    return Answer(Status.SOLVED, np.asarray(x.value), duals), each, ""


def own_errors(name: str) -> tuple[type[Exception], ...]:
    """What a solver raises past CVXPY, as MOSEK does when its licence is lost in mid-run."""
    if name != "mosek":
        return ()
    import mosek

    return (mosek.Error,)


@cache
def mosek_obstacle() -> str | None:
    """Why MOSEK cannot be used on this machine, or None if it can."""
    try:
        import mosek
    except ImportError:
        return 'MOSEK is not installed. Install the "mosek" extra of matrad-invrob'
    try:
        with contextlib.redirect_stdout(io.StringIO()), mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        return f"MOSEK finds no valid licence ({error}). Set MOSEKLM_LICENSE_FILE"
    return None


def require_mosek() -> None:
    """Refuse, with the reason, if MOSEK cannot be used."""
    if obstacle := mosek_obstacle():
        raise InputError(f"{obstacle}, or leave out the choice of solver: the default needs none.")
