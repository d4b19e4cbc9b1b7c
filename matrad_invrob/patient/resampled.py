"""Dose matrices as operators on the grid where the bounds hold."""

import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Matrix, Sparse, Vector
from matrad_invrob.patient.case import Grid
from matrad_invrob.patient.grids import Resampler, from_stencil
from matrad_invrob.patient.pairing import Paired
from matrad_invrob.program.operators import Change, Operator, Stored, narrowed_columns

# Of the grid's voxels. A stored row takes 100 bytes, and thrice the time of one in a whole cube.
_FEW = 1 / 16


class Resampled(Operator):
    """``P @ D``: dose at other places than its own grid's. The product is never formed whole."""

    def __init__(
        self, dose: Operator, resampler: "Resampler | Paired | Blend", voxel_count: int
    ) -> None:
        self.dose, self.resampler = dose, resampler
        self.shape = (voxel_count, dose.shape[1])
        self._few: dict[int, tuple[weakref.ref[Indices], Sparse]] = {}  # by the id of the index

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_few": {}}

    def apply(self, x: Vector) -> Vector:
        return self.lifted(self.dose.apply(x))

    def lifted(self, product: Vector) -> Vector:
        return self.resampler.apply(product)

    def lift_of_few(self, index: Indices) -> Sparse | None:
        if len(index) > _FEW * self.shape[0]:
            return None
        known, key = self._few, id(index)
        if key not in known:
            known[key] = weakref.ref(index, lambda _: known.pop(key, None)), self.lift(index)
        return known[key][1]

    def needs(self, wanted: Mask) -> Mask:
        return self.unsigned.resampler.transpose(wanted.astype(float)) > 0

    @cached_property
    def _absolute(self) -> "Resampled | None":
        blend = self.resampler.absolute() if isinstance(self.resampler, Blend) else None
        return Resampled(self.dose, blend, self.shape[0]) if blend else None

    @property
    def unsigned(self) -> "Resampled":
        return self._absolute or self

    def combine(self, weights: Sparse) -> Sparse:
        used, narrow = narrowed_columns(weights)
        return self.dose.combine(narrow @ self.resampler.rows(used))

    def transpose(self, index: Indices, weights: Vector) -> Vector:
        if 32 * len(index) < self.shape[0]:
            on_dose_grid = weights @ self.resampler.rows(index)
        else:
            everywhere = np.bincount(index, weights, self.shape[0]).astype(float, copy=False)
            on_dose_grid = self.resampler.transpose(everywhere)
        used = np.flatnonzero(on_dose_grid)
        return self.dose.transpose(used, on_dose_grid[used])

    def dense(self, index: Indices, factor: float) -> Matrix:
        used, narrow = narrowed_columns(self.resampler.rows(index))
        return narrow @ self.dose.dense(used, factor)

    @property
    def lift(self) -> Callable[[Indices], Sparse]:
        return self.resampler.rows

    @property
    def core(self) -> Operator:
        return self.dose

    @property
    def stored(self) -> tuple[Stored, ...]:
        return self.dose.stored

    def with_inner(self, change: Change) -> "Resampled":
        changed = Resampled(change(self.dose), self.resampler, self.shape[0])
        changed._few = self._few
        return changed

    def narrowed(self, wanted: Mask) -> Operator:
        dose = self.dose.narrowed(self.needs(wanted))
        return self if dose is self.dose else Resampled(dose, self.resampler, self.shape[0])


class Blend:
    """A weighted sum of stacked cubes, each through a resampler. Those may share one."""

    def __init__(self, parts: Sequence[tuple[Resampler, Vector]]) -> None:
        self._parts = parts  # each resampler with a factor for every cube

    def absolute(self) -> "Blend | None":
        """The same with no negative factor, if it has one."""
        is_signed = any(factors.min() < 0 for _, factors in self._parts)
        return Blend([(own, np.abs(by)) for own, by in self._parts]) if is_signed else None

    def apply(self, cubes: Vector) -> Vector:
        """As ``Resampler.apply``."""
        total = np.zeros(self._parts[0][0].shape[0])
        for resampler, factors in self._parts:
            used = np.flatnonzero(factors)
            run = slice(used[0], used[-1] + 1)
            total += resampler.apply(factors[run] @ cubes.reshape(len(factors), -1)[run])
        return total

    def transpose(self, values: Vector) -> Vector:
        """As ``Resampler.transpose``."""
        cubes = np.zeros((len(self._parts[0][1]), self._parts[0][0].shape[1]))
        for resampler, factors in self._parts:
            used = np.flatnonzero(factors)
            cubes[used] += np.outer(factors[used], resampler.transpose(values))
        return cubes.ravel()

    def rows(self, voxels: Indices) -> Sparse:
        """As ``Resampler.rows``."""
        weights, columns = [], []
        for resampler, factors in self._parts:
            corners, shares = resampler.corners(voxels)
            for cube in np.flatnonzero(factors):
                weights.append(factors[cube] * shares)
                columns.append(corners + cube * resampler.shape[1])
        width = len(factors) * resampler.shape[1]
        return from_stencil(np.vstack(columns).T, np.vstack(weights).T, width)


def along_curve(voxels: Indices, grid: Grid) -> Indices:
    """The voxels in Morton order, in which those that follow each other lie close together."""
    key = np.zeros(len(voxels), np.int64)
    for axis, position in enumerate(np.unravel_index(voxels, grid.shape, order="F")):
        steps = np.arange(grid.shape[axis])
        spaced = sum(((steps >> bit) & 1) << (3 * bit + axis) for bit in range(16))
        key |= np.asarray(spaced)[position]
    return voxels[np.argsort(key)]
