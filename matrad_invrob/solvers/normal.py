"""The Newton system of the interior-point method, reduced to dense normal equations.

With diagonal weights D on the rows G and E on the variables, the steps v and y solve

    (E + H) v + G' y = force,    y = D (G v + shift),

where H is the Hessian of any curved rows. Either step is eliminated, whichever leaves the smaller
matrix. That is factorised in single precision for as long as it serves conjugate gradients as a
preconditioner.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from matrad_invrob.arrays import Matrix, Vector, dot
from matrad_invrob.solvers.rows import Rows, times, transposed

_CHUNK = 2**22  # entries scaled at a time, which bounds the scratch memory
_PROBES = 4  # with fewer, rows of high leverage slip through the sample
_SINGLE_FROM = 150  # variables; below this, single precision gains nothing
_WIDE_FROM = 1000  # variables
WIDE_RATIO = 1.3  # variables for each row, from which the matrix of the rows is the cheaper one
# Shares of the diagonal that are added in turn, from just above each precision's rounding.
_SINGLE_SHIFTS, _DOUBLE_SHIFTS = [1e-6, 1e-5], [1e-15, 1e-12, 1e-9, 1e-6]


class Step(NamedTuple):
    """A solution of the Newton system."""

    v: Vector
    image: Vector  # G v
    y: Vector
    converged: bool


class Curvature(Protocol):
    """H, which is known exactly only through its products."""

    diagonal: Vector

    def times(self, v: Vector) -> Vector:
        """``H @ v``."""

    def roots(self, probes: Matrix, dtype: type) -> list[Matrix]:
        """Rows R on the first variables. The sum of all R' R and the diagonal is near H."""


class NormalEquations(ABC):
    """Solves of the Newton system, for one set of weights at a time."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.single = rows.width >= _SINGLE_FROM
        self.hessian: Curvature | None = None
        self.factor: Any = None
        self._random = np.random.default_rng(0)

    def factorise(self, row_weights: Vector, box_weights: Vector) -> bool:
        """Prepare solves with D and E as given. False if no regularisation makes that work."""
        self.row_weights, self.box_weights = row_weights, box_weights
        if self.single and self._cholesky(_SINGLE_SHIFTS):
            return True
        self.single = False
        return self._cholesky(_DOUBLE_SHIFTS)

    @abstractmethod
    def solve(self, force: Vector, shift: Vector, steps: int, harm: tuple[Vector, Vector]) -> Step:
        """Take up to that many steps, until the residual times its ``harm`` is about 1.

        ``harm`` has one vector for each of the two equations; the other one is met exactly.
        """

    @abstractmethod
    def _matrix(self) -> tuple[Matrix, Vector]:
        """The lower triangle of the matrix, and what is yet to be added to its diagonal."""

    def _cholesky(self, regularisations: list[float]) -> bool:
        normal, diagonal = self._matrix()
        diagonal = diagonal + normal.diagonal()
        if not np.isfinite(diagonal).all():
            return False
        potrf = lapack.spotrf if self.single else lapack.dpotrf
        for regularisation in regularisations:
            np.fill_diagonal(normal, diagonal * (1 + regularisation))
            factor, failure = potrf(normal, lower=1, clean=0)
            if not failure:
                self.factor = factor
                return True
        return False

    def _triangular(self, rhs: Vector) -> Vector:
        trsv = blas.strsv if self.factor.dtype == np.float32 else blas.dtrsv
        half = trsv(self.factor, rhs.astype(self.factor.dtype), lower=1)
        return trsv(self.factor, half, lower=1, trans=1).astype(float)


def normal_equations(rows: Rows) -> NormalEquations:
    """The form that suits the shape of the rows."""
    is_wide = rows.sparse_t is None and rows.width >= max(_WIDE_FROM, WIDE_RATIO * rows.count)
    return ByRows(rows) if is_wide and rows.count and not rows.lp.curves else ByColumns(rows)


class ByColumns(NormalEquations):
    """``G' D G + E``. The hinges are eliminated too, which leaves a row and a column for each x."""

    def factorise(self, row_weights: Vector, box_weights: Vector) -> bool:
        rows, lp = self.rows, self.rows.lp
        weights = row_weights[: rows.count].copy()
        own, floor = weights[lp.hinges], box_weights[rows.width :]
        self.pivots = own + floor
        self.shares = own / self.pivots
        weights[lp.hinges] = self.shares * floor
        softness = rows.per_group(lp.hinge_weights**2 / self.pivots)
        self.group_weights = 1 / (1 / weights[rows.groups] + softness)
        weights[rows.groups] = 0.0
        self.group_rows = np.zeros((len(rows.groups), rows.width))
        for number, parent in enumerate(rows.groups):
            mix = np.zeros(rows.count)
            mix[lp.hinges] = np.where(rows.group_of == number, lp.hinge_weights * self.shares, 0.0)
            mix[parent] = 1.0
            first, last = np.flatnonzero(mix)[[0, -1]]
            self.group_rows[number] = transposed(lp.dense[first : last + 1], mix[first : last + 1])
        self.weights = weights
        return super().factorise(row_weights, box_weights)

    def solve(self, force: Vector, shift: Vector, steps: int, harm: tuple[Vector, Vector]) -> Step:
        rows = self.rows

        def product(v: Vector) -> tuple[Vector, Vector]:
            image = rows.forward(v)
            change = rows.backward(self.row_weights * image) + self.box_weights * v
            if self.hessian is not None:
                change[: rows.width] += self.hessian.times(v[: rows.width])
            return change, image

        rhs = force - rows.backward(self.row_weights * shift)
        v, image, converged = _conjugate_gradients(product, self._roughly, rhs, steps, harm[0])
        image = image + np.zeros(len(shift))
        return Step(v, image, self.row_weights * (shift + image), converged)

    def _matrix(self) -> tuple[Matrix, Vector]:
        rows, dense = self.rows, self.rows.dense(self.single)
        syrk = blas.ssyrk if self.single else blas.dsyrk
        normal = np.zeros((rows.width, rows.width), dense.dtype, order="F")
        step = max(_CHUNK // rows.width, 1024)
        for source, weights in [(dense, self.weights), (self.group_rows, self.group_weights)]:
            roots = np.sqrt(weights).astype(dense.dtype)
            for start in range(0, len(source), step):
                part = slice(start, start + step)
                scaled = np.multiply(source[part], roots[part, None], dtype=dense.dtype)
                syrk(1.0, scaled.T, beta=1.0, c=normal, lower=1, overwrite_c=1)
        if rows.sparse_t is not None:
            weighted = sp.diags_array(self.row_weights[rows.count :]) @ rows.lp.sparse
            extra = (rows.sparse_t @ weighted).tocoo()
            normal[extra.row, extra.col] += extra.data
        if self.hessian is None:
            return normal, self.box_weights[: rows.width]
        for root in filter(len, self.hessian.roots(self._probes(), dense.dtype.type)):
            normal[: root.shape[1], : root.shape[1]] += syrk(1.0, root.T, lower=1)
        return normal, self.box_weights[: rows.width] + self.hessian.diagonal

    def _probes(self) -> Matrix:
        """Random vectors whose covariance is the inverse of the last matrix, or else of E.

        The mean square of a row's products with them is its leverage: how much it alone matters.
        """
        noise = self._random.standard_normal((self.rows.width, _PROBES))
        if self.factor is None:
            return noise / np.sqrt(self.box_weights[: self.rows.width, None])
        trsm = blas.strsm if self.factor.dtype == np.float32 else blas.dtrsm
        return trsm(1.0, self.factor, noise.astype(self.factor.dtype), lower=1, trans_a=1)

    def _roughly(self, rhs: Vector) -> Vector:
        """The solution for the factorised matrix."""
        rows, lp = self.rows, self.rows.lp
        for_x, for_excess = rhs[: rows.width], rhs[rows.width :]
        if not len(for_excess):
            return self._triangular(for_x)
        mix = np.zeros(rows.count)
        mix[lp.hinges] = self.shares * for_excess
        pushed = rows.per_group(lp.hinge_weights * for_excess / self.pivots)
        reduced = for_x + transposed(lp.dense, mix)
        reduced -= np.einsum("g,gj->j", self.group_weights * pushed, self.group_rows)
        dx = self._triangular(reduced)
        pull = self.group_weights * (np.einsum("gj,j->g", self.group_rows, dx) + pushed)
        free = (for_excess - lp.hinge_weights * pull[rows.group_of]) / self.pivots
        return np.concatenate([dx, self.shares * times(lp.dense, dx)[lp.hinges] + free])


class ByRows(NormalEquations):
    """``G inv(E) G' + inv(D)``, where beamlets far outnumber the rows, all of which are dense."""

    def solve(self, force: Vector, shift: Vector, steps: int, harm: tuple[Vector, Vector]) -> Step:
        rows, freedom = self.rows, 1 / self.box_weights

        def product(y: Vector) -> tuple[Vector, Vector]:
            back = freedom * rows.backward(y)
            image = rows.forward(back)
            return image + y / self.row_weights, np.concatenate([back, image])

        loose = freedom * force
        start = np.concatenate([loose, rows.forward(loose)])
        rhs = shift + start[len(loose) :]
        y, back, converged = _conjugate_gradients(product, self._triangular, rhs, steps, harm[1])
        v, image = np.split(start - back, [len(loose)])
        return Step(v, image, y, converged)

    def _matrix(self) -> tuple[Matrix, Vector]:
        rows, lp, dense = self.rows, self.rows.lp, self.rows.dense(self.single)
        syrk = blas.ssyrk if self.single else blas.dsyrk
        normal = np.zeros((rows.count, rows.count), dense.dtype, order="F")
        roots = (self.box_weights[: rows.width] ** -0.5).astype(dense.dtype)
        step = max(_CHUNK // rows.count, 1024)
        for start in range(0, rows.width, step):
            scaled = dense[:, start : start + step] * roots[start : start + step]
            syrk(1.0, scaled.T, beta=1.0, c=normal, trans=1, lower=1, overwrite_c=1)
        diagonal, freedom = 1 / self.row_weights, 1 / self.box_weights[rows.width :]
        diagonal[lp.hinges] += freedom
        diagonal[rows.groups] += rows.per_group(lp.hinge_weights**2 * freedom)
        below = np.maximum(lp.hinges, lp.parents), np.minimum(lp.hinges, lp.parents)
        normal[below] -= lp.hinge_weights * freedom
        return normal, diagonal


def _conjugate_gradients(
    product: Callable[[Vector], tuple[Vector, Vector]],
    precondition: Callable[[Vector], Vector],
    rhs: Vector,
    steps: int,
    harm: Vector,
) -> tuple[Vector, Vector | float, bool]:
    """A solution, its by-product, and whether ``harm * residual`` came down to about 1.

    ``product`` gives the matrix times a vector, and a by-product that is linear in that vector.
    """
    solution, residual = np.zeros(len(rhs)), rhs
    direction, energy = np.zeros(len(rhs)), np.inf
    by_product: Vector | float = 0.0
    for _ in range(steps):
        smoothed = precondition(residual)
        energy, previous = dot(residual, smoothed), energy
        direction = smoothed + (energy / previous) * direction
        change, aside = product(direction)
        curvature = dot(direction, change)
        if not (curvature > 0 and energy > 0):
            return solution, by_product, not residual.any()
        length = energy / curvature
        solution, by_product = solution + length * direction, by_product + length * aside
        residual = residual - length * change
        if np.mean((harm * residual) ** 2) <= 1:
            return solution, by_product, True
    return solution, by_product, False
