"""Matrices that are multiplied by whole, and fetched only a few rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Mask, Matrix, Sparse, Vector
from matrad_invrob.cores import both

_NARROWED_FROM = 10**6  # entries
HALVED_FROM = 10**6  # entries, for which a second thread is worth waking
_FEW = 20_000  # entries: picking so many takes less than SciPy's checks of a new matrix


class Operator(ABC):
    """A matrix that need not be stored."""

    shape: tuple[int, int]
    is_constant = False  # its product does not depend on the point

    @abstractmethod
    def apply(self, x: Vector) -> Vector:
        """The product of all rows with ``x``."""

    @abstractmethod
    def combine(self, weights: Sparse) -> Sparse:
        """``weights @ self``, for a CSR array with few rows."""

    def rows(self, index: Indices) -> Sparse:
        """The chosen rows, as a CSR array."""
        return self.combine(selection(index, self.shape[0]))

    def transpose(self, index: Indices, weights: Vector) -> Vector:
        """The sum of the chosen rows, each times its weight."""
        return weights @ self.rows(index)

    def dense(self, index: Indices, factor: float) -> Matrix:
        """The chosen rows times a factor, as a dense array."""
        rows = self.rows(index)
        rows.data *= factor
        return rows.toarray()

    def narrowed(self, wanted: Mask) -> "Operator":
        """A cheaper operator of the same shape that is right in these rows; or else this one."""
        return self

    @property
    def lift(self) -> Callable[[Indices], Sparse] | None:
        """What fetches rows of the L in ``L @ core``; None for the identity."""
        return None

    @property
    def core(self) -> "Operator":
        """The operator without a sparse factor in front, which several may share."""
        return self

    def lifted(self, product: Vector) -> Vector:
        """The product with a point, from that of the core."""
        return product

    def lift_of_few(self, index: Indices) -> Sparse | None:
        """These rows of the lift, if they are so few that they are the cheaper way to a product."""
        return None

    def needs(self, wanted: Mask) -> Mask:
        """The rows of the core that these rows are made from."""
        return wanted

    @property
    def stored(self) -> tuple["Stored", ...]:
        """The operators within it that the variables are multiplied by."""
        return ()

    @property
    def is_linear(self) -> bool:
        """Whether its rows are all that there is to its product."""
        return all(own.is_linear for own in self.stored)

    def with_inner(self, change: "Change") -> "Operator":
        """The same with each operator changed that it applies first; ``change`` may add columns."""
        raise NotImplementedError

    @property
    def unsigned(self) -> "Operator":
        """The absolute values of the entries, which tell what cancelled from what is small.

        It is the operator itself unless some entry is negative.
        """
        return self


Change: TypeAlias = Callable[[Operator], Any]


class Stored(Operator):
    """``scale`` times a sparse matrix, which is shared and never copied."""

    is_linear = True

    def __init__(self, matrix: Sparse | Matrix, scale: float = 1.0) -> None:
        self.matrix = sp.csr_array(matrix, dtype=float)
        self.scale = scale
        self.shape = self.matrix.shape

    def apply(self, x: Vector) -> Vector:
        return halved_product(self.matrix, self.scale * x)

    @property
    def stored(self) -> tuple["Stored", ...]:
        return (self,)

    def times(self, matrix: Sparse) -> "Stored":
        """The same function of z, where x is ``matrix @ z``."""
        return Stored(self.matrix @ matrix, self.scale)

    def _counts(self, index: Indices) -> Indices:
        return self.matrix.indptr[1:][index] - self.matrix.indptr[index]

    def _entries(self, index: Indices, counts: Indices) -> tuple[Indices, Vector]:
        """The columns and the unscaled values in some rows, one row after the other."""
        ends = counts.cumsum()
        places = (self.matrix.indptr[index] + counts - ends).repeat(counts)
        places += np.arange(len(places))
        return self.matrix.indices.take(places), self.matrix.data.take(places)

    def dense(self, index: Indices, factor: float) -> Matrix:
        if not 0 < (counts := self._counts(index)).sum() <= _FEW:
            return super().dense(index, factor)
        (columns, values), width = self._entries(index, counts), self.shape[1]
        places = np.arange(0, len(index) * width, width).repeat(counts) + columns
        flat = np.bincount(places, values * self.scale * factor, len(index) * width)
        return flat.reshape(-1, width).astype(float, copy=False)

    def combine(self, weights: Sparse) -> Sparse:
        scaled = sp.csr_array(weights * self.scale)
        # With indices of unlike width, SciPy would copy those of the large matrix.
        scaled.indices = scaled.indices.astype(self.matrix.indices.dtype, copy=False)
        scaled.indptr = scaled.indptr.astype(self.matrix.indptr.dtype, copy=False)
        return scaled @ self.matrix

    def rows(self, index: Indices) -> Sparse:
        chosen = self.matrix[index]
        chosen.data *= self.scale
        return chosen

    def transpose(self, index: Indices, weights: Vector) -> Vector:
        entries = (counts := self._counts(index)).sum()
        if 0 < entries <= _FEW:
            columns, values = self._entries(index, counts)
            values *= (self.scale * weights).repeat(counts)
            return np.bincount(columns, values, self.shape[1]).astype(float, copy=False)
        if 4 * entries < self.matrix.nnz:
            return (self.scale * weights) @ self.matrix[index]
        each = np.bincount(index, weights, self.shape[0]).astype(float, copy=False)
        return halved_transpose(self.matrix, self.scale * each)

    def narrowed(self, wanted: Mask) -> "Stored":
        counts = np.diff(self.matrix.indptr) * wanted
        if self.matrix.nnz < max(_NARROWED_FROM, 2 * counts.sum()):
            return self
        rows = self.matrix[np.flatnonzero(counts)]
        starts = np.r_[0, np.cumsum(counts)].astype(rows.indices.dtype)
        return Stored(sp.csr_array((rows.data, rows.indices, starts), self.shape), self.scale)

    @cached_property
    def _absolute(self) -> "Stored | None":
        is_signed = self.scale < 0 or self.matrix.data.min(initial=0.0) < 0
        return Stored(abs(self.matrix), abs(self.scale)) if is_signed else None

    @property
    def unsigned(self) -> "Stored":
        return self._absolute or self


class Stacked(Operator):
    """Stored matrices of one shape, one below the other. None is copied."""

    def __init__(self, blocks: Sequence[Stored]) -> None:
        self._blocks, (self._height, width) = blocks, blocks[0].shape
        self.shape = len(blocks) * self._height, width

    def apply(self, x: Vector) -> Vector:
        return np.concatenate([block.apply(x) for block in self._blocks])

    @property
    def stored(self) -> tuple[Stored, ...]:
        return tuple(self._blocks)

    def with_inner(self, change: Change) -> "Stacked":
        return Stacked(list(map(change, self._blocks)))

    def _shared_out(self, index: Indices) -> Iterator[tuple[Stored, Indices, Indices]]:
        """Each block that has some of these rows, their positions, and their numbers in it."""
        numbers, rows = np.divmod(index, self._height)
        order = np.argsort(numbers, kind="stable")
        ends = np.searchsorted(numbers[order], np.arange(1, len(self._blocks)))
        for block, own in zip(self._blocks, np.split(order, ends), strict=True):
            if len(own):
                yield block, own, rows[own]

    def combine(self, weights: Sparse) -> Sparse:
        used, narrow = narrowed_columns(weights)
        return narrow @ self.rows(used)

    def rows(self, index: Indices) -> Sparse:
        if not (parts := list(self._shared_out(index))):
            return sp.csr_array((0, self.shape[1]))
        stacked = sp.vstack([block.rows(rows) for block, _, rows in parts], format="csr")
        order = np.concatenate([own for _, own, _ in parts])
        return stacked if np.all(np.diff(order) > 0) else stacked[np.argsort(order)]

    def transpose(self, index: Indices, weights: Vector) -> Vector:
        parts = (b.transpose(rows, weights[own]) for b, own, rows in self._shared_out(index))
        return sum(parts, np.zeros(self.shape[1]))

    def narrowed(self, wanted: Mask) -> "Stacked":
        pairs = zip(self._blocks, wanted.reshape(-1, self._height), strict=True)
        blocks = [block.narrowed(own) for block, own in pairs]
        return self if blocks == list(self._blocks) else Stacked(blocks)


class Product(Operator):
    """The product of a stored matrix and a core, which is never formed."""

    def __init__(self, left: Stored, right: Operator) -> None:
        self.left, self.right = left, right
        self.shape = (left.shape[0], right.shape[1])

    def apply(self, x: Vector) -> Vector:
        return self.left.apply(self.right.apply(x))

    def combine(self, weights: Sparse) -> Sparse:
        return self.right.combine(self.left.combine(weights))

    def transpose(self, index: Indices, weights: Vector) -> Vector:
        inner = self.left.transpose(index, weights)
        return self.right.transpose(np.flatnonzero(inner), inner[inner != 0])

    @property
    def lift(self) -> Callable[[Indices], Sparse]:
        return self.left.rows

    @property
    def core(self) -> Operator:
        return self.right

    @property
    def stored(self) -> tuple[Stored, ...]:
        return self.right.stored

    def with_inner(self, change: Change) -> "Product":
        return Product(self.left, change(self.right))

    def lifted(self, product: Vector) -> Vector:
        return self.left.apply(product)

    def needs(self, wanted: Mask) -> Mask:
        return wanted @ self.left.unsigned.matrix > 0


class Widened(Operator):
    """An operator on the variables from ``start`` on, among ``width`` variables in all."""

    def __init__(self, inner: Operator, start: int, width: int) -> None:
        self.inner = inner
        self.own = slice(start, start + inner.shape[1])
        self.shape = (inner.shape[0], width)

    def apply(self, x: Vector) -> Vector:
        return self.inner.apply(x[self.own])

    def combine(self, weights: Sparse) -> Sparse:
        return self._widen(self.inner.combine(weights))

    def rows(self, index: Indices) -> Sparse:
        return self._widen(self.inner.rows(index))

    def narrowed(self, wanted: Mask) -> Operator:
        return self._around(self.inner.narrowed(wanted))

    @property
    def unsigned(self) -> Operator:
        return self._around(self.inner.unsigned)

    def _around(self, inner: Operator) -> Operator:
        return self if inner is self.inner else Widened(inner, self.own.start, self.shape[1])

    def _widen(self, rows: Sparse) -> Sparse:
        parts = (rows.data, rows.indices + self.own.start, rows.indptr)
        return sp.csr_array(parts, shape=(rows.shape[0], self.shape[1]))


def halved_product(matrix: Sparse, x: Matrix) -> Matrix:
    """``matrix @ x`` for a CSR array, on two cores if it is large."""
    if matrix.nnz < HALVED_FROM:
        return matrix @ x
    first, second = _halves(matrix)
    return np.concatenate(both(lambda: first @ x, lambda: second @ x))


def halved_transpose(matrix: Sparse, y: Vector) -> Vector:
    """Likewise ``y @ matrix``."""
    if matrix.nnz < HALVED_FROM:
        return y @ matrix
    first, second = (_on(half, sp.csc_array(half.shape[::-1])) for half in _halves(matrix))
    middle = first.shape[1]
    return np.add(*both(lambda: first @ y[:middle], lambda: second @ y[middle:]))


def _halves(whole: Sparse) -> list[Sparse]:
    """The upper and the lower rows, on the same entries, which a slice would copy."""
    middle, halves = int(np.searchsorted(whole.indptr, whole.indptr[-1] // 2)), []
    for starts in (whole.indptr[: middle + 1], whole.indptr[middle:]):
        half, own = sp.csr_array((len(starts) - 1, whole.shape[1])), slice(starts[0], starts[-1])
        half.data, half.indices = whole.data[own], whole.indices[own]
        half.indptr = starts - starts[0]
        halves.append(half)
    return halves


def _on(source: Sparse, empty: Sparse) -> Sparse:
    """SciPy's own transpose would copy entries that are a part of a larger array."""
    empty.data, empty.indices, empty.indptr = source.data, source.indices, source.indptr
    return empty


def summed_row(operator: Operator, index: Indices, weights: Vector) -> Operator:
    """The weighted sum of some rows, as one row."""
    if operator.is_linear:
        return Stored(operator.transpose(index, weights)[None])
    lift = selection(index, operator.shape[0]) if operator.lift is None else operator.lift(index)
    return Product(Stored((weights @ lift)[None]), operator.core)


def selection(index: Indices, size: int) -> Sparse:
    """The rows ``index`` of the identity matrix."""
    count = len(index)
    return sp.csr_array((np.ones(count), index, np.arange(count + 1)), shape=(count, size))


def narrowed_columns(rows: Sparse) -> tuple[Indices, Sparse]:
    """The columns of a CSR array that have entries, and the array with only those."""
    used, renumbered = np.unique(rows.indices, return_inverse=True)
    return used, sp.csr_array((rows.data, renumbered, rows.indptr), (rows.shape[0], len(used)))
