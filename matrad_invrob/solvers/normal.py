"""The Newton system of the interior-point method, reduced to dense normal equations.

All dense work goes through SciPy's BLAS. NumPy brings a second one, and the idle threads of each
slow the other down several times when calls alternate.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.solvers.linear import LinearProgram

_CHUNK = 4096  # rows scaled at a time, which bounds the scratch memory
_SINGLE_FROM = 150  # variables; below this, single precision gains nothing
_WIDE_FROM = 1000  # variables


def dot(a: Vector, b: Vector) -> float:
    """A scalar product that wakes no BLAS threads."""
    return float(np.einsum("i,i", a, b))


class NormalEquations:
    """Products with the rows G of a program, and solves with ``G' D G + E``.

    The variables are x followed by the excess of each hinge. Those are eliminated, so the matrix
    that is factorised has a row and a column for each x only.
    """

    def __init__(self, lp: LinearProgram) -> None:
        self.lp = lp
        self.count, self.width = lp.dense.shape
        self.single = self.width >= _SINGLE_FROM
        self.groups, self.group_of = np.unique(lp.parents, return_inverse=True)
        self.has_sparse = lp.sparse.shape[0] > 0
        self.sparse_t = lp.sparse.T.tocsr() if self.has_sparse else None
        # Where beamlets far outnumber the rows, the matrix of the rows is the smaller one.
        plain = not (self.has_sparse or len(lp.hinges))
        self.is_wide = plain and _WIDE_FROM <= 1.3 * self.count <= self.width
        self._short: Matrix | None = None

    def magnitudes(self, scale: Vector) -> Vector:
        """``abs(G) @ scale`` over x, in pieces that stay in the cache."""
        pieces = (self.lp.dense[start : start + 64] for start in range(0, self.count, 64))
        dense = [np.einsum("ij,j->i", np.abs(piece), scale) for piece in pieces]
        return np.concatenate([*dense, abs(self.lp.sparse) @ scale])

    def forward(self, v: Vector) -> Vector:
        """``G @ v``."""
        lp, x, excess = self.lp, v[: self.width], v[self.width :]
        rows = self._times(x)
        if len(excess):
            rows[lp.hinges] -= excess
            rows[self.groups] += self._per_group(lp.hinge_weights * excess)
        return np.concatenate([rows, lp.sparse @ x]) if self.has_sparse else rows

    def backward(self, y: Vector) -> Vector:
        """``G' @ y``."""
        lp = self.lp
        costs = self._transposed(y[: self.count])
        if self.sparse_t is not None:
            costs += self.sparse_t @ y[self.count :]
        return np.concatenate([costs, lp.hinge_weights * y[lp.parents] - y[lp.hinges]])

    def factorise(self, row_weights: Vector, box_weights: Vector) -> bool:
        """Prepare solves with D and E as given. False if no regularisation makes that work."""
        lp = self.lp
        self.row_weights, self.box_weights = row_weights, box_weights
        weights = row_weights[: self.count].copy()
        own, floor = weights[lp.hinges], box_weights[self.width :]
        self.pivots = own + floor
        self.shares = own / self.pivots
        weights[lp.hinges] = self.shares * floor
        softness = self._per_group(lp.hinge_weights**2 / self.pivots)
        self.group_weights = 1 / (1 / weights[self.groups] + softness)
        weights[self.groups] = 0.0
        self.group_rows = np.zeros((len(self.groups), self.width))
        for number, parent in enumerate(self.groups):
            mix = np.zeros(self.count)
            mix[lp.hinges] = np.where(self.group_of == number, lp.hinge_weights * self.shares, 0.0)
            mix[parent] = 1.0
            self.group_rows[number] = self._transposed(mix)
        self.weights = weights
        if self.single and self._cholesky(np.float32, [1e-6, 1e-5]):
            return True
        self.single = False
        return self._cholesky(np.float64, [1e-15, 1e-12, 1e-9, 1e-6])

    def solve(self, rhs: Vector) -> Vector:
        """An approximate solution: that of the factorised matrix."""
        lp, for_x, for_excess = self.lp, rhs[: self.width], rhs[self.width :]
        if not len(for_excess):
            return self._substitute(for_x)
        mix = np.zeros(self.count)
        mix[lp.hinges] = self.shares * for_excess
        pushed = self._per_group(lp.hinge_weights * for_excess / self.pivots)
        reduced = for_x + self._transposed(mix)
        reduced -= np.einsum("g,gj->j", self.group_weights * pushed, self.group_rows)
        dx = self._substitute(reduced)
        pull = self.group_weights * (np.einsum("gj,j->g", self.group_rows, dx) + pushed)
        free = (for_excess - lp.hinge_weights * pull[self.group_of]) / self.pivots
        return np.concatenate([dx, self.shares * self._times(dx)[lp.hinges] + free])

    def refine(self, rhs: Vector, steps: int, scale: Vector) -> tuple[Vector, Vector, bool]:
        """Solve by conjugate gradients around ``solve``, until ``scale * residual`` is about 1.

        Returns v, ``G @ v``, and whether that took no more than ``steps``.
        """
        v, image, residual = np.zeros(len(rhs)), np.zeros(len(self.row_weights)), rhs
        direction, energy = np.zeros(len(rhs)), np.inf
        for _ in range(steps):
            smoothed = self.solve(residual)
            energy, previous = dot(residual, smoothed), energy
            direction = smoothed + (energy / previous) * direction
            rows = self.forward(direction)
            product = self.backward(self.row_weights * rows) + self.box_weights * direction
            curvature = dot(direction, product)
            if not (curvature > 0 and energy > 0):
                return v, image, not residual.any()
            step = energy / curvature
            v, image = v + step * direction, image + step * rows
            residual = residual - step * product
            if np.mean((scale * residual) ** 2) <= 1:
                return v, image, True
        return v, image, False

    def _cholesky(self, dtype: type, regularisations: list[float]) -> bool:
        if dtype is np.float32 and self._short is None:
            self._short = self.lp.dense.astype(np.float32)
        rows = self._short if dtype is np.float32 and self._short is not None else self.lp.dense
        normal, diagonal = self._by_rows(rows) if self.is_wide else self._by_columns(rows)
        diagonal = diagonal + normal.diagonal()
        if not np.isfinite(diagonal).all():
            return False
        potrf = lapack.spotrf if dtype is np.float32 else lapack.dpotrf
        for regularisation in regularisations:
            np.fill_diagonal(normal, diagonal * (1 + regularisation))
            self.factor, failure = potrf(normal, lower=1, clean=0)
            if not failure:
                return True
        return False

    def _by_columns(self, rows: Matrix) -> tuple[Matrix, Vector]:
        """The lower triangle of ``G' D G``, and E."""
        syrk = blas.ssyrk if rows.dtype == np.float32 else blas.dsyrk
        normal = np.zeros((self.width, self.width), rows.dtype, order="F")
        for source, weights in [(rows, self.weights), (self.group_rows, self.group_weights)]:
            roots = np.sqrt(weights).astype(rows.dtype)
            for start in range(0, len(source), _CHUNK):
                part = slice(start, start + _CHUNK)
                scaled = np.multiply(source[part], roots[part, None], dtype=rows.dtype)
                syrk(1.0, scaled.T, beta=1.0, c=normal, lower=1, overwrite_c=1)
        if self.sparse_t is not None:
            weighted = sp.diags_array(self.row_weights[self.count :]) @ self.lp.sparse
            extra = (self.sparse_t @ weighted).tocoo()
            normal[extra.row, extra.col] += extra.data
        return normal, self.box_weights[: self.width]

    def _by_rows(self, rows: Matrix) -> tuple[Matrix, Vector]:
        """The lower triangle of ``G inv(E) G'``, and ``inv(D)``, for Woodbury's identity."""
        syrk = blas.ssyrk if rows.dtype == np.float32 else blas.dsyrk
        scaled = rows * (self.box_weights**-0.5).astype(rows.dtype)
        return syrk(1.0, scaled.T, trans=1, lower=1), 1 / self.weights

    def _substitute(self, rhs: Vector) -> Vector:
        if self.is_wide:
            loose = rhs / self.box_weights
            return loose - self._transposed(self._triangular(self._times(loose))) / self.box_weights
        return self._triangular(rhs)

    def _triangular(self, rhs: Vector) -> Vector:
        trsv = blas.strsv if self.factor.dtype == np.float32 else blas.dtrsv
        half = trsv(self.factor, rhs.astype(self.factor.dtype), lower=1)
        return trsv(self.factor, half, lower=1, trans=1).astype(float)

    def _times(self, x: Vector) -> Vector:
        return blas.dgemv(1.0, self.lp.dense.T, x, trans=1) if self.count else np.zeros(0)

    def _transposed(self, y: Vector) -> Vector:
        return blas.dgemv(1.0, self.lp.dense.T, y) if self.count else np.zeros(self.width)

    def _per_group(self, values: Vector) -> Vector:
        return np.bincount(self.group_of, values, len(self.groups)).astype(float, copy=False)
