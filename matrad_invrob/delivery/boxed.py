"""A machine's segments with each leaf in a box, so that the fluence is linear and the limits hold.

A box lies in one cell, and is so small that no limit is broken wherever the leaves stand in theirs.
The variables are each segment's weight a and, for each leaf, a times the share of its box that it
leaves open.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Matrix, Sparse, Vector
from matrad_invrob.delivery.leaves import AT_AN_END
from matrad_invrob.delivery.segments import Segments
from matrad_invrob.delivery.settings import Settings

_OUTWARDS = np.array([[-1.0], [1.0]])  # of the left and the right leaves
_SMALLEST = 0.01  # of a cell: a leaf with less room stands still
_JOINED_MM = 2.0  # of two openings that overlap, so much stays


@dataclass(frozen=True, eq=False)
class Boxed:
    """``inner`` and ``size`` have a row for the left leaves, and one for the right ones."""

    settings: Settings
    inner: Matrix  # where a leaf leaves least open
    size: Matrix

    @classmethod
    def round(cls, settings: Settings, slopes: Vector | None = None) -> "Boxed":
        """A leaf at an end of its cell gets its box in the next, if that promises a gain."""
        # Counted outwards, both leaves are alike: the cell k lies between k and k + 1.
        tips, ends = _OUTWARDS * [settings.left, settings.right], _OUTWARDS * settings.runs
        innermost, cell = tips - _room(settings), np.minimum(np.floor(tips), ends - 1)
        if slopes is not None:
            by_cell = settings.collimator.slopes(slopes)

            def slope(cells: Matrix) -> Matrix:
                index = np.clip(_OUTWARDS * (cells + 0.5), 0, by_cell.shape[1] - 1).astype(int)
                return by_cell[settings.track, index]

            out = (tips - cell > 1 - AT_AN_END) & (cell + 1 < ends) & (slope(cell + 1) < 0)
            back = (
                (tips - cell < AT_AN_END) & (innermost < cell - AT_AN_END) & (slope(cell - 1) > 0)
            )
            cell = cell + out - back
        inner = np.maximum(innermost, cell)
        size = np.where(cell + 1 - inner < _SMALLEST, 0.0, cell + 1 - inner)
        left, right = _OUTWARDS * np.clip(tips, inner, inner + size)
        return cls(replace(settings, left=left, right=right), _OUTWARDS * inner, size)

    @property
    def weight(self) -> Vector:
        return self.settings.weight

    @cached_property
    def _free(self) -> tuple[Indices, ...]:
        """The side and the pair of each leaf that has a variable."""
        return np.nonzero(self.size)

    @cached_property
    def owners(self) -> Indices:
        return self.settings.segment[self._free[1]]

    @property
    def point(self) -> Vector:
        opened = np.abs([self.settings.left, self.settings.right] - self.inner)[self._free]
        return np.r_[self.weight, self.weight[self.owners] * opened / self.size[self._free]]

    @cached_property
    def matrix(self) -> Sparse:
        settings, collimator = self.settings, self.settings.collimator
        edges, count = np.arange(collimator.cells), len(self.weight)
        left, right = self.inner[:, :, None]
        least = np.maximum(np.minimum(right, edges + 1) - np.maximum(left, edges), 0.0)
        pair, cell = np.nonzero(least)
        middles = (self.inner + _OUTWARDS * self.size / 2)[self._free].astype(int)
        cells = np.r_[settings.track[pair], settings.track[self._free[1]]] * collimator.cells
        variables = np.r_[settings.segment[pair], count + np.arange(len(middles))]
        where = np.array([cells + np.r_[cell, middles], variables], np.int32)
        shape = collimator.usable.size, count + len(middles)
        opened = sp.csr_array((np.r_[least[pair, cell], self.size[self._free]], where), shape=shape)
        leak = collimator.limits.transmission
        leaks = sp.csr_array(leak * (collimator.beam_of_bixel[:, None] == settings.beam))
        leaks.resize(leaks.shape[0], shape[1])
        return (1 - leak) * (collimator.to_bixels @ opened) + leaks

    def at(self, point: Vector) -> "Boxed":
        weight, shares = point[: len(self.weight)], np.zeros(self.size.shape)
        shares[self._free] = point[len(weight) :] / np.maximum(weight[self.owners], 1e-300)
        left, right = self.inner + _OUTWARDS * self.size * np.clip(shares, 0, 1)
        return replace(self, settings=replace(self.settings, weight=weight, left=left, right=right))

    def moved(self, slopes: Vector) -> "Boxed":
        return self.round(self.settings, slopes)

    def without_slits(self) -> "Boxed":
        return self.round(self.settings)

    def segments(self, mu_per_weight: float) -> Segments:
        return self.settings.segments(mu_per_weight)


def _room(settings: Settings) -> Matrix:
    """How far each leaf may close, if all others do too. Openings that are joined stay so."""
    left, right, limits = settings.left, settings.right, settings.collimator.limits
    spare = (settings.area - limits.min_area_cm2) / settings.by_segment(settings.cell_cm2)
    room = np.tile(np.minimum(right - left - settings.least_gap, spare[settings.segment]), (2, 1))
    pairs, joined = settings.neighbours, _JOINED_MM / settings.collimator.step[settings.track]
    is_tied = (np.diff(settings.track)[pairs] == 1) | (not limits.interdigitation)
    for one, other in ((pairs, pairs + 1), (pairs + 1, pairs)):
        shared = right[other] - left[one]
        is_kept = is_tied & ((shared > 0) | (not limits.interdigitation))
        slack = np.where(is_kept, shared - joined[one], np.inf)
        room[0, one], room[1, other] = np.minimum([room[0, one], room[1, other]], slack)
    return np.maximum(room, 0.0) / 2
