"""Nested sets of errors, whose matrices are weighted sums of a few others.

The errors lie on shells, each of which is reached at a level. On the way there, an error's matrix
moves in a straight line from that of its parent, on the shell before. So the set at one level lies
in the convex hull of the set at any higher one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Mask, Matrix, Sparse, Vector
from matrad_invrob.program.operators import Change, Operator, Stored

_CHUNK = 150_000  # entries that are gathered or mixed at a time, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class Shells:
    """Errors in the order of their shells. The first is no error, and its own parent."""

    shares: Matrix  # errors x members of the basis
    parents: Indices
    levels: Vector  # at which each is reached

    def count(self, level: float) -> int:
        """How many errors have set out at a level."""
        return max(1, int(np.searchsorted(self.levels[self.parents], level)))

    def at(self, level: float, errors: Indices | None = None) -> Matrix:
        """The shares at a level, of some errors or of all that have set out."""
        errors = np.arange(self.count(level)) if errors is None else errors
        shares, moving = self.shares[errors], self.levels[errors] > level
        parents = self.parents[errors[moving]]
        start, end = self.levels[parents], self.levels[errors[moving]]
        left = np.minimum((end - level) / (end - start), 1.0)[:, None]
        shares[moving] += left * (self.shares[parents] - shares[moving])
        return shares


class Basis(ABC):
    """Matrices of one shape, each of which is a sparse factor times the same core."""

    height: int  # of each

    @abstractmethod
    def lift(self, index: Indices, shares: Sparse) -> Sparse:
        """The factor of some rows, each of its own weighted sum. ``shares`` is rows x members."""

    @abstractmethod
    def needs(self, wanted: Mask) -> Mask:
        """The rows of the core that these rows are made from, in any member."""

    @abstractmethod
    def rows(self, index: Indices) -> Callable[[Vector], "BasisRows"]:
        """What makes these rows of all members from a product of the core."""


class BasisRows(ABC):
    """Some rows of a basis, times one point."""

    @abstractmethod
    def gathered(self, positions: Indices, members: Indices | slice = slice(None)) -> Matrix:
        """Members x positions."""

    @abstractmethod
    def furthest(self, sign: float) -> Vector:
        """What no error takes each row above or, for a negative sign, below. It is cheap."""

    def under(self, shares: Vector, positions: Indices) -> Vector:
        """The rows under one error."""
        used = np.flatnonzero(shares)
        parts = (shares[used] @ self.gathered(own, used) for own in _chunks(positions, len(used)))
        return np.concatenate([np.zeros(0), *parts])

    def mixed(self, shares: Matrix, positions: Indices) -> Iterator[Matrix]:
        """Errors x positions, for one run of the positions after another."""
        used = np.flatnonzero(shares.any(axis=0))
        shares = np.ascontiguousarray(shares[:, used])
        return (shares @ self.gathered(own, used) for own in _chunks(positions, max(shares.shape)))


def _chunks(positions: Indices, height: int) -> Iterator[Indices]:
    step = max(64, _CHUNK // max(height, 1))
    return (positions[start : start + step] for start in range(0, len(positions), step))


class Averaged(Basis):
    """One row: a weighted mean of some rows of another basis."""

    height = 1

    def __init__(self, inner: Basis, index: Indices, weights: Vector, members: int) -> None:
        self._inner, self._index, self._weights, self._members = inner, index, weights, members

    def lift(self, index: Indices, shares: Sparse) -> Sparse:
        mean, same = sp.csr_array(self._weights[None]), np.zeros(len(self._index), int)
        each = (self._inner.lift(self._index, shares[same + k]) for k in range(len(index)))
        return sp.vstack([mean @ rows for rows in each], format="csr")

    def needs(self, wanted: Mask) -> Mask:
        return self._inner.needs(np.isin(np.arange(self._inner.height), self._index))

    def rows(self, index: Indices) -> Callable[[Vector], BasisRows]:
        read, every = self._inner.rows(self._index), np.arange(len(self._index))

        def means(product: Vector) -> BasisRows:
            rows, runs = read(product), _chunks(every, self._members)
            return _Means(sum((rows.gathered(k) @ self._weights[k] for k in runs), np.zeros(1)))

        return means


@dataclass(frozen=True)
class _Means(BasisRows):
    means: Vector

    def gathered(self, positions: Indices, members: Indices | slice = slice(None)) -> Matrix:
        return np.repeat(self.means[members, None], len(positions), axis=1)

    def furthest(self, sign: float) -> Vector:
        return np.array([np.copysign(np.inf, sign)])


class Mixture(Operator):
    """The matrix of one error."""

    def __init__(self, core: Operator, basis: Basis, shares: Vector) -> None:
        self._core, self._basis, self._shares = core, basis, shares
        self.shape = basis.height, core.shape[1]

    def _lift(self, index: Indices) -> Sparse:
        return self._basis.lift(index, sp.csr_array(self._shares[None])[np.zeros(len(index), int)])

    def apply(self, x: Vector) -> Vector:
        return self.lifted(self._core.apply(x))

    def lifted(self, product: Vector) -> Vector:
        every = np.arange(self.shape[0])
        return self._basis.rows(every)(product).under(self._shares, every)

    def combine(self, weights: Sparse) -> Sparse:
        used = np.unique(weights.indices)
        return self._core.combine(weights[:, used] @ self._lift(used))

    def transpose(self, index: Indices, weights: Vector) -> Vector:
        return summed(self._core, self._lift(index), weights)

    @property
    def lift(self) -> Callable[[Indices], Sparse]:
        return self._lift

    @property
    def core(self) -> Operator:
        return self._core

    @property
    def stored(self) -> tuple[Stored, ...]:
        return self._core.stored

    def with_inner(self, change: Change) -> "Mixture":
        return Mixture(change(self._core), self._basis, self._shares)

    @property
    def unsigned(self) -> Operator:
        is_signed = self._shares.min() < 0
        return Mixture(self._core, self._basis, np.abs(self._shares)) if is_signed else self


def summed(core: Operator, lift: Sparse, weights: Vector) -> Vector:
    """``weights @ lift @ core``."""
    lowered = weights @ lift
    used = np.flatnonzero(lowered)
    return core.transpose(used, lowered[used])
