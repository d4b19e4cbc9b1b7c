"""Products with the rows G of a linear program.

All dense work goes through SciPy's BLAS. NumPy brings a second one, and the idle threads of each
slow the other down several times when calls alternate.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas

from matrad_invrob.arrays import Matrix, Sparse, Vector
from matrad_invrob.solvers.linear import LinearProgram

_CACHED_ENTRIES = 2**16


def times(matrix: Matrix, x: Vector) -> Vector:
    """``matrix @ x``, for a matrix in C order."""
    return blas.dgemv(1.0, matrix.T, x, trans=1) if matrix.size else np.zeros(len(matrix))


def transposed(matrix: Matrix, y: Vector) -> Vector:
    """``y @ matrix``, for a matrix in C order."""
    return blas.dgemv(1.0, matrix.T, y) if matrix.size else np.zeros(matrix.shape[1])


class Rows:
    """G, whose variables are x followed by the excess of each hinge."""

    def __init__(self, lp: LinearProgram) -> None:
        self.lp = lp
        self.count, self.width = lp.dense.shape
        self.groups, self.group_of = np.unique(lp.parents, return_inverse=True)
        self.sparse_t: Sparse | None = lp.sparse.T.tocsr() if lp.sparse.shape[0] else None

    @cached_property
    def _short(self) -> Matrix:
        return self.lp.dense.astype(np.float32)

    def dense(self, single: bool) -> Matrix:
        """The dense rows, in single or in double precision."""
        return self._short if single else self.lp.dense

    def replace(self, places: slice, rows: Matrix) -> None:
        """Change some dense rows."""
        self.lp.dense[places] = rows
        if "_short" in vars(self):
            self._short[places] = rows

    def magnitudes(self, scale: Vector) -> Vector:
        """``abs(G) @ scale`` over x, in pieces that stay in the cache."""
        step = max(1, _CACHED_ENTRIES // self.width)
        pieces = (self.lp.dense[start : start + step] for start in range(0, self.count, step))
        dense = [times(np.abs(piece), scale) for piece in pieces]
        return np.concatenate([*dense, abs(self.lp.sparse) @ scale])

    def forward(self, v: Vector) -> Vector:
        """``G @ v``."""
        lp, x, excess = self.lp, v[: self.width], v[self.width :]
        rows = times(lp.dense, x)
        if len(excess):
            rows[lp.hinges] -= excess
            rows[self.groups] += self.per_group(lp.hinge_weights * excess)
        return rows if self.sparse_t is None else np.concatenate([rows, lp.sparse @ x])

    def backward(self, y: Vector) -> Vector:
        """``G' @ y``."""
        lp = self.lp
        costs = transposed(lp.dense, y[: self.count])
        if self.sparse_t is not None:
            costs += self.sparse_t @ y[self.count :]
        return np.concatenate([costs, lp.hinge_weights * y[lp.parents] - y[lp.hinges]])

    def per_group(self, values: Vector) -> Vector:
        """For each row that sums hinges, the sum of their values."""
        return np.bincount(self.group_of, values, len(self.groups)).astype(float, copy=False)
