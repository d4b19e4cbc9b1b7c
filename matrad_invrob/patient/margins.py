"""Distances on a grid, in millimetres."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from matrad_invrob.arrays import Indices, Mask, Vector
from matrad_invrob.patient.case import Grid


def spacing(grid: Grid) -> Vector:
    """A voxel's size along (y, x, z); NaN along an axis with a single voxel."""
    axes = grid.y, grid.x, grid.z
    # The median, since the outermost planes of a dose grid from pyRadPlan lie closer.
    return np.array([np.median(np.diff(axis)) if len(axis) > 1 else np.nan for axis in axes])


def within_distance(member: Mask, grid: Grid, mm: float, around: Mask | None = None) -> Mask:
    """The voxels whose centre is at most so far from that of a member.

    Only those near ``around``, by default the members, are looked at.
    """
    from scipy import ndimage

    cube, sizes = member.reshape(grid.shape, order="F"), np.nan_to_num(spacing(grid), nan=1.0)
    places = np.nonzero(cube if around is None else around.reshape(grid.shape, order="F"))
    if not (mm and len(places[0])):
        return member
    box = _box(places, mm / sizes, grid)
    near = cube.copy(order="F")
    if cube[box].any():
        near[box] = ndimage.distance_transform_edt(~cube[box], sizes) <= mm * (1 + 1e-9)
    return near.ravel(order="F")


def distances(voxels: Indices, grid: Grid, most: float) -> NDArray[np.float32]:
    """Each voxel's distance from the nearest of these, as far as ``most``; infinite beyond."""
    from scipy import ndimage

    cube, sizes = (
        np.full(grid.shape, np.inf, np.float32, "F"),
        np.nan_to_num(spacing(grid), nan=1.0),
    )
    if len(voxels):
        cube[places := np.unravel_index(voxels, grid.shape, order="F")] = 0.0
        box = _box(places, most / sizes, grid)
        cube[box] = ndimage.distance_transform_edt(cube[box] > 0, sizes)
    return cube.ravel(order="F")


def _box(places: Sequence[Indices], steps: Vector, grid: Grid) -> tuple[slice, ...]:
    pads = np.minimum(np.ceil(steps), grid.shape).astype(int)
    pairs = zip(places, pads, strict=True)
    return tuple(slice(max(0, at.min() - pad), at.max() + pad + 1) for at, pad in pairs)
