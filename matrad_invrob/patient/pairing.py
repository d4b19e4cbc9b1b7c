"""Which voxels of a structure's nominal contour stand for each voxel of a moved one."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Sparse, Vector
from matrad_invrob.patient.case import Grid
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.program.operators import narrowed_columns

_HALVINGS = 9  # to eighths of the volume along each axis; finer parts cost a sort each


def pairing(moved: Indices, nominal: Indices, grid: Grid) -> Sparse:
    """A square matrix whose rows ``moved`` are means of the voxels ``nominal`` at like places.

    Each nominal voxel has the same weight in all. So by Jensen's inequality no convex figure of
    these means is worse than that of the nominal voxels, though the two counts may differ.
    """
    m, n = len(moved), len(nominal)
    # Both contours are laid along one line of length m n, and share where they overlap.
    ends = np.union1d(np.arange(m + 1) * n, np.arange(n + 1) * m)
    places = _by_place(moved, grid)[ends[:-1] // n], _by_place(nominal, grid)[ends[:-1] // m]
    return sp.csr_array((np.diff(ends) / n, places), shape=(grid.size, grid.size))


def _by_place(voxels: Indices, grid: Grid) -> Indices:
    """The voxels in the order that halving the volume along each axis in turn leaves them in."""
    for halving in range(_HALVINGS):
        axes = np.roll(np.arange(3), halving)
        places = np.unravel_index(voxels, grid.shape, order="F")
        key = np.ravel_multi_index([places[a] for a in axes], [grid.shape[a] for a in axes])
        parts = np.arange(len(voxels)) * 2**halving // len(voxels)
        voxels = voxels[np.argsort(parts * grid.size + key)]
    return voxels


@dataclass(frozen=True, eq=False)
class Paired:
    """A resampler followed by a pairing. It answers as a resampler does."""

    shares: Sparse
    resampler: Resampler | None  # None on the dose grid

    def apply(self, dose: Vector) -> Vector:
        return self.shares @ (self.resampler.apply(dose) if self.resampler else dose)

    def transpose(self, values: Vector) -> Vector:
        values = values @ self.shares
        return self.resampler.transpose(values) if self.resampler else values

    def rows(self, voxels: Indices) -> Sparse:
        rows = self.shares[voxels]
        if self.resampler is None:
            return rows
        used, narrow = narrowed_columns(rows)
        return narrow @ self.resampler.rows(used)
