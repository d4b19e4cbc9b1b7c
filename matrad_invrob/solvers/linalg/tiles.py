"""Dense rows, cut into tiles that leave out most of their zeros.

Rows with like runs of columns make a tile, whose square is a block on the diagonal of the normal
matrix.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.cores import both, each
from matrad_invrob.solvers.linalg.blas import add_square
from matrad_invrob.solvers.linalg.dense_rows import DenseRows

_TILED_FROM = 1e9  # flops of the square; below this, finding the tiles costs what they save
_SHARED_FROM = 2e8  # likewise, for handing half of it to another thread
_SHARED_TILES = 4  # for each thread
_TILE_ROWS = 256  # with fewer, BLAS slows down by more than the narrower tiles save
_WIDE = 1.5  # times the median run: such rows would widen any tile, so they get their own
_CHUNK = 2**19  # entries worked on at a time, which stay in the cache

_In = TypeVar("_In")
_Out = TypeVar("_Out")


@dataclass(eq=False)
class _Tile:
    rows: Indices | slice
    columns: slice
    entries: Matrix

    @cached_property
    def short(self) -> Matrix:
        return self.entries.astype(np.float32)

    def values(self, single: bool) -> Matrix:
        return self.short if single else self.entries


class Tiles:
    """A matrix. Its square has the columns in ``order``; all else is as in the matrix itself."""

    def __init__(self, matrix: DenseRows, may_cut: bool) -> None:
        self.count, self.width = matrix.shape
        self.order: Indices | slice = slice(None)
        self.ends: Indices | None = None  # of the square's rows, if that is banded
        if may_cut and self.count * self.width**2 >= _TILED_FROM and (runs := matrix.runs()):
            self._cut(matrix, *runs)
        else:
            self._tiles = [_Tile(slice(None), slice(None), matrix.whole)]

    def _cut(self, matrix: DenseRows, order: Indices, first: Indices, end: Indices) -> None:
        is_wide = end - first > _WIDE * np.median(end - first)
        runs = []
        for group in filter(len, (np.flatnonzero(is_wide), np.flatnonzero(~is_wide))):
            ranked = group[np.argsort((first + end)[group], kind="stable")]
            for rows in np.array_split(ranked, max(1, len(ranked) // _TILE_ROWS)):
                runs.append((np.sort(rows), slice(first[rows].min(), end[rows].max())))
        tiles = _each(lambda run: _Tile(*run, matrix.part(run[0], order[run[1]])), runs)
        ends = np.arange(1, self.width + 1)
        for tile in tiles:
            ends[tile.columns] = np.maximum(ends[tile.columns], tile.columns.stop)
        self.order, self.ends, self._tiles = order, np.maximum.accumulate(ends), tiles

    @property
    def flops(self) -> int:
        """Those of the square."""
        return sum(tile.entries.size * tile.entries.shape[1] for tile in self._tiles)

    def whole(self, single: bool) -> Matrix:
        """The matrix, which must not have been cut, in single or in double precision."""
        (tile,) = self._tiles
        return tile.values(single)

    def replace(self, places: slice, rows: Matrix) -> None:
        """Change some rows of a matrix that was not cut."""
        (tile,) = self._tiles
        tile.entries[places] = rows
        if "short" in vars(tile):
            tile.short[places] = rows

    def times(self, x: Vector, single: bool = False) -> Vector:
        """``matrix @ x``. Unlike that operator, ``dot`` always lets other threads run."""
        x, rows = x[self.order].astype(np.float32 if single else float), np.empty(self.count)
        parts = _each(lambda tile: tile.values(single).dot(x[tile.columns]), self._tiles)
        for tile, part in zip(self._tiles, parts, strict=True):
            rows[tile.rows] = part
        return rows

    def transposed(self, y: Vector, single: bool = False) -> Vector:
        """``y @ matrix``."""
        y, (ordered, columns) = y.astype(np.float32 if single else float), np.zeros((2, self.width))
        parts = _each(lambda tile: y[tile.rows].dot(tile.values(single)), self._tiles)
        for tile, part in zip(self._tiles, parts, strict=True):
            ordered[tile.columns] += part
        columns[self.order] = ordered
        return columns

    def magnitudes(self, scale: Vector) -> Vector:
        """``abs(matrix) @ scale``."""
        scale, rows = scale[self.order], np.empty(self.count)
        for tile in self._tiles:
            parts = (np.abs(tile.entries[part]) for part in _chunks(tile.entries, 1))
            rows[tile.rows] = np.concatenate([[], *(part @ scale[tile.columns] for part in parts)])
        return rows

    def square(self, weights: Vector, single: bool) -> Matrix:
        """The upper triangle of ``matrix.T @ diag(weights) @ matrix``."""
        roots = np.sqrt(weights).astype(np.float32 if single else float)
        parts = [
            (tile.values(single)[part], own[part], tile.columns)
            for tile, own in ((tile, roots[tile.rows, None]) for tile in self._tiles)
            for part in _chunks(tile.entries, 2 * _TILE_ROWS, 1 if self._tiles[1:] else 2)
        ]

        def summed(start: int, step: int) -> Matrix:
            total = np.zeros((self.width, self.width), roots.dtype)
            for entries, own, columns in parts[start::step]:
                add_square(total[columns, columns], entries * own)
            return total

        if self.flops < _SHARED_FROM:
            return summed(0, 1)
        total, rest = both(lambda: summed(0, 2), lambda: summed(1, 2))
        total += rest
        return total


def _each(work: Callable[[_In], _Out], tiles: list[_In]) -> list[_Out]:
    """The result for each tile; on two cores, if they are many."""
    return each(work, tiles, len(tiles) >= 2 * _SHARED_TILES)


def _chunks(matrix: Matrix, rows: int, multiple: int = 1) -> list[slice]:
    """Equal parts, a multiple of so many, with up to so many rows or else as fit in the cache."""
    rows = max(rows, _CHUNK // max(1, matrix.shape[1]))
    count = multiple * math.ceil(len(matrix) / (multiple * rows))
    return [slice(*ends) for ends in pairwise(np.linspace(0, len(matrix), count + 1, dtype=int))]
