"""Products with the rows G of a linear program."""

import numpy as np

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.solvers.backend import SmallProgram
from matrad_invrob.solvers.linalg.tiles import Tiles

_WIDE_FROM = 1000  # variables
WIDE_RATIO = 1.3  # variables for each row, from which the matrix of the rows is the cheaper one


class Rows:
    """G, whose variables are x followed by the excess of each hinge."""

    def __init__(self, lp: SmallProgram) -> None:
        self.lp = lp
        self.count, self.width = lp.dense.shape
        self.groups, self.group_of = np.unique(lp.parents, return_inverse=True)
        self.sparse_t: Sparse | None = lp.sparse.T.tocsr() if lp.sparse.shape[0] else None
        is_plain = self.sparse_t is None and self.count > 0 and not lp.curved
        self.is_wide = is_plain and self.width >= max(_WIDE_FROM, WIDE_RATIO * self.count)
        self.dense = Tiles(lp.dense, may_cut=not self.is_wide and not lp.curved)

    def magnitudes(self, scale: Vector) -> Vector:
        """``abs(G) @ scale`` over x."""
        return np.concatenate([self.dense.magnitudes(scale), abs(self.lp.sparse) @ scale])

    def times(self, x: Vector, single: bool = False) -> Vector:
        """The product of the columns of x alone."""
        rows = self.dense.times(x, single)
        return rows if self.sparse_t is None else np.concatenate([rows, self.lp.sparse @ x])

    def transposed(self, y: Vector, single: bool = False) -> Vector:
        """``G' @ y`` in the columns of x alone."""
        costs = self.dense.transposed(y[: self.count], single)
        return costs if self.sparse_t is None else costs + self.sparse_t @ y[self.count :]

    def add_hinges(self, rows: Vector, excess: Vector) -> Vector:
        """Add the product of the hinges' columns, in place."""
        if len(excess):
            rows[self.lp.hinges] -= excess
            rows[self.groups] += self.per_group(self.lp.hinge_weights * excess)
        return rows

    def forward(self, v: Vector) -> Vector:
        """``G @ v``."""
        return self.add_hinges(self.times(v[: self.width]), v[self.width :])

    def backward(self, y: Vector) -> Vector:
        """``G' @ y``."""
        lp = self.lp
        return np.concatenate([self.transposed(y), lp.hinge_weights * y[lp.parents] - y[lp.hinges]])

    def per_group(self, values: Vector) -> Vector:
        """For each row that sums hinges, the sum of their values."""
        return np.bincount(self.group_of, values, len(self.groups)).astype(float, copy=False)
