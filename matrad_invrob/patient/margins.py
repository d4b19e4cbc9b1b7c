"""Distances on a grid, in millimetres."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from matrad_invrob.arrays import Indices, Mask, Vector
from matrad_invrob.patient.case import Grid

_ROUNDING = 1e-3  # of a step: files state the places of their planes to a few digits


def spacing(grid: Grid) -> Vector:
    """A voxel's size along (y, x, z); NaN along an axis with a single voxel."""
    axes = grid.y, grid.x, grid.z
    # The median, since the outermost planes of a dose grid from pyRadPlan lie closer.
    return np.array([np.median(np.diff(axis)) if len(axis) > 1 else np.nan for axis in axes])


def is_even(grid: Grid) -> bool:
    """Whether the planes are equally far apart along each axis."""
    return all(map(_is_even, (grid.y, grid.x, grid.z)))


def _is_even(axis: Vector) -> bool:
    return len(axis) < 3 or np.ptp(steps := np.diff(axis)) <= _ROUNDING * steps.mean()


def evened(grid: Grid) -> Grid:
    """The grid with all its planes at their median distance."""
    steps = np.nan_to_num(spacing(grid), nan=1.0)
    y, x, z = (step * np.arange(count) for step, count in zip(steps, grid.shape, strict=True))
    return Grid(x, y, z)


def within_distance(member: Mask, grid: Grid, mm: float, around: Mask | None = None) -> Mask:
    """The voxels whose centre is at most so far from that of a member.

    Only those near ``around``, by default the members, are looked at.
    """
    cube = member.reshape(grid.shape, order="F")
    centre = cube if around is None else around.reshape(grid.shape, order="F")
    if not (mm and centre.any()):
        return member
    box, near = _box(centre, mm, grid), cube.copy(order="F")
    if cube[box].any():
        near[box] = _distances(cube[box], grid, box, mm) <= mm * (1 + 1e-9)
    return near.ravel(order="F")


def distances(voxels: Indices, grid: Grid, most: float) -> NDArray[np.float32]:
    """Each voxel's distance from the nearest of these, as far as ``most``; more beyond."""
    cube = np.full(grid.shape, np.inf, np.float32, "F")
    if len(voxels):
        cube[np.unravel_index(voxels, grid.shape, order="F")] = 0.0
        box = _box(member := cube == 0, most, grid)
        cube[box] = _distances(member[box], grid, box, most)
    return cube.ravel(order="F")


def _distances(member: Mask, grid: Grid, box: Sequence[slice], most: float) -> Vector:
    """SciPy's transform along the even axes, and then the nearest plane along each other one."""
    from scipy import ndimage

    axes, sizes = (grid.y, grid.x, grid.z), np.nan_to_num(spacing(grid), nan=1.0)
    uneven = [k for k, axis in enumerate(axes) if not _is_even(axis)]
    sizes[uneven] = 2 * most + 1
    found = ndimage.distance_transform_edt(~member, sizes)
    for k in uneven:
        places, squares = axes[k][box[k]], np.moveaxis(found, k, -1) ** 2
        least = squares.copy()
        for step in range(1, len(places)):
            if (apart := (places[step:] - places[:-step]) ** 2).min() > 1.01 * most**2:
                break
            np.minimum(least[..., step:], squares[..., :-step] + apart, out=least[..., step:])
            np.minimum(least[..., :-step], squares[..., step:] + apart, out=least[..., :-step])
        found = np.moveaxis(np.sqrt(least), -1, k)
    return found


def _box(cube: Mask, mm: float, grid: Grid) -> tuple[slice, ...]:
    """The planes up to so far from those with a member, and one more."""
    box = []
    for k, axis in enumerate((grid.y, grid.x, grid.z)):
        used = axis[cube.any(axis=tuple({0, 1, 2} - {k}))]
        first, last = np.searchsorted(axis, [used[0] - mm, used[-1] + mm])
        box.append(slice(max(0, first - 1), last + 1))
    return tuple(box)
