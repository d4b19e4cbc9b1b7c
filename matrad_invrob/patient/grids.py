"""Moving structures and dose between the CT grid and the dose grid, as matRad does."""

from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np
import scipy  # its parts are imported when they are first used

from matrad_invrob.arrays import Indices, Mask, Matrix, Sparse, Vector
from matrad_invrob.errors import InputError, suggestion, warn
from matrad_invrob.names import matching
from matrad_invrob.patient.case import Anatomy, Case, Grid

_FINE_MM = 3.0
_SAME_MM = 1e-10  # far below what could move a dose by the tolerance of a bound


def to_dose_grid(voxels: Indices, ct_grid: Grid, dose_grid: Grid) -> Indices:
    """The sorted dose-grid voxels whose nearest CT voxel is among ``voxels``.

    As in ``matRad_resizeCstToGrid``, a tie goes to the higher coordinate, and a dose voxel beyond
    the outermost CT voxel centres belongs to every structure.
    """
    member = np.zeros(ct_grid.size, dtype=bool)
    member[voxels] = True
    cube = member.reshape(_storage_shape(ct_grid))
    for axis, (old, new) in enumerate(zip(_axes(ct_grid), _axes(dose_grid), strict=True)):
        below, above, outside = _neighbours(old, new)
        cube = cube.take(np.where(new - old[below] >= old[above] - new, above, below), axis)
        cube.swapaxes(0, axis)[outside] = True
    return np.flatnonzero(cube)


def structure_voxels(
    case: Case | Anatomy,
    name: str,
    grid: Literal["ct", "dose"],
    priority: bool = False,
    with_goals: Collection[str] | None = None,
) -> Indices:
    """The sorted voxels of a structure on the CT grid or the dose grid.

    With ``priority``, it loses its overlap with every structure that has a lower priority number
    and has goals, as in ``matRad_setOverlapPriorities``. ``with_goals`` names the structures that
    count as having goals; by default, those with goals in ``cst``.
    """
    by_name = {structure.name: structure for structure in case.structures}
    if len(found := matching(name, by_name)) != 1:
        raise InputError(f'no structure "{name}". {suggestion(name, by_name)}')
    name = case.structures[found[0]].name
    voxels = by_name[name].voxels
    if priority:
        taken = np.zeros(case.ct_grid.size, dtype=bool)
        for other in case.structures:
            has_goals = bool(other.goals) if with_goals is None else other.name in with_goals
            if has_goals and other.priority < by_name[name].priority:
                taken[other.voxels] = True
        voxels = voxels[~taken[voxels]]
    if grid == "ct":
        return voxels
    pairs = zip(_axes(case.ct_grid), _axes(case.dose_grid), strict=True)
    if any(_neighbours(old, new)[2].any() for old, new in pairs):
        warn(
            "The dose grid reaches beyond the CT grid, and as in matRad the voxels out there "
            'belong to every structure on it. Keep bounds on the CT grid (grid = "ct").'
        )
    return to_dose_grid(voxels, case.ct_grid, case.dose_grid)


class Resampler:
    """The trilinear interpolation P of ``matRad_calcCubes``, zero outside the dose grid.

    P is CT voxels x dose voxels and is never formed. ``ct_grid`` may be a box cut from the CT grid.
    """

    def __init__(self, dose_grid: Grid, ct_grid: Grid) -> None:
        self.shape = ct_grid.size, dose_grid.size
        self._source = _storage_shape(dose_grid)
        self._target = _storage_shape(ct_grid)
        pairs = list(zip(_axes(dose_grid.shown_on or dose_grid), _axes(ct_grid), strict=True))
        self._stencils = [_stencil(old, new) for old, new in pairs]
        # For each axis, slowest first: where dose is linear from a voxel to both its neighbours.
        self.linear = [_linear_at(old, new) for old, new in pairs]
        # Only the box of dose voxels that is read counts, which for one plane is thin.
        self._box = tuple(slice(columns.min(), columns.max() + 1) for columns, _ in self._stencils)
        z, x, y = (
            from_stencil(columns - box.start, weights, box.stop - box.start)
            for (columns, weights), box in zip(self._stencils, self._box, strict=True)
        )
        self._z, self._x, self._y = (
            z,
            scipy.sparse.kron(scipy.sparse.eye_array(z.shape[1]), x, "csr"),
            y,
        )

    def apply(self, dose: Vector) -> Vector:
        """``P @ dose``: a flat dose-grid cube to a flat CT-grid cube."""
        # Along y first, while the cube is small. Each later step adds whole runs of memory.
        box = dose.reshape(self._source)[self._box]
        lines = (self._y @ box.reshape(-1, box.shape[2]).T).T
        return (self._z @ (self._x @ lines).reshape(len(box), -1)).ravel()

    def transpose(self, values: Vector) -> Vector:
        """``P.T @ values``: a flat CT-grid cube to a flat dose-grid cube."""
        slices = self._z.T @ values.reshape(self._target[0], -1)
        lines = self._x.T @ slices.reshape(-1, self._target[2])
        cube = np.zeros(self._source)
        cube[self._box] = (lines @ self._y).reshape(len(slices), -1, self._y.shape[1])
        return cube.ravel()

    def rows(self, voxels: Indices) -> Sparse:
        """The rows of P for these CT voxels, in their order, as a CSR array."""
        columns, weights = self.corners(voxels)
        return from_stencil(columns.T, weights.T, self.shape[1])

    def corners(self, voxels: Indices) -> tuple[Indices, Matrix]:
        """Their columns and weights, corners x voxels: NumPy is slow along a short last axis."""
        columns, weights = np.zeros((1, len(voxels)), dtype=np.intp), np.ones((1, len(voxels)))
        positions = np.unravel_index(np.asarray(voxels, dtype=np.intp), self._target)
        for (pair, shares), at, size in zip(self._stencils, positions, self._source, strict=True):
            shape = pair.shape[1] * len(columns), len(voxels)
            columns = (columns[:, None] * size + pair.T.take(at, axis=1)).reshape(shape)
            weights = (weights[:, None] * shares.T.take(at, axis=1)).reshape(shape)
        return columns, weights


def fine_steps(ct_grid: Grid, beamlet_mm: float = np.inf) -> tuple[float, ...]:
    """The steps along x, y and z of a dose grid that resolves beamlets of that width."""
    wanted = min(beamlet_mm / 2, _FINE_MM)
    axes = ct_grid.x, ct_grid.y, ct_grid.z
    return tuple(max(wanted, float(np.median(np.diff(a))) if len(a) > 1 else 0.0) for a in axes)


def moved_grid(grid: Grid, shift: Sequence[float]) -> Grid:
    """The grid with its voxels that many mm further along x, y and z."""
    return Grid(grid.x + shift[0], grid.y + shift[1], grid.z + shift[2])


def beyond(points: Grid, grid: Grid, steps: float = 0.0) -> Mask:
    """For each voxel of ``points``, whether it lies more than ``steps`` voxels outside ``grid``."""
    outside = []
    for own, new in zip(_axes(grid), _axes(points), strict=True):
        room = steps * np.diff(own).max(initial=0.0)
        outside.append((new < own[0] - room) | (new > own[-1] + room))
    z, x, y = outside
    return (z[:, None, None] | x[:, None] | y).ravel()


def _axes(grid: Grid) -> tuple[Vector, Vector, Vector]:
    """Slowest first: a column-major (y, x, z) cube is a row-major (z, x, y) one."""
    return grid.z, grid.x, grid.y


def _storage_shape(grid: Grid) -> tuple[int, ...]:
    return grid.shape[::-1]


def _neighbours(old: Vector, new: Vector) -> tuple[Indices, Indices, Mask]:
    """For each new coordinate, the old ones on either side, and whether it lies beyond them all."""
    below = np.clip(np.searchsorted(old, new, side="right") - 1, 0, max(len(old) - 2, 0))
    return below, np.minimum(below + 1, len(old) - 1), (new < old[0]) | (new > old[-1])


def _stencil(old: Vector, new: Vector) -> tuple[Indices, Matrix]:
    """Columns and weights of linear interpolation along one axis, a row for each new point."""
    below, above, outside = _neighbours(old, new)
    share = (new - old[below]) / (old[above] - old[below]) if len(old) > 1 else np.zeros(len(new))
    weights = np.column_stack([1 - share, share])
    weights[outside] = 0
    if np.isin(weights, (0.0, 1.0)).all():  # the points coincide, so one neighbour will do
        return np.where(share < 0.5, below, above)[:, None], weights.sum(axis=1, keepdims=True)
    return np.column_stack([below, above]), weights


def _linear_at(old: Vector, new: Vector) -> Mask:
    """Which new points lie between the same two old ones as both their neighbours do."""
    inside, linear = ~_neighbours(old, new)[2], np.zeros(len(new), bool)
    first, last = np.searchsorted(old, [new[:-2] + _SAME_MM, new[2:] - _SAME_MM])
    linear[1:-1] = (first == last) & inside[:-2] & inside[2:]
    return linear


def from_stencil(columns: Indices, weights: Matrix, width: int) -> Sparse:
    """The CSR array that has these entries, equally many in each row, less those that are 0."""
    # 64-bit indices here would make SciPy widen those of the dose matrix in every product.
    index = scipy.sparse.get_index_dtype(maxval=max(width, weights.size))
    starts = weights.shape[1] * np.arange(len(weights) + 1, dtype=index)
    parts = weights.flatten(), columns.astype(index, order="C").ravel(), starts
    matrix = scipy.sparse.csr_array(parts, shape=(len(columns), width))
    matrix.eliminate_zeros()
    return matrix
