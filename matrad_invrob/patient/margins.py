"""Distances on a grid, in millimetres."""

import numpy as np

from matrad_invrob.arrays import Mask, Vector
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
    reach = np.minimum(np.ceil(mm / sizes), grid.shape).astype(int)
    box = tuple(
        slice(max(0, at.min() - pad), at.max() + pad + 1)
        for at, pad in zip(places, reach, strict=True)
    )
    near = cube.copy(order="F")
    if cube[box].any():
        near[box] = ndimage.distance_transform_edt(~cube[box], sizes) <= mm * (1 + 1e-9)
    return near.ravel(order="F")
