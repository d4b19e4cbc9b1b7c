"""The grids, dose matrices and weight limits of ``dij``."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import scipy

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.formats.values import MAX_VOXELS
from matrad_invrob.matrad.transposition import to_rows
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Grid

Slot: TypeAlias = tuple[int, int, int]  # CT phase, shift and range in dij.physicalDose, from 0
_PARTICLES_PER_WEIGHT = 1e6
_RIPPLE = 0.05  # of its beamlet's highest dose: a negative entry that is larger is a fault
_BIOLOGY = "mAlphaDose", "mSqrtBetaDose", "mLETDose"
_PER_MU = ("numParticlesPerMU", "numOfParticlesPerMU")


def read_grid(stored: Any, name: str) -> Grid:
    """The voxel centres of ``ct`` or of a grid in ``dij``."""
    if all(fields.lookup(stored, axis) is not None for axis in "xyz"):
        axes = [fields.numbers(stored[axis], f"{name}.{axis}") for axis in "xyz"]
        _check_size([len(axis) for axis in axes], name)
    else:
        axes = _implied_axes(stored, name)
    for letter, axis in zip("xyz", axes, strict=True):
        if not (np.isfinite(axis).all() and np.all(axis[1:] > axis[:-1])):
            raise InputError(f"{name}.{letter} should be finite coordinates in rising order.")
    return Grid(axes[0], axes[1], axes[2])


def _implied_axes(stored: Any, name: str) -> list[Vector]:
    """What matRad_getWorldAxes makes of a size and a resolution."""
    sizes = [fields.lookup(stored, key) for key in ("cubeDim", "dimensions")]
    size: list[float] = next((s.ravel().tolist() for s in sizes if fields.is_numeric(s)), [])
    if len(size) not in (2, 3) or not all(1 <= count < np.inf for count in size):
        raise InputError(f"{name} has neither the coordinates x, y and z nor a size.")
    counts = [int(size[1]), int(size[0]), int(size[2]) if len(size) > 2 else 1]
    _check_size(counts, name)
    first = fields.lookup(stored, "dicomInfo.ImagePositionPatient")
    axes = []
    for k, (axis, count) in enumerate(zip("xyz", counts, strict=True)):
        key = f"resolution.{axis}"
        step = fields.positive(fields.lookup(stored, key), f"{name}.{key}")
        has_first = fields.is_numeric(first) and first.size == 3
        axes.append((first.flat[k] if has_first else -count / 2 * step) + step * np.arange(count))
    return axes


def _check_size(counts: list[int], name: str) -> None:
    if (voxels := counts[0] * counts[1] * counts[2]) > MAX_VOXELS:
        raise InputError(
            f"{name} declares {voxels:,} voxels; the limit is {MAX_VOXELS:,}. Use a coarser grid."
        )


def read_grids(dij: Any) -> tuple[Grid, Grid]:
    """The dose grid and the CT grid."""
    if not isinstance(dij, dict):
        raise InputError(f"dij should be one struct, but is {fields.describe(dij)}.")
    if "doseGrid" not in dij and "dimensions" in dij:  # before 2.10, dose was on the CT grid
        return (grid := read_grid(dij, "dij")), grid
    dose_grid = read_grid(dij.get("doseGrid"), "dij.doseGrid")
    ct_grid = read_grid(dij["ctGrid"], "dij.ctGrid") if "ctGrid" in dij else dose_grid
    if dose_grid.shape == ct_grid.shape:
        dose_grid = replace(dose_grid, shown_on=ct_grid)
    return dose_grid, ct_grid


def take_doses(dij: dict[str, Any], grid: Grid) -> dict[Slot, Sparse]:
    """The filled slots of ``dij.physicalDose`` in matRad's order, the nominal one first.

    They are taken out of ``dij``, so that only one matrix at a time exists in both layouts.
    """
    cell = dij.pop("physicalDose", None)
    if not fields.is_cell(cell):
        cell = np.fromiter([cell], object)
    if cell.ndim > 3:
        raise InputError("dij.physicalDose should be a cell of CT phases x shifts x ranges.")
    cell = cell.reshape(cell.shape + (1,) * (3 - cell.ndim))
    doses: dict[Slot, Sparse] = {}
    ripple = 0.0
    for k, j, i in np.ndindex(cell.shape[::-1]):
        if fields.is_empty(cell[i, j, k]):
            continue
        name = slot_name((i, j, k)) if cell.size > 1 else "dij.physicalDose"
        _check_shape(cell[i, j, k], name, grid, next(iter(doses.values()), None))
        cell[i, j, k] = to_rows(cell[i, j, k])
        ripple = max(ripple, _without_ripples(matrix := in_double(cell[i, j, k])))
        _check_entries(matrix, name)
        cell[i, j, k] = None
        if matrix.nnz:  # some versions of matRad fill the unused slots with zeros
            doses[i, j, k] = matrix
    if not doses:
        raise InputError("dij.physicalDose holds no dose. Compute dij again.")
    if next(iter(doses))[1:] != (0, 0):
        raise InputError(
            "dij.physicalDose{1}, the nominal scenario, holds no dose. Compute dij again."
        )
    if ripple:
        warn(
            "dij.physicalDose has tiny negative entries, which count as 0 here. So matRad's own "
            f"cubes can be lower, by about {100 * ripple:.1g} % of the highest dose."
        )
    if "quantities" in dij:  # only pyRadPlan writes this field
        _mend_pyradplan_rows(doses, grid)
    return doses


def rename_pyradplans(dij: dict[str, Any], pln: dict[str, Any]) -> bool:
    """Give matRad's names to the matrices that pyRadPlan plans with, if it wrote this dij.

    Returns whether that is on the weighted dose, which it takes for carbon alone.
    """
    if "quantities" not in dij:
        return False
    is_weighted = fields.word(pln.get("radiationMode")) == "carbon"
    for theirs, name in zip(("alphaDose", "sqrtBetaDose", "letDose"), _BIOLOGY, strict=True):
        if (own := dij.pop(theirs, None)) is not None and (is_weighted or theirs == "letDose"):
            dij.setdefault(name, own)
    return is_weighted


def take_biology(
    dij: dict[str, Any], doses: dict[Slot, Sparse], grid: Grid
) -> dict[Slot, dict[str, Sparse]]:
    """For each slot, the matrices of alpha, beta and LET that fit its dose. They leave ``dij``."""
    found: dict[Slot, dict[str, Sparse]] = {slot: {} for slot in doses}
    for name in _BIOLOGY:
        if not fields.is_cell(cell := dij.pop(name, None)):
            cell = np.fromiter([cell], object)
        cell = cell.reshape(cell.shape + (1,) * (3 - cell.ndim))
        for slot, dose in doses.items():
            is_there = cell.ndim == 3 and np.all(np.less(slot, cell.shape))
            if is_there and getattr(cell[slot], "shape", None) == dose.shape:
                matrix, cell[slot] = in_double(to_rows(cell[slot])), None
                matrix = _in_order(matrix, grid) if "quantities" in dij else matrix
                if not _made_finite(matrix, dose):
                    warn(f"dij.{name} is left out: it is not finite where there is dose.")
                elif matrix.nnz:
                    _without_ripples(matrix)
                    found[slot][name] = matrix
    return found


def _made_finite(matrix: Sparse, dose: Sparse) -> bool:
    """Take out the NaN that fine sampling leaves where it sets the dose to 0. False if any stay."""
    if len(wrong := np.flatnonzero(~np.isfinite(matrix.data))):
        voxels = np.searchsorted(matrix.indptr, wrong, side="right") - 1
        if np.any(dose[voxels, matrix.indices[wrong]]):
            return False
        matrix.data[wrong] = 0.0
        matrix.eliminate_zeros()
    return True


def _in_order(matrix: Sparse, grid: Grid) -> Sparse:
    with quietly():
        _mend_pyradplan_rows(one := {(0, 0, 0): matrix}, grid)
    return one[0, 0, 0]


def read_tissue(dij: Any, grid: Grid) -> tuple[Vector, Vector] | None:
    """``ax`` and ``bx`` of the first CT phase, if they fit the grid, in an order that is known."""
    if "quantities" in dij:
        return None
    found = []
    for name in ("ax", "bx"):
        own: Any = dij.get(name)
        own = next(iter(fields.items(own)), None) if fields.is_cell(own) else own
        own = own.toarray() if scipy.sparse.issparse(own) else own
        if not (fields.is_numeric(own) and own.size == grid.size and np.isfinite(own).all()):
            return None
        found.append(np.maximum(own.ravel("F").astype(float), 0.0))
    return (found[0], found[1]) if found[1].any() else None


def _mend_pyradplan_rows(doses: dict[Slot, Sparse], grid: Grid) -> None:
    """pyRadPlan 0.5 mixes up the width and the height of a slice when it reorders the voxels.

    The file names no version, so the dose decides: only in the right order is it smooth.
    """
    height, width, _ = grid.shape
    if height == width:
        return
    order = np.arange(grid.size)
    for _ in range(2):  # once to undo its transposition, once to do the right one
        order = order.reshape(-1, height, width).swapaxes(1, 2).ravel()

    def roughness(dose: Vector) -> float:
        cube = dose.reshape(grid.shape, order="F")
        return sum(np.abs(np.diff(cube, axis=axis)).sum() for axis in (0, 1))

    total = next(iter(doses.values())).sum(axis=1)
    if roughness(total[order]) < roughness(total):
        warn("pyRadPlan saved the voxels of this dij out of order. They were put back in order.")
        for slot in doses:
            doses[slot] = doses[slot][order]


def slot_name(slot: Slot) -> str:
    """The slot as it is written in MATLAB."""
    return f"dij.physicalDose{{{','.join(str(index + 1) for index in slot)}}}"


def in_double(rows: Sparse) -> Sparse:
    """A CSR array, changed in place to float64 without stored zeros."""
    if not rows.data.all():
        rows.eliminate_zeros()
    rows.data = rows.data.astype(np.float64, copy=False)
    return rows


def _check_shape(matrix: Any, name: str, grid: Grid, nominal: Sparse | None) -> None:
    if not (scipy.sparse.issparse(matrix) or (fields.is_numeric(matrix) and matrix.ndim == 2)):
        raise InputError(f"{name} should be a matrix, but is {fields.describe(matrix)}.")
    if matrix.shape[0] != grid.size:
        raise InputError(
            f"{name} has {matrix.shape[0]} rows, but the dose grid has {grid.size} voxels. "
            "Compute dij again."
        )
    if nominal is not None and matrix.shape != nominal.shape:
        raise InputError(
            f"{name} has {matrix.shape[1]} beamlets, but the nominal scenario has "
            f"{nominal.shape[1]}. Compute dij again."
        )


def _without_ripples(rows: Sparse) -> float:
    """Take out the entries that are a hair below 0, as fine sampling leaves them.

    Returns the most that they add up to in a voxel, as a share of the highest dose at even weights.
    """
    below = np.flatnonzero(rows.data < 0) if rows.data.min(initial=0) < 0 else np.zeros(0, int)
    if not len(below):
        return 0.0
    peaks = rows.max(axis=0).toarray().ravel()
    below = below[rows.data[below] >= -_RIPPLE * peaks[rows.indices[below]]]
    lost = np.bincount(np.searchsorted(rows.indptr, below, side="right"), -rows.data[below], 1)
    rows.data[below] = 0.0
    rows.eliminate_zeros()
    return float(lost.max() / rows.sum(axis=1).max()) if len(below) else 0.0


def _check_entries(rows: Sparse, name: str) -> None:
    if rows.data.min(initial=0) >= 0 and rows.data.max(initial=0) < np.inf:
        return
    wrong = np.flatnonzero(~np.isfinite(rows.data) | (rows.data < 0))
    value = rows.data[wrong[0]]
    what = "NaN" if np.isnan(value) else "infinite" if value > 0 else f"negative ({value:g})"
    voxel = np.searchsorted(rows.indptr, wrong[0], side="right")
    more = f", and {len(wrong) - 1} more are negative or not finite" if len(wrong) > 1 else ""
    raise InputError(
        f"{name}: the dose in voxel {voxel} from beamlet {rows.indices[wrong[0]] + 1} is "
        f"{what}{more}. Compute dij again, or set such entries to 0."
    )


def weight_limits(dij: Any, pln: Any, beamlets: int) -> tuple[Vector | None, Vector | None]:
    """The least and the greatest weight of each beamlet, where they bind.

    A minimum would switch every spot on, so as in matRad it takes ``pln.propOpt.boundMU``. A
    maximum holds unless that option is false.
    """
    asked = fields.scalar(fields.lookup(pln, "propOpt.boundMU"))
    if asked == 0:
        return None, None
    if not asked:
        if least_spot_weight(dij, beamlets) is not None:
            warn("dij.minMU is not enforced, as in matRad. To enforce it, set pln.propOpt.boundMU.")
        try:
            high = _as_weight(dij, "maxMU", np.inf, beamlets)
        except InputError as error:
            warn(f"{error} As in matRad without pln.propOpt.boundMU, weights have no upper limit.")
            return None, None
        if high is not None:
            warn("dij.maxMU holds here, unlike in matRad. To lift it, set pln.propOpt.boundMU = 0.")
        return None, high
    way_out = "Correct dij, or set pln.propOpt.boundMU = false."
    try:
        low = _as_weight(dij, "minMU", 0.0, beamlets)
        high = _as_weight(dij, "maxMU", np.inf, beamlets)
    except InputError as error:
        raise InputError(f"{error} {way_out}") from error
    if low is not None and (np.isinf(low).any() or (high is not None and np.any(low > high))):
        raise InputError(f"dij.minMU and dij.maxMU leave a beamlet no weight. {way_out}")
    return low, high


def least_spot_weight(dij: Any, beamlets: int) -> Vector | None:
    """``dij.minMU`` as weights, if it is usable and above 0 anywhere."""
    try:
        least = _as_weight(dij, "minMU", 0.0, beamlets)
    except InputError:
        return None
    return least if least is not None and np.isfinite(least).all() else None


def _as_weight(dij: Any, name: str, no_limit: float, beamlets: int) -> Vector | None:
    """A limit in monitor units as weights. None if it binds nothing, whatever its length."""
    stored = fields.lookup(dij, name)
    if stored is None or np.all(fields.numbers(stored, f"dij.{name}") == no_limit):
        return None
    return _per_beamlet(dij, name, beamlets) * _weight_per_mu(dij, beamlets)


def mu_per_weight(dij: Any, beamlets: int) -> Vector | None:
    """The monitor units of a weight of 1 in each spot, if dij has a usable calibration."""
    try:
        units = 1 / _weight_per_mu(dij, beamlets)
    except InputError:
        return None
    return None if np.all(units == 1) else units


def _weight_per_mu(dij: Any, beamlets: int) -> Vector:
    keys = [key for key in _PER_MU if fields.lookup(dij, key) is not None]
    particles = _per_beamlet(dij, keys[0], beamlets) if keys else np.array(_PARTICLES_PER_WEIGHT)
    if not np.all(np.isfinite(particles) & (particles > 0)):
        raise InputError(f"dij.{keys[0]} should be finite and above 0.")
    return particles / _PARTICLES_PER_WEIGHT


def _per_beamlet(dij: Any, name: str, beamlets: int) -> Vector:
    found = fields.numbers(dij[name], f"dij.{name}")
    if np.all(found == found[0]):  # still true after columns were added or removed
        found = found[:1]
    if found.size not in (1, beamlets) or not np.all(found >= 0):
        raise InputError(
            f"dij.{name} should be one number of at least 0 for each of the {beamlets} beamlets."
        )
    return np.broadcast_to(found, beamlets)
