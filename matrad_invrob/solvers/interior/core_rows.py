"""The rows of a dose matrix that a Hessian is made of, in the form that multiplies fastest."""

from functools import cached_property

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Sparse, Vector
from matrad_invrob.program.operators import halved_product, halved_transpose

# Rows near a target may be so full that BLAS on all entries beats a sparse loop.
_DENSE_FROM, _DENSE_ENTRIES = 0.3, (2**18, 2**25)  # a share of the entries; the least and most


class CoreRows:
    """With ``single``, a result may be rounded to single precision."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        size, (least, most) = matrix.shape[0] * matrix.shape[1], _DENSE_ENTRIES
        self.density = matrix.nnz / max(size, 1)
        self._is_full = self.density >= _DENSE_FROM and least <= size <= most

    @cached_property
    def _short(self) -> Sparse:
        entries = self.matrix.data.astype(np.float32), self.matrix.indices, self.matrix.indptr
        return type(self.matrix)(entries, self.shape)

    @cached_property
    def _dense(self) -> Matrix:
        return self._short.toarray()

    def times(self, x: Matrix, single: bool = False) -> Matrix:
        """The product with a vector, or with a few."""
        if not single:
            return halved_product(self.matrix, x)
        x = x.astype(np.float32)
        return (self._dense.dot(x) if self._is_full else halved_product(self._short, x)).astype(
            float
        )

    def transposed(self, y: Vector, single: bool = False) -> Vector:
        """``y @ matrix``, where most of y may be 0."""
        if single and self._is_full:
            return y.astype(np.float32).dot(self._dense).astype(float)
        if 4 * len(used := np.flatnonzero(y)) < len(y):
            return y[used] @ self.matrix[used]
        if single:
            return halved_transpose(self._short, y.astype(np.float32)).astype(float)
        return halved_transpose(self.matrix, y)

    def dense(self, rows: Indices, columns: Indices, dtype: type) -> Matrix:
        """Some rows, on sorted columns."""
        has_all = len(columns) == self.shape[1]
        if self._is_full and dtype is np.float32:
            return self._dense[rows] if has_all else self._dense[rows].take(columns, axis=1)
        chosen = (self._short if dtype is np.float32 else self.matrix)[rows]
        return (chosen if has_all else chosen[:, columns]).toarray()
