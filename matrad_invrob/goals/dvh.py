"""Dose-volume histograms and the figures that sum up the voxel doses of a structure.

``doses`` is always a vector with one finite dose in Gy for each voxel. Volumes are in per cent.
The definitions are those of matRad_calcDVH and matRad_calcQualityIndicators, and as there, a
structure without voxels gives NaN.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import DoseVolume
from matrad_invrob.goals.measures import Maximum, Mean, Minimum, Quantile
from matrad_invrob.goals.measures.base import finite_doses

_BLOCK = 1 << 14  # voxels at a time, so that the temporaries stay in the processor's cache


def dose_levels(max_dose: float, count: int = 1000) -> Vector:
    """matRad's default DVH axis for a dose cube with this maximum: from 0 to 5 % above it."""
    return np.linspace(0.0, 1.05 * max_dose, count)


def cumulative_dvh(doses: ArrayLike, levels: ArrayLike) -> Vector:
    """The per cent of the voxels with at least each of the ascending ``levels``, in Gy."""
    values, axis = np.ravel(doses), np.ravel(levels).astype(np.float64)
    if not (np.isfinite(axis).all() and (np.diff(axis) >= 0).all()):
        raise InputError("The dose levels of a DVH must be finite and ascending.")
    if values.size == 0:
        return np.full(axis.size, np.nan)
    step = _even_step(axis)
    counts = np.zeros(axis.size + 1, dtype=np.intp)
    for start in range(0, values.size, _BLOCK):
        block = finite_doses(values[start : start + _BLOCK])
        counts += np.bincount(_levels_reached(block, axis, step), minlength=counts.size)
    return (values.size - np.cumsum(counts[:-1])) / values.size * 100


def _even_step(axis: Vector) -> float | None:
    """The spacing of the levels, if it is even enough to find the nearest one by division."""
    if axis.size < 2:
        return None
    even, step = np.linspace(axis[0], axis[-1], axis.size, retstep=True)
    return float(step) if step > 1e-12 and np.abs(axis - even).max() < step / 4 else None


def _levels_reached(doses: Vector, axis: Vector, step: float | None) -> Indices:
    if step is None:
        return np.searchsorted(axis, doses, side="right")
    position = doses - (axis[0] - step / 2)
    position *= 1 / step
    nearest = position.clip(0, axis.size - 1, out=position).astype(np.intp)
    # Comparing with the nearest level keeps a dose that lies on a level safe from rounding.
    nearest += doses >= axis.take(nearest)
    return nearest


def dose_at_volume(doses: ArrayLike, volume: float) -> float:
    """Dx: the dose that the hottest ``volume`` per cent reach, interpolated between voxels."""
    if not 0 <= volume <= 100:
        raise InputError(f"A volume must be from 0 to 100 %, got {volume}.")
    return Quantile(volume).of(doses)


def volume_at_dose(doses: ArrayLike, dose: float) -> float:
    """Vx: the per cent of the voxels with at least ``dose``. (matRad gives the fraction.)"""
    values = finite_doses(doses)
    return 100 * int(np.count_nonzero(values >= dose)) / values.size if values.size else math.nan


def indicators(
    doses: ArrayLike, volumes: Sequence[float] = (2, 50, 95, 98), levels: Sequence[float] = ()
) -> dict[str, float]:
    """Dmean, Dmin and Dmax, a "D95" for each of ``volumes`` and a "V20" for each of ``levels``."""
    values = np.sort(finite_doses(doses))  # each percentile of a sorted vector comes cheaply
    whole = [Mean(), Minimum(), Maximum()]
    figures = [DoseVolume("D", at) for at in volumes] + [DoseVolume("V", at) for at in levels]
    return {f"D{measure}": measure.of(values) for measure in whole} | {
        str(figure): dose_volume_value(figure, values) for figure in figures
    }


def dose_volume_value(figure: DoseVolume, doses: ArrayLike) -> float:
    """The true value of a figure such as D95 or V20, in ``figure.unit``."""
    if figure.letter == "D":
        return dose_at_volume(doses, figure.volume)
    share = volume_at_dose(doses, figure.at)
    share = 100 - share if figure.letter == "CV" else share
    return share if figure.cc is None else share / 100 * figure.cc
