"""The dense rows of a small program, left in the pieces that the working set fetched them in.

A voxel gets dose only from beamlets that pass near it. With the columns in a fitting order, which
for coplanar beams is that along the patient, each row is zero outside one run of columns. The order
is found once in a solve, and each row's run once, however often rows and columns come and go.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Matrix, Vector

_SAMPLE, _SWEEPS = 400, 5  # rows that the order is found from, and passes over them
_WORTH_RUNS = 0.7  # of the columns: rows that are longer on average gain nothing from an order


@dataclass(eq=False)
class Piece:
    """Rows that were fetched together, on all columns."""

    entries: Matrix
    spans: Matrix | None = None  # for each row, the least and the largest place of its entries

    def __len__(self) -> int:
        return len(self.entries)

    def only(self, kept: Mask) -> "Piece":
        """Some of the rows."""
        if kept.all():
            return self
        return Piece(self.entries[kept], None if self.spans is None else self.spans[kept])


class Band:
    """A place on a line for each column, near to those that it shares rows with."""

    def __init__(self) -> None:
        self.places: Vector = np.zeros(0)  # NaN for a column in which no row has had an entry
        self._is_narrow = False

    def span(self, pieces: Sequence[Piece]) -> bool:
        """Give the pieces their spans, if those are short enough to be of use."""
        if not len(self.places):
            stride = max(1, sum(map(len, pieces)) // _SAMPLE)
            sample = np.vstack([piece.entries[::stride] != 0 for piece in pieces])
            self.places = _reciprocal_means(sample)
            first, end = _within(np.sort(self.places), *self._spans(sample).T)
            length = np.sqrt(np.mean((end - first) ** 2))
            self._is_narrow = bool(length <= _WORTH_RUNS * len(self.places))
        for piece in pieces if self._is_narrow else ():
            if piece.spans is None:
                piece.spans = self._spans(piece.entries != 0)
        return self._is_narrow

    def _spans(self, pattern: Mask) -> Matrix:
        is_placed = ~np.isnan(self.places)
        if (is_new := pattern.any(axis=0) & ~is_placed).any():  # so no earlier span changes
            rows = pattern[pattern[:, is_new].any(axis=1)]
            centres = _means(rows[:, is_placed], self.places[is_placed])
            self.places[is_new] = _means(rows[:, is_new].T, centres)
        order = np.argsort(self.places, kind="stable")
        ordered = pattern.take(order, axis=1)
        ends = np.c_[ordered.argmax(axis=1), -1 - ordered[:, ::-1].argmax(axis=1)]
        return np.where(ordered.any(axis=1, keepdims=True), self.places[order[ends]], 0.0)


class Runs(NamedTuple):
    """An order of the columns, and where in it each row's entries begin and end."""

    order: Indices
    first: Indices
    end: Indices


@dataclass(eq=False)
class DenseRows:
    """Some ``columns`` of the pieces, and then the ``further`` ones. Rows in no piece are zero."""

    pieces: dict[int, Piece]  # by their first row
    columns: Indices
    further: Matrix
    band: Band = field(default_factory=Band)

    @classmethod
    def of(cls, matrix: Matrix) -> "DenseRows":
        """Those of a matrix, which is not copied."""
        rows = cls({0: Piece(matrix)}, np.arange(matrix.shape[1]), matrix[:, :0])
        rows.whole = matrix
        return rows

    def __len__(self) -> int:
        return len(self.further)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the matrix."""
        return len(self), len(self.columns) + self.further.shape[1]

    @cached_property
    def whole(self) -> Matrix:
        """The matrix."""
        whole, is_zero = np.empty(self.shape), np.ones(len(self), bool)
        own, whole[:, len(self.columns) :] = whole[:, : len(self.columns)], self.further
        for first, piece in self.pieces.items():
            # With mode "raise", NumPy would write to a buffer first.
            piece.entries.take(self.columns, 1, own[first : first + len(piece)], mode="clip")
            is_zero[first : first + len(piece)] = False
        own[is_zero] = 0.0
        return whole

    def part(self, rows: Indices, columns: Indices) -> Matrix:
        """Some rows, which are sorted, on some columns."""
        part, is_further = np.zeros((len(rows), len(columns))), columns >= len(self.columns)
        own = self.columns.take(columns, mode="clip")
        for first, piece in self.pieces.items():
            low, high = np.searchsorted(rows, [first, first + len(piece)])
            if low < high:
                places = ((rows[low:high] - first) * piece.entries.shape[1])[:, None] + own
                piece.entries.reshape(-1).take(places, out=part[low:high], mode="clip")
        part[:, is_further] = self.further[rows][:, columns[is_further] - len(self.columns)]
        return part

    def runs(self) -> Runs | None:
        """None if no order gathers the entries well."""
        if not any(self.pieces.values()) or not self.band.span(list(self.pieces.values())):
            return None
        spans, is_used = np.zeros((len(self), 2)), self.further != 0
        for first, piece in self.pieces.items():
            spans[first : first + len(piece)] = piece.spans
        further = _means(is_used.T, spans.mean(axis=1))
        low = np.minimum(spans[:, 0], np.where(is_used, further, np.inf).min(1, initial=np.inf))
        high = np.maximum(spans[:, 1], np.where(is_used, further, -np.inf).max(1, initial=-np.inf))
        places = np.r_[self.band.places[self.columns], further]
        order = np.argsort(places, kind="stable")
        return Runs(order, *_within(places[order], low, high))


def _within(places: Vector, low: Vector, high: Vector) -> tuple[Indices, Indices]:
    """The run of sorted places in each span."""
    return np.searchsorted(places, low), np.searchsorted(places, high, "right")


def _means(pattern: Mask, values: Vector) -> Vector:
    """For each row, the mean of the values that it marks, or 0."""
    return np.asarray(pattern @ values / np.maximum(pattern.sum(axis=1), 1))


def _reciprocal_means(pattern: Mask) -> Vector:
    """Places for the columns, each of which is the mean of its rows' mean places."""
    marks = pattern.astype(np.float32)
    in_row, in_column = np.maximum(marks.sum(axis=1), 1), np.maximum(marks.sum(axis=0), 1)
    places = np.random.default_rng(0).standard_normal(marks.shape[1:], np.float32)
    for _ in range(_SWEEPS):
        places = (marks @ places / in_row) @ marks / in_column
        places -= places @ in_column / in_column.sum()
        places /= np.abs(places).max() or 1
    return np.where(pattern.any(axis=0), places.astype(float), np.nan)
