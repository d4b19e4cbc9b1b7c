"""pyRadPlan's grids and dose matrix in matRad's terms, so that both show the same dose."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.patient.case import Grid

_SAME_MM = 1e-6
_MATRICES = {"mAlphaDose": "alpha_dose", "mSqrtBetaDose": "sqrt_beta_dose", "mLETDose": "let_dose"}


def as_cube(array: NDArray[Any]) -> NDArray[Any]:
    """An array of SimpleITK's, indexed [z, y, x], as a cube indexed [y, x, z]."""
    return array.transpose(1, 2, 0)


def grids_and_fields(dij: Any) -> tuple[Grid, Grid, dict[str, Any]]:
    """The CT grid, a dose grid within it, and matRad's fields of dij on that.

    SimpleITK holds the outermost dose for half a voxel more, where matRad has none, and pyRadPlan's
    dose grid starts outside the CT. So the outermost planes move to the outermost CT planes that
    get dose. Interpolating between the planes that result gives exactly pyRadPlan's dose.
    """
    frame = dij.ct_grid.direction
    if not np.allclose(dij.dose_grid.direction, frame):
        raise InputError("the dose grid is turned against the CT. Give both the same direction.")
    if not np.allclose(frame, np.eye(3)):
        warn(
            "The CT is turned or mirrored. Pictures and shifts follow its axes, not the patient's."
        )
    fine, coarse = _axes(dij.ct_grid), _axes(dij.dose_grid)
    steps = dij.dose_grid.resolution_vector
    kept = [_within(*axis) for axis in zip(coarse, steps, fine, strict=True)]
    if list(map(len, kept)) == list(map(len, fine)):
        kept = fine  # matRad would not interpolate between grids of one shape
    x, y, z = (_reading(*axis) for axis in zip(coarse, steps, kept, strict=True))
    in_their_order = sparse.kron(z, sparse.kron(y, x), format="csr")
    order = as_cube(np.arange(in_their_order.shape[0]).reshape([len(a) for a in kept[::-1]]))
    reading = sparse.csr_array(in_their_order[order.ravel("F")])
    reading.indices, reading.indptr = (
        a.astype(np.int32) for a in (reading.indices, reading.indptr)
    )
    ct_grid, dose_grid = (Grid(axes[0], axes[1], axes[2]) for axes in (fine, kept))
    found: dict[str, Any] = {"physicalDose": (reading @ _matrix(dij.physical_dose),)}
    for name, key in _MATRICES.items():
        if getattr(dij, key) is not None:
            found[name] = (reading @ _matrix(getattr(dij, key)),)
    for name, own in {"ax": dij.alphax, "bx": dij.betax}.items():
        if own is not None and np.size(own) == reading.shape[1]:
            found[name] = (reading @ np.ravel(own).astype(float),)
    return ct_grid, dose_grid, found


def _matrix(stored: Any) -> Sparse:
    matrices = [] if stored is None else [matrix for matrix in stored.flat if matrix is not None]
    if len(matrices) != 1:
        raise InputError(
            f"dij has {len(matrices)} dose matrices, and from pyRadPlan exactly one is read. "
            "Compute it for the nominal scenario."
        )
    if not (sparse.issparse(matrices[0]) or isinstance(matrices[0], np.ndarray)):
        raise InputError("dij is not in NumPy's arrays. Give dij.to_namespace(numpy).")
    return sparse.csr_array(matrices[0])


def _axes(grid: Any) -> list[Vector]:
    """Voxel centres along the image's own x, y and z."""
    starts = np.linalg.solve(grid.direction, grid.origin)
    parts = zip(starts, grid.resolution_vector, grid.dimensions, strict=True)
    return [start + step * np.arange(count) for start, step, count in parts]


def _is_reached(planes: Vector, step: float, points: Vector) -> NDArray[np.bool_]:
    """SimpleITK's rule for the points that lie within an image."""
    index = (points - planes[0]) * (1 / step)
    return (index >= -0.5) & (index < len(planes) - 0.5)


def _within(planes: Vector, step: float, ct: Vector) -> Vector:
    """The outermost CT planes that get dose, and the dose planes between them."""
    reached = ct[_is_reached(planes, step, ct)]
    if not len(reached):
        raise InputError("the dose grid and the CT do not overlap. Compute dij for this CT.")
    inner = planes[(planes > reached[0] + _SAME_MM) & (planes < reached[-1] - _SAME_MM)]
    return np.unique(np.r_[reached[0], inner, reached[-1]])


def _reading(planes: Vector, step: float, points: Vector) -> Sparse:
    """The matrix that reads values at the points from those on the planes."""
    index = np.interp(points, planes, np.arange(len(planes)))
    index = np.where(np.abs(index - index.round()) * step < _SAME_MM, index.round(), index)
    hats = np.maximum(1 - np.abs(index[:, None] - np.arange(len(planes))), 0)
    return sparse.csr_array(hats * _is_reached(planes, step, points)[:, None])
