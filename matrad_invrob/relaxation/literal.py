"""The SDP relaxation of a general QCQP, as the paper writes it, through CVXPY."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Matrix, Sparse, Vector
from matrad_invrob.errors import InfeasibleError, InputError, SolverError
from matrad_invrob.program.checks import array_of, choice_of, vector_of
from matrad_invrob.solvers.external.conic import mosek_obstacle, own_errors, require_mosek

# For each solver, the largest order of Z and the most entries in all M_i together.
_LIMITS = {"mosek": (1000, 20_000_000), "clarabel": (100, 2_000_000), "scs": (200, 2_000_000)}
_SETTINGS: dict[str, dict[str, float]] = {
    "mosek": {},
    "clarabel": {"tol_feas": 1e-9, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9},
    "scs": {"eps_abs": 1e-8, "eps_rel": 1e-8},
}
_MISS = 1e-6  # by how much the scaled Z may miss a constraint
_RANK_ONE = 1e-5


@dataclass(frozen=True, eq=False)
class SdpSolution:
    """An optimal ``Z`` in the order (1, x), its ``value``, and the ``x`` of its first row.

    If ``is_rank_one``, x is optimal for the QCQP. Otherwise the value is a lower bound.
    """

    value: float
    x: Vector
    Z: Matrix = field(repr=False)
    is_rank_one: bool


class QCQP:
    """Minimise ``x' Q_0 x + 2 q_0' x + gamma_0`` subject to the like being ``<= 0`` for i >= 1.

    The objective and each constraint are ``(Q, q, gamma)``. Q is dense, sparse or None, and need
    not be symmetric. ``magnitude`` adds ``abs(x) <= magnitude``, which may be infinite, and
    ``nonnegative`` adds ``x >= 0``.
    """

    def __init__(
        self,
        objective: tuple[Any, ArrayLike, float],
        constraints: Iterable[tuple[Any, ArrayLike, float]] = (),
        *,
        magnitude: ArrayLike = np.inf,
        nonnegative: bool = False,
    ) -> None:
        first = _homogeneous(objective, "the objective", None)
        count = first.shape[0] - 1
        others = [_homogeneous(c, f"constraint {i}", count) for i, c in enumerate(constraints, 1)]
        # Row i holds M_i, flattened.
        self._table = sp.vstack([m.reshape(1, -1) for m in (first, *others)], format="csr")
        self._magnitude = vector_of(magnitude, "magnitude", count, infinite=True)
        self._nonnegative = bool(nonnegative)
        if np.any(self._magnitude < 0):
            raise InputError("magnitude bounds abs(x), so it cannot be negative.")

    @classmethod
    def _of_table(cls, table: Sparse, magnitude: Vector) -> "QCQP":
        """The QCQP over x >= 0 whose flattened M_i are the rows of a table."""
        qcqp = cls((None, np.zeros(len(magnitude)), 0.0), magnitude=magnitude, nonnegative=True)
        qcqp._table = table
        return qcqp

    def __repr__(self) -> str:
        return f"<QCQP: {len(self._magnitude)} variables, {self._table.shape[0] - 1} constraints>"

    def matrices(self) -> list[Sparse]:
        """``M_0`` to ``M_m`` with ``M_i = [[gamma, q'], [q, Q]]``, and ``M_{m+1}`` for Z[0, 0]."""
        shape = (len(self._magnitude) + 1,) * 2
        rows = (self._table[[number]] for number in range(self._table.shape[0]))
        corner = sp.csr_array(([1.0], ([0], [0])), shape=shape)
        return [*(sp.csr_array(row.reshape(shape)) for row in rows), corner]

    def relax(self, solver: str | None = None, *, all_signs: bool = False) -> SdpSolution:
        """Minimise ``<M_0, Z>`` over semidefinite Z with ``<M_i, Z> <= 0`` and ``Z[0, 0] = 1``.

        The diagonal of Z is at most ``magnitude ** 2``. If x is nonnegative, so are the first and
        the last row of Z or, with ``all_signs``, all its entries. ``solver`` is "mosek",
        "clarabel" or "scs"; by default they are tried in that order, MOSEK only with a licence.
        """
        order = len(self._magnitude) + 1
        solvers = solvers_for(order, self._table.nnz, solver)
        bounded = np.isfinite(self._magnitude) & (self._magnitude > 0)
        scale = np.r_[1.0, np.where(bounded, self._magnitude, 1.0)]
        table = self._table @ sp.diags_array(np.outer(scale, scale).ravel())
        sizes = abs(table).max(axis=1).toarray().ravel()
        table = sp.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ table
        signed = np.zeros((order, order), bool)
        signed[slice(None) if all_signs else [0, -1]] = self._nonnegative
        diagonal = np.r_[np.inf, self._magnitude] / scale
        scaled = _solve(sp.csr_array(table), diagonal**2, np.triu(signed | signed.T, 1), solvers)
        Z = scaled * np.outer(scale, scale)
        value = float((self._table[[0]] @ Z.ravel())[0])
        return SdpSolution(value, Z[0, 1:].copy(), Z, is_rank_one(scaled))


def is_rank_one(Z: Matrix) -> bool:
    """Whether a Z with ``Z[0, 0] = 1`` and variables of like size is ``z z'``, up to rounding."""
    return bool(np.abs(Z - np.outer(Z[0], Z[0])).max() <= _RANK_ONE * np.abs(Z).max())


def solvers_for(order: int, entries: int, solver: str | None) -> list[str]:
    """The solvers to try on a Z of that order. Too large a problem is refused."""
    if solver is None:
        names = [name for name in _LIMITS if name != "mosek" or mosek_obstacle() is None]
    else:
        names = [choice_of(solver, "SDP solver", _LIMITS)]
        if names == ["mosek"]:
            require_mosek()
    able = [name for name in names if order <= _LIMITS[name][0] and entries <= _LIMITS[name][1]]
    if not able:
        most_order, most_entries = max(_LIMITS[name] for name in names)
        raise InputError(
            f"the literal SDP is too large: Z has order {order} and the M_i have {entries:,} "
            f"entries, where {most_order} and {most_entries:,} are the most. For an interval "
            'problem, form = "decomposed" gives the same value at any size.'
        )
    return able


def _homogeneous(function: Any, name: str, count: int | None) -> Sparse:
    if not isinstance(function, tuple | list) or len(function) != 3:
        raise InputError(f"{name} must be (Q, q, gamma), for x' Q x + 2 q' x + gamma.")
    square = None if function[0] is None else array_of(function[0], f"Q of {name}")
    if count is None and square is not None and square.ndim == 2:
        count = square.shape[0]
    linear = vector_of(function[1], f"q of {name}", count)
    shape = (len(linear), len(linear))
    if square is not None and square.shape != shape:
        raise InputError(f"Q of {name} must have shape {shape}, got {square.shape}.")
    square = sp.csr_array(shape if square is None else square)
    constant = sp.csr_array(vector_of(function[2], f"gamma of {name}", 1)[None, :])
    row = sp.csr_array(linear[None, :])
    return sp.block_array([[constant, row], [row.T, (square + square.T) / 2]], format="coo")


def _solve(table: Sparse, diagonal: Vector, signed: Any, solvers: list[str]) -> Matrix:
    import cvxpy as cp

    Z = cp.Variable(signed.shape, PSD=True)
    flat = cp.vec(Z, order="C")
    constraints = [Z[0, 0] == 1]
    if table.shape[0] > 1:
        constraints.append(table[1:] @ flat <= 0)
    if len(bounded := np.flatnonzero(np.isfinite(diagonal))):
        constraints.append(flat[bounded * (len(diagonal) + 1)] <= diagonal[bounded])
    if signed.any():
        constraints.append(flat[np.flatnonzero(signed)] >= 0)
    problem = cp.Problem(cp.Minimize(table[[0]].toarray().ravel() @ flat), constraints)
    for name in solvers:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the status and the misses are looked at below
                problem.solve(solver=name.upper(), **_SETTINGS[name])
        except cp.SolverError:
            continue
        except own_errors(name) as error:
            if name == solvers[-1]:
                raise SolverError(f"MOSEK failed: {error}") from error
            continue
        if problem.status == cp.INFEASIBLE:
            raise InfeasibleError("the relaxation has no feasible point, so the QCQP has none.")
        if problem.status == cp.UNBOUNDED:
            raise InputError("the relaxation is unbounded. Bound the variables with magnitude.")
        # Clarabel calls a result inaccurate within fixed, modest tolerances; SCS whenever it stops.
        accepted = (cp.OPTIMAL,) if name == "scs" else (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        if problem.status in accepted:
            found = np.array(Z.value)
            if max(np.max(c.violation()) for c in constraints) <= _MISS * np.abs(found).max():
                return found
    raise SolverError(
        f"the literal SDP was not solved accurately by {' or '.join(solvers)}. Bound the "
        'variables closely, or use form = "decomposed" for an interval problem.'
    )
