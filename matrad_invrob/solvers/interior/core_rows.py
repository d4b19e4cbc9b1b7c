"""The rows of a dose matrix that a Hessian is made of, in the form that multiplies fastest."""

from functools import cached_property

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Sparse, Vector
from matrad_invrob.program.operators import halved_product, halved_transpose

# Rows near a target are so full that BLAS on all entries, in single precision, beats a sparse loop.
_DENSE_FROM, _DENSE_ENTRIES = 0.15, (2**18, 2**25)  # a share of the entries; the least and most


class CoreRows:
    """With ``single``, a result may be rounded to single precision."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        size, (least, most) = matrix.shape[0] * matrix.shape[1], _DENSE_ENTRIES
        self.density = matrix.nnz / max(size, 1)
        self._is_full = self.density >= _DENSE_FROM and least <= size <= most

    @cached_property
    def _dense(self) -> Matrix:
        return _in_dense(self.matrix, np.float32)

    def times(self, x: Matrix, single: bool = False) -> Matrix:
        """The product with a vector, or with a few."""
        if single and self._is_full:
            return self._dense.dot(x.astype(np.float32)).astype(float)
        return halved_product(self.matrix, x)

    def transposed(self, y: Vector, single: bool = False) -> Vector:
        """``y @ matrix``, where most of y may be 0."""
        if single and self._is_full:
            return y.astype(np.float32).dot(self._dense).astype(float)
        if 4 * len(used := np.flatnonzero(y)) < len(y):
            return y[used] @ self.matrix[used]
        return halved_transpose(self.matrix, y)

    def dense(self, rows: Indices, columns: Indices, dtype: type) -> Matrix:
        """Some rows, on sorted columns."""
        has_all = len(columns) == self.shape[1]
        if self._is_full and dtype is np.float32:
            return self._dense[rows] if has_all else self._dense[rows].take(columns, axis=1)
        return _in_dense(self.matrix[rows] if has_all else self.matrix[rows][:, columns], dtype)


def _in_dense(matrix: Sparse, dtype: type) -> Matrix:
    entries = matrix.data.astype(dtype), matrix.indices, matrix.indptr
    return type(matrix)(entries, matrix.shape).toarray()
