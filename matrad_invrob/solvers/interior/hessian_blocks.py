"""Gradients and Hessians of smooth terms, through the few rows of the matrices that they touch.

An operator is a lift times a stored core; on the CT grid the lift is the interpolation, and each
shift is another lift before the same core. The exact Hessian is only multiplied by. The one that is
factorised is made from a sample of the rows.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Matrix, Sparse, Vector
from matrad_invrob.cores import each
from matrad_invrob.program.operators import HALVED_FROM, selection
from matrad_invrob.solvers.interior.core_rows import CoreRows
from matrad_invrob.solvers.interior.smooth_terms import Local

_SAMPLED = 5  # rows for each variable; with fewer, conjugate gradients lose what the product gains
_FEWEST_SAMPLED = 3000  # so many cost next to nothing
_FLATTENING = 0.8  # the power of a leverage that is sampled by, since its estimate is noisy
_SPARSE = 0.01  # of the entries: below this, a sparse product beats the dense one
_JITTER = 1e-10  # of a trace, to factorise matrices that are only semidefinite


class Placed(NamedTuple):
    """A term's expansion, the number of its curved row, and how many times it counts there."""

    local: Local
    row: int
    weight: float


class HessianBlock:
    """The smooth terms whose operators share a lift or a core, which is then fetched once."""

    def __init__(self, placed: Sequence[Placed]) -> None:
        self.placed = placed
        self.operators = list({op: None for p in placed for op in p.local.tracked.operators})
        indices = [p.local.tracked.term.index[p.local.positions] for p in placed]
        active, rank = _ranked(indices, self.operators[0].shape[0])
        self.places, self.count = [rank[index] for index in indices], len(active)
        lifts = {own: self._lift(own, active) for own in {op.lift for op in self.operators}}
        if list(lifts) != [None]:
            width = self.operators[0].core.shape[0]
            active, rank = _ranked([lift.indices for lift in lifts.values()], width)
            shape = self.count, len(active)
            for own, lift in lifts.items():
                lifts[own] = sp.csr_array((lift.data, rank[lift.indices], lift.indptr), shape)
        cores = list({operator.core: None for operator in self.operators})
        self.cores = [CoreRows(core.rows(active)) for core in cores]
        self._is_large = sum(core.matrix.nnz for core in self.cores) >= HALVED_FROM
        # For each operator: the number of its core, and its lift or None for the identity.
        self.core_of = [cores.index(operator.core) for operator in self.operators]
        self.lifts = [None if list(lifts) == [None] else lifts[op.lift] for op in self.operators]

    def _lift(self, rows_of: Callable[[Indices], Sparse] | None, active: Indices) -> Sparse:
        """A lift's rows for the active voxels, empty where no term reads them through it."""
        if rows_of is None:
            return selection(active, self.operators[0].shape[0])
        is_read = np.zeros(self.count, bool)
        for entry, places in zip(self.placed, self.places, strict=True):
            is_read[places] |= any(op.lift == rows_of for op in entry.local.tracked.operators)
        rows = rows_of(active[is_read])
        starts = rows.indptr[np.r_[0, np.cumsum(is_read)]]
        return sp.csr_array((rows.data, rows.indices, starts), (self.count, rows.shape[1]))

    def _numbers(self, local: Local) -> list[int]:
        return [self.operators.index(operator) for operator in local.tracked.operators]

    def _products(self, x: Matrix, single: bool = False) -> list[Matrix]:
        """The product of each operator's rows with a vector, or with a few."""
        products = each(lambda core: core.times(x, single), self.cores, self._is_large)
        pairs = zip(self.lifts, self.core_of, strict=True)
        return [products[k] if lift is None else lift @ products[k] for lift, k in pairs]

    def _transposed(self, forces: Mapping[int, Vector], single: bool = False) -> Vector:
        """The sum of the operators' rows, weighed by a vector for each operator's number."""
        lowered: dict[int, Vector] = {}
        for number, force in forces.items():
            core = self.core_of[number]
            lowered[core] = _transposed(self.lifts[number], force) + lowered.get(core, 0.0)
        is_large = self._is_large and len(lowered) == len(self.cores)
        parts = each(lambda k: self.cores[k].transposed(lowered[k], single), [*lowered], is_large)
        return sum(parts, np.zeros(self.cores[0].shape[1]))

    def add_gradients(self, gradients: Matrix) -> None:
        """Add each term's gradient to its row."""
        slopes: dict[int, dict[int, Vector]] = defaultdict(
            lambda: defaultdict(lambda: np.zeros(self.count))
        )
        for (local, row, weight), places in zip(self.placed, self.places, strict=True):
            for number, mix in zip(self._numbers(local), local.mix, strict=True):
                slopes[row][number][places] += weight * mix * local.slope
        for row, own in slopes.items():
            gradients[row] += self._transposed(own)

    def weigh(self, duals: Vector) -> None:
        """Set up the Hessian of the rows, each times its multiplier."""
        pairs: dict[tuple[int, int], Vector] = defaultdict(lambda: np.zeros(self.count))
        for (local, row, weight), places in zip(self.placed, self.places, strict=True):
            numbers, layers = self._numbers(local), list(local.layers())
            for a, first in enumerate(numbers):
                for b, second in enumerate(numbers):
                    if first >= second:
                        diagonal = sum(weights * mix[a] * mix[b] for weights, mix in layers)
                        pairs[first, second][places] += duals[row] * weight * diagonal
        self.pairs = dict(pairs)

    def changes(self, x: Vector) -> Iterator[tuple[Placed, Matrix]]:
        """For each term, the products of its operators' rows with a vector."""
        products = self._products(x)
        for placed, places in zip(self.placed, self.places, strict=True):
            yield placed, np.array([products[k][places] for k in self._numbers(placed.local)])

    def times(self, x: Vector, single: bool) -> Vector:
        """The Hessian times a vector, for which single precision may do."""
        products = self._products(x, single)
        forces = np.zeros((len(products), self.count))
        for (first, second), diagonal in self.pairs.items():
            forces[first] += diagonal * products[second]
            if first != second:
                forces[second] += diagonal * products[first]
        return self._transposed(dict(enumerate(forces)), single)

    def root(self, probes: Matrix, columns: Indices, dtype: type) -> Matrix | Sparse:
        """Rows R, on these columns, with R' R near the Hessian. They may be sparse.

        Rows are sampled by their squared products with ``probes``, variables x a few.
        """
        count, size = len(self.operators), self.count
        products = [image.astype(np.float32) for image in self._products(probes, True)]
        # Column j of a voxel's factor makes one row from that voxel's rows in all the operators.
        factors = _factorised(self.pairs, count)
        squares = np.zeros((count, size))
        for layer in {layer for _, layer in factors}:
            parts = [(f, products[number]) for (number, k), f in factors.items() if k == layer]
            mixed = sum(f.astype(np.float32)[:, None] * image for f, image in parts)
            squares[layer] = np.einsum("vp,vp->v", mixed, mixed)
        wanted = max(_FEWEST_SAMPLED, _SAMPLED * len(columns))
        chosen, chances = _sample(squares.ravel() ** _FLATTENING, wanted)
        layers, voxels = np.divmod(chosen, size)
        weights = np.zeros((count, len(chosen)))
        for (number, layer), factor in factors.items():
            own = layers == layer
            weights[number, own] = factor[voxels[own]] / np.sqrt(chances[own])
        mixes: dict[int, Sparse] = {}
        for lift, number, own in zip(self.lifts, self.core_of, weights, strict=True):
            mix = sp.diags_array(own) @ (selection(voxels, size) if lift is None else lift[voxels])
            mixes[number] = mixes[number] + mix if number in mixes else mix.tocsr()
        if mixes and all(core.density < _SPARSE for core in self.cores):
            first, *others = (mix @ self.cores[number].matrix for number, mix in mixes.items())
            if (whole := sum(others, first)).nnz < _SPARSE * np.prod(whole.shape):
                return whole[:, columns]
        rows: Matrix = np.zeros((len(chosen), len(columns)), dtype)
        for number, mix in mixes.items():
            core, taken = self.cores[number], np.flatnonzero(np.diff(mix.indptr))
            mix = mix[taken]
            used, rank = _ranked([mix.indices], mix.shape[1])
            entries = mix.data.astype(dtype), rank[mix.indices], mix.indptr
            mix = sp.csr_array(entries, (len(taken), len(used)))
            part = mix @ core.dense(used, columns, dtype)
            if len(mixes) == 1 and len(taken) == len(rows):
                return part
            rows[slice(None) if len(taken) == len(rows) else taken] += part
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


def blocks_of(placed: Sequence[Placed]) -> list[HessianBlock]:
    """The smooth terms that touch any row, sorted into blocks."""
    groups: list[tuple[set[object], list[Placed]]] = []
    for entry in placed:
        operators = entry.local.tracked.operators
        if len(entry.local.positions) and operators:
            shared: set[object] = {(op.lift, op.shape[0]) for op in operators}
            shared |= {(op.core, op.shape[0]) for op in operators}
            joined = [group for group in groups if group[0] & shared]
            groups = [group for group in groups if not group[0] & shared]
            members = [member for _, own in joined for member in own]
            groups.append((shared.union(*(own for own, _ in joined)), [*members, entry]))
    return [HessianBlock(members) for _, members in groups]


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
