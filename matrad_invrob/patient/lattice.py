"""Dose cubes and their copies moved by whole voxels, as the basis of the dose under any error."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Mask, Matrix, Sparse, Vector
from matrad_invrob.patient.case import Grid
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.patient.margins import spacing
from matrad_invrob.program.shells import Basis, BasisRows

_APART = 0.02  # of a step: points that lie no further apart count as one


def parts_of_steps(source: Grid, grid: Grid) -> Indices:
    """Into how many parts a lattice cuts a grid's steps along y, x and z.

    It has all the source's points if it can. Otherwise it is twice as fine, since each
    interpolation blurs.
    """
    parts = []
    for own, wanted, step, ratio in zip(
        (source.y, source.x, source.z),
        (grid.y, grid.x, grid.z),
        np.nan_to_num(spacing(grid), nan=1.0),
        np.nan_to_num(spacing(grid) / spacing(source), nan=0.0),
        strict=True,
    ):
        places = (own[1:-1] - wanted[0]) / step * (count := max(1, round(ratio)))
        has_all = np.allclose(places, places.round(), rtol=0, atol=_APART)
        parts.append(count if has_all else max(1, math.ceil(2 * ratio)))
    return np.array(parts)


class Lattice(Basis, ABC):
    """The core stacks cubes on ``source``. A member is one on ``grid``, read some steps on.

    ``members`` has a row for each: the cube's number, and the steps along y, x and z.
    """

    def __init__(self, source: Grid, grid: Grid, members: Indices, count: int) -> None:
        self.height, self._source, self._grid, self._count = grid.size, source, grid, count
        self._cubes, self._steps = members[:, 0], members[:, 1:]
        self._margin = np.abs(self._steps).max(axis=0)
        self._parts = parts_of_steps(source, grid)
        self._whole = self._box(np.zeros(3, int), self._parts * (np.array(grid.shape) - 1))

    def _box(self, low: Indices, high: Indices) -> "Box":
        """The points between two corners, and those that they read."""
        grid, axes = self._grid, []
        for k, (axis, step) in enumerate(zip((grid.y, grid.x, grid.z), spacing(grid), strict=True)):
            wanted = (
                np.arange(low[k] - self._margin[k], high[k] + self._margin[k] + 1) / self._parts[k]
            )
            beyond = np.nan_to_num(step) * (wanted - np.clip(wanted, 0, len(axis) - 1))
            axes.append(np.interp(wanted, np.arange(len(axis)), axis) + beyond)
        y, x, z = axes
        strides = np.array([1, len(y), len(y) * len(x)])
        resampler = Resampler(self._source, Grid(x, y, z))
        return Box(resampler, low - self._margin, strides, self._steps @ strides)

    def _coordinates(self, index: Indices) -> Indices:
        return self._parts[:, None] * np.unravel_index(index, self._grid.shape, order="F")

    def lift(self, index: Indices, shares: Sparse) -> Sparse:
        box, size = self._whole, self._source.size
        places = box.places(self._coordinates(index)).repeat(np.diff(shares.indptr))
        rows = box.resampler.rows(places + box.offsets[shares.indices])
        counts, shape = np.diff(rows.indptr), (len(index), self._count * size)
        columns = rows.indices + (size * self._cubes[shares.indices]).repeat(counts)
        entries = rows.data * shares.data.repeat(counts), columns, rows.indptr[shares.indptr]
        (lift := sp.csr_array(entries, shape)).sum_duplicates()
        return lift

    def needs(self, wanted: Mask) -> Mask:
        box = self._whole
        read = np.zeros(box.resampler.shape[0], bool)
        read[box.places(self._coordinates(np.flatnonzero(wanted)))] = True
        each = (
            box.resampler.transpose(self._swept(read, box, cube, np.maximum, -1).astype(float)) > 0
            for cube in range(self._count)
        )
        return np.concatenate(list(each))

    def _swept(self, values: Vector, box: "Box", cube: int, best: np.ufunc, way: int = 1) -> Vector:
        """The best of the values that each voxel of a box reads of a cube, or that read it."""
        steps = way * self._steps[self._cubes == cube]
        for stride, low, high in zip(box.strides, steps.min(0), steps.max(0), strict=True):
            swept = values.copy()
            for offset in stride * np.r_[low:0, 1 : high + 1]:
                here, there = slice(max(0, -offset), None), slice(max(0, offset), None)
                length = len(values) - abs(offset)
                best(swept[here][:length], values[there][:length], out=swept[here][:length])
            values = swept
        return values

    def rows(self, index: Indices) -> Callable[[Vector], BasisRows]:
        coordinates = self._coordinates(index)
        corners = (coordinates.min(1), coordinates.max(1)) if len(index) else np.zeros((2, 3), int)
        box = self._box(*corners)
        return partial(_Rows, self, box, box.places(coordinates))

    @abstractmethod
    def furthest(self, cubes: Matrix, box: "Box", places: Indices, sign: float) -> Vector:
        """As in ``BasisRows``, for some places in cubes on a box."""


@dataclass(frozen=True)
class Box:
    """A part of a lattice's grid, which may reach beyond that. Its voxels are column-major."""

    resampler: Resampler
    corner: Indices
    strides: Indices
    offsets: Indices  # of each member

    def places(self, coordinates: Indices) -> Indices:
        """Where voxels of the whole grid lie in it."""
        return self.strides @ coordinates - self.strides @ self.corner


class _Rows(BasisRows):
    def __init__(self, lattice: Lattice, box: Box, places: Indices, product: Vector) -> None:
        self._lattice, self._box, self._places = lattice, box, places
        self._cubes = np.empty((lattice._count, box.resampler.shape[0]))
        for cube, own in zip(self._cubes, product.reshape(lattice._count, -1), strict=True):
            cube[:] = box.resampler.apply(own)
        self._starts = lattice._cubes * self._cubes.shape[1] + box.offsets
        self._furthest: dict[bool, Vector] = {}

    def gathered(self, positions: Indices, members: Indices | slice = slice(None)) -> Matrix:
        return self._cubes.take(self._starts[members, None] + self._places[positions])

    def furthest(self, sign: float) -> Vector:
        if (key := sign > 0) not in self._furthest:
            self._furthest[key] = self._lattice.furthest(self._cubes, self._box, self._places, sign)
        return self._furthest[key]


class MovedCubes(Lattice):
    """Under an error, each cube counts with a mean of its moved copies, times a factor near 1."""

    def __init__(self, source: Grid, grid: Grid, members: Indices, shares: Matrix) -> None:
        super().__init__(source, grid, members, int(members[:, 0].max()) + 1)
        factors = np.array([shares[:, self._cubes == k].sum(axis=1) for k in range(self._count)])
        self._factors = factors.min(axis=1), factors.max(axis=1)

    def furthest(self, cubes: Matrix, box: Box, places: Indices, sign: float) -> Vector:
        total, best = np.zeros(len(places)), np.maximum if sign > 0 else np.minimum
        for number, (cube, factor) in enumerate(zip(cubes, self._factors[sign > 0], strict=True)):
            total += factor * self._swept(cube, box, number, best)[places]
        return total


class BlendedCubes(Lattice):
    """Under an error, the cubes count with shares that sum to 1 and may be negative."""

    def __init__(self, source: Grid, grid: Grid, shares: Matrix) -> None:
        count = shares.shape[1]
        super().__init__(source, grid, np.c_[np.arange(count), np.zeros((count, 3), int)], count)
        self._beyond = -float(np.minimum(shares, 0.0).sum(axis=1).min())

    def furthest(self, cubes: Matrix, box: Box, places: Indices, sign: float) -> Vector:
        least, most = cubes.min(axis=0)[places], cubes.max(axis=0)[places]
        room = self._beyond * (most - least)
        return most + room if sign > 0 else least - room
