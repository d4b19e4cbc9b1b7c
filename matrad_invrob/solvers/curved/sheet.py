"""Gradients and Hessians of pieces, through the few rows of the matrices that they touch.

An operator is a lift times a stored core; on the CT grid the lift is the interpolation. The exact
Hessian is only multiplied by. The one that is factorised is made from a sample of the rows.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Matrix, Sparse, Vector
from matrad_invrob.program.operators import Operator, selection
from matrad_invrob.solvers.curved.pieces import Local

_SAMPLED = 5  # rows for each variable; with fewer, conjugate gradients lose what the product gains
_FEWEST_SAMPLED = 3000  # so many cost next to nothing
_FLATTENING = 0.8  # the power of a leverage that is sampled by, since its estimate is noisy
_JITTER = 1e-10  # of a trace, to factorise matrices that are only semidefinite


class Placed(NamedTuple):
    """A piece's expansion, the number of its curved row, and how many times it counts there."""

    local: Local
    row: int
    weight: float


class Sheet:
    """The pieces whose operators share a lift."""

    def __init__(self, placed: Sequence[Placed]) -> None:
        self.placed = placed
        self.operators = list({op: None for p in placed for op in p.local.piece.operators})
        indices = [p.local.piece.term.index[p.local.positions] for p in placed]
        active, rank = _ranked(indices, self.operators[0].shape[0])
        self.places, self.count = [rank[index] for index in indices], len(active)
        self.lift: Sparse | None = None
        if (rows_of := self.operators[0].lift) is not None:
            lift = rows_of(active)
            active, rank = _ranked([lift.indices], lift.shape[1])
            parts = lift.data, rank[lift.indices], lift.indptr
            self.lift = sp.csr_array(parts, shape=(self.count, len(active)))
        self.cores = [operator.core.rows(active) for operator in self.operators]

    def _numbers(self, local: Local) -> list[int]:
        return [self.operators.index(operator) for operator in local.piece.operators]

    def _up(self, values: Vector) -> Vector:
        return values if self.lift is None else self.lift @ values

    def _down(self, values: Vector) -> Vector:
        return values if self.lift is None else self.lift.T @ values

    def add_gradients(self, gradients: Matrix) -> None:
        """Add each piece's gradient to its row."""
        slopes: dict[tuple[int, int], Vector] = defaultdict(lambda: np.zeros(self.count))
        for (local, row, weight), places in zip(self.placed, self.places, strict=True):
            for number, mix in zip(self._numbers(local), local.mix, strict=True):
                slopes[number, row][places] += weight * mix * local.slope
        for (number, row), slope in slopes.items():
            gradients[row] += _transposed(self.cores[number], _transposed(self.lift, slope))

    def weigh(self, duals: Vector) -> None:
        """Set up the Hessian of the rows, each times its multiplier."""
        pairs: dict[tuple[int, int], Vector] = defaultdict(lambda: np.zeros(self.count))
        for (local, row, weight), places in zip(self.placed, self.places, strict=True):
            numbers, layers = self._numbers(local), list(local.layers())
            for a, first in enumerate(numbers):
                for b, second in enumerate(numbers):
                    if first >= second:
                        bend = sum(weights * mix[a] * mix[b] for weights, mix in layers)
                        pairs[first, second][places] += duals[row] * weight * bend
        self.pairs = dict(pairs)

    def changes(self, x: Vector) -> Iterator[tuple[Placed, Matrix]]:
        """For each piece, the products of its operators' rows with a vector."""
        images = [self._up(core @ x) for core in self.cores]
        for placed, places in zip(self.placed, self.places, strict=True):
            yield placed, np.array([images[k][places] for k in self._numbers(placed.local)])

    def times(self, x: Vector) -> Vector:
        """The Hessian times a vector."""
        images = [self._up(core @ x) for core in self.cores]
        forces = np.zeros((len(images), self.count))
        for (first, second), bend in self.pairs.items():
            forces[first] += bend * images[second]
            if first != second:
                forces[second] += bend * images[first]
        parts = (core.T @ self._down(f) for core, f in zip(self.cores, forces, strict=True))
        return sum(parts, np.zeros(len(x)))

    def root(self, probes: Matrix, columns: Indices, dtype: type) -> Matrix:
        """Rows R, on these columns, with R' R near the Hessian.

        Rows are sampled by their squared products with ``probes``, variables x a few.
        """
        count, size = len(self.cores), self.count
        images = [self._up(core @ probes).astype(np.float32) for core in self.cores]
        # Column j of a voxel's factor makes one row from that voxel's rows in all the operators.
        factors = _factorised(self.pairs, count)
        squares = np.zeros((count, size))
        for layer in {layer for _, layer in factors}:
            parts = [(f, images[number]) for (number, k), f in factors.items() if k == layer]
            products = sum(f.astype(np.float32)[:, None] * image for f, image in parts)
            squares[layer] = np.einsum("vp,vp->v", products, products)
        wanted = max(_FEWEST_SAMPLED, _SAMPLED * len(columns))
        chosen, chances = _sample(squares.ravel() ** _FLATTENING, wanted)
        layers, voxels = np.divmod(chosen, size)
        weights = np.zeros((count, len(chosen)))
        for (number, layer), factor in factors.items():
            own = layers == layer
            weights[number, own] = factor[voxels[own]] / np.sqrt(chances[own])
        lift = selection(voxels, size) if self.lift is None else self.lift[voxels]
        rows: Matrix = np.zeros((len(chosen), len(columns)), dtype)
        for core, own in zip(self.cores, weights, strict=True):
            taken = np.flatnonzero(own)
            mix = lift[taken]
            used, rank = _ranked([mix.indices], mix.shape[1])
            data = (mix.data * np.repeat(own[taken], np.diff(mix.indptr))).astype(dtype)
            mix = sp.csr_array((data, rank[mix.indices], mix.indptr), (len(taken), len(used)))
            part = core[used] if len(columns) == len(probes) else core[used][:, columns]
            part.data = part.data.astype(dtype)
            rows[slice(None) if len(taken) == len(rows) else taken] += mix @ part.toarray()
        return rows


def _factorised(pairs: dict[tuple[int, int], Vector], count: int) -> dict[tuple[int, int], Vector]:
    """Cholesky factors of many small semidefinite matrices, given entry by entry."""
    rest, factors = dict(pairs), dict[tuple[int, int], Vector]()
    least = _JITTER * sum(np.abs(pairs.get((k, k), 0.0)) for k in range(count)) + 1e-300
    # The last operator first: with the nominal one last, scenarios cause no fill.
    for k in reversed(range(count)):
        if (k, k) not in rest:
            continue
        is_usable = rest[k, k] > least
        inverse = is_usable / np.sqrt(np.where(is_usable, rest[k, k], 1.0))
        column = {j: rest[k, j] * inverse for j in range(k + 1) if (k, j) in rest}
        factors |= {(j, k): entries for j, entries in column.items()}
        for i, j in itertools.product(column, repeat=2):
            if k > i >= j:
                rest[i, j] = rest.get((i, j), 0.0) - column[i] * column[j]
    return factors


def sheets_of(placed: Sequence[Placed]) -> list[Sheet]:
    """The pieces that touch any row, sorted onto sheets."""
    groups: dict[object, list[Placed]] = defaultdict(list)
    for entry in placed:
        if len(entry.local.positions) and entry.local.piece.operators:
            operator: Operator = entry.local.piece.operators[0]
            groups[operator.lift, operator.shape[0]].append(entry)
    return [Sheet(group) for group in groups.values()]


def _ranked(indices: Sequence[Indices], size: int) -> tuple[Indices, Indices]:
    """The numbers that occur, sorted, and for each of them its place among those."""
    occurs = np.zeros(size, bool)
    for index in indices:
        occurs[index] = True
    found, rank = np.flatnonzero(occurs), np.empty(size, np.int32)
    rank[found] = np.arange(len(found))
    return found, rank


def _transposed(matrix: Sparse | None, y: Vector) -> Vector:
    """``y @ matrix``, where most of y may be 0; None is the identity."""
    if matrix is None:
        return y
    used = np.flatnonzero(y)
    return y[used] @ matrix[used] if 4 * len(used) < len(y) else matrix.T @ y


def _sample(importance: Vector, count: int) -> tuple[Indices, Vector]:
    """About ``count`` rows, evenly spaced by importance, and the chance that each one had."""
    rows = np.flatnonzero(importance)
    if len(rows) <= count:
        return rows, np.ones(len(rows))
    ranked = np.sort(importance[rows])
    # The most important rows are all taken, and the others share what is left of the count.
    quanta = np.cumsum(ranked)[-count:] / np.arange(1, count + 1)
    quantum = quanta[np.flatnonzero(ranked[-count:] <= quanta)[-1]]
    chances = np.minimum(importance[rows] / quantum, 1.0)
    taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0.0) > 0
    return rows[taken], chances[taken]
