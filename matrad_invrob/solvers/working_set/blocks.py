"""The rows that stand for one term in the restricted program, and how they grow."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Mask, Matrix, Vector
from matrad_invrob.program.operators import Operator
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.reductions import Hinged
from matrad_invrob.program.reductions.largest import pick
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.linalg.dense_rows import Piece
from matrad_invrob.solvers.working_set.variables import Variable

_FIRST_CELLS = 150
_SPLITS_PER_ROUND = 120
_NEAR = 0.1  # of the rows' perturbation: nearer to the threshold than this, cells get no smaller
_UNCOVERED = 0.9  # of what the cells hide, by a round's splits; the rest is in many cells


class Block(ABC):
    """Dense rows for one perturbation of one term, at one level.

    They hold all columns, so that pricing needs no new rows.
    """

    def __init__(self, term: Term, ceiling: Variable | None, scenario: int, level: float) -> None:
        self.term, self.ceiling, self.scenario, self.level = term, ceiling, scenario, level
        self.ids: Indices = np.zeros(0, np.int64)
        self.margin = 0.0  # by how much the restricted program tightens the bound
        self.duals: Vector = np.zeros(0)  # in the last answer; a sum of cells has the last one
        self._pieces: list[Piece] = []

    @property
    def is_firm(self) -> bool:
        """Whether it is a constraint or a part of one."""
        return self.ceiling is None or self.ceiling.worth is None

    def pieces(self) -> list[Piece]:
        """The rows. Only those that are new are fetched."""
        held = sum(map(len, self._pieces))
        if held < len(self.ids):
            self._pieces.append(Piece(np.ascontiguousarray(self._fetch(self.ids[held:]))))
        return self._pieces

    def keep(self, kept: Mask) -> None:
        """Drop the other rows."""
        if kept.all():
            return
        each = np.split(kept, np.cumsum([len(piece) for piece in self._pieces], dtype=int))
        pairs = zip(self._pieces, each, strict=False)
        self._pieces = [piece.only(own) for piece, own in pairs if own.any()]
        self.ids = self.ids[kept]

    @abstractmethod
    def multipliers(self) -> Multipliers:
        """The duals of the block's rows, as multipliers of the term's own."""

    @abstractmethod
    def _fetch(self, ids: Indices) -> Matrix: ...


class RowBlock(Block):
    """Some rows of a rowwise term. An id is made of a row's error and its position in the term."""

    @property
    def positions(self) -> Indices:
        """Those of its rows."""
        return self.ids % len(self.term)

    @property
    def errors(self) -> Indices:
        """Those of its rows, within the perturbation."""
        return self.ids // len(self.term)

    def add(self, positions: Indices, errors: Indices) -> None:
        """Take in those of the rows that are not there yet."""
        ids = errors.astype(np.int64) * len(self.term) + positions
        new = sorted(set(ids.tolist()).difference(self.ids.tolist()))
        self.ids = np.concatenate([self.ids, np.array(new, np.int64)])

    def bounds(self) -> Vector:
        """The right-hand side of each row."""
        return pick(self.term.limit(self.level), self.positions) - self.margin

    def multipliers(self) -> Multipliers:
        own = self.scenario, self.positions, self.duals, self.duals.sum()
        return Multipliers(self.term, None, *own, errors=self.errors)

    def _fetch(self, ids: Indices) -> Matrix:
        errors, positions = np.divmod(ids, len(self.term))
        return self.term.dense(self.level, self.scenario, positions, errors)


class CellBlock(Block):
    """A tail or an excess, with its rows merged into cells.

    A cell's mean exceeds the threshold by no more than its rows do on average, so this is a
    relaxation, and it is exact once no cell has rows on both sides of the threshold.
    """

    cvar_threshold: Variable | None = None  # the threshold, where that is free to move

    @property
    def reduction(self) -> Hinged:
        """The term's reduction."""
        assert isinstance(self.term.reduction, Hinged)
        return self.term.reduction

    @property
    def cap(self) -> float:
        """The most that one row can count."""
        return self.reduction.cap(len(self.term))

    def start(self, rows: Vector) -> None:
        """Cut the term into cells, the smaller the nearer their rows are to the threshold."""
        # A bound must hold exactly, so its cells are exploited more than an objective's.
        count = _FIRST_CELLS * (2 if self.is_firm else 1)
        distance = rows - self.reduction.cvar_threshold(rows)
        nearness = 1 / (np.abs(distance) + _NEAR * np.std(rows) + 1e-300)
        runs = np.cumsum(nearness / nearness.sum()) * count
        if len(rows) <= 2 * count:
            runs = np.arange(len(rows))
        ids, self.labels = np.unique(2 * runs.astype(int) + (distance > 0), return_inverse=True)
        self.ids = self.origins = np.arange(len(ids))  # origins: by id, the cell split from

    def sizes(self) -> Vector:
        """How many rows each cell has."""
        return np.bincount(self.labels)[self.ids].astype(float)

    def hidden(self, rows: Vector, threshold: float) -> Vector:
        """For each cell, by how much merging it lowers the term."""
        above = np.bincount(self.labels, np.maximum(rows - threshold, 0))[self.ids]
        below = np.bincount(self.labels, np.maximum(threshold - rows, 0))[self.ids]
        return self.cap * np.minimum(above, below)

    def split(self, rows: Vector, threshold: float, hidden: Vector) -> int:
        """Split the cells that hide most, by the side of the threshold. Returns how many."""
        order = np.argsort(-hidden)[: max(_SPLITS_PER_ROUND, len(hidden) // 2)]
        order = order[: np.searchsorted(np.cumsum(hidden[order]), _UNCOVERED * hidden.sum()) + 1]
        order = order[hidden[order] > 0]
        first = int(self.ids.max()) + 1
        successor = np.full(first, -1)
        successor[self.ids[order]] = first + 2 * np.arange(len(order))
        renamed = successor[self.labels]
        self.labels = np.where(renamed >= 0, renamed + (rows > threshold), self.labels)
        self.origins = np.r_[self.origins, np.repeat(self.ids[order], 2)]
        self.keep(successor[self.ids] < 0)
        self.ids = np.concatenate([self.ids, first + np.arange(2 * len(order))])
        return len(order)

    def multipliers(self) -> Multipliers:
        duals = self.duals
        each = np.zeros(self.ids.max() + 1)
        each[self.ids] = duals[:-1] / self.sizes()
        positions = np.arange(len(self.term))
        return Multipliers(self.term, None, self.scenario, positions, each[self.labels], duals[-1])

    def _fetch(self, ids: Indices) -> Matrix:
        row_of = np.full(self.ids.max() + 1, -1)
        row_of[ids] = np.arange(len(ids))
        members = np.flatnonzero(row_of[self.labels] >= 0)
        cells = self.labels[members]
        entries = 1 / np.bincount(cells)[cells], (row_of[cells], self.term.index[members])

        def means(operator: Operator, factor: float) -> Matrix:
            weights = sp.csr_array(entries, shape=(len(ids), operator.shape[0]))
            return operator.combine(factor * weights).toarray()

        return self.term.fetched(self.level, self.scenario, len(ids), means)
