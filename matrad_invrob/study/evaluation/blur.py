"""What the random shifts of many fractions make of a photon dose."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from matrad_invrob.arrays import Mask, Vector
from matrad_invrob.matrad.session.patient import steps_of
from matrad_invrob.patient.case import Grid


def blurred(dose: Vector, body: Mask, grid: Grid, deviations_mm: Sequence[float]) -> Vector:
    """Each voxel's mean over Gaussian shifts along x, y and z.

    The mean is over the body alone. matRad computes no dose outside it, and the skin does not
    get the air's 0 when the patient moves.
    """
    cubes = np.stack([dose * body, body]).reshape(2, *grid.shape[::-1])
    for axis, deviation, step in zip((2, 3, 1), deviations_mm, steps_of(grid), strict=True):
        if deviation > 0 and step > 0:
            weights = _kernel(deviation / step)
            cubes = scipy.ndimage.correlate1d(cubes, weights, axis, mode="constant")
    total, share = cubes.reshape(2, -1)
    return np.divide(total, share, out=dose.copy(), where=body)


def _kernel(deviation: float) -> Vector:
    """A bell with that deviation in voxels. A narrow Gaussian's own samples have less."""
    offsets = np.arange(-math.ceil(4 * deviation), math.ceil(4 * deviation) + 1)

    def bell(width: float) -> Vector:
        weights = np.exp(-np.square(offsets / width) / 2)
        return weights / weights.sum()

    def excess(width: float) -> float:
        return float(bell(width) @ offsets**2) - deviation**2

    return bell(scipy.optimize.brentq(excess, 0.01, 2 * deviation + 1))
