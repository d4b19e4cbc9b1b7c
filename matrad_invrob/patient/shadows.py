"""Voxels that open fields give far less dose than their neighbours.

matRad computes no dose outside its contours, and its interpolations carry that to the voxels just
inside. A target at the skin or at the airway then has voxels that no plan can cover.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from matrad_invrob.arrays import Indices, Mask, Vector
from matrad_invrob.patient.case import Grid
from matrad_invrob.patient.grids import Resampler

SKIN = (
    "They may lie in air. Or matRad lost their dose just inside its outermost contour, which "
    '"matrad-invrob dij" prevents.'
)
_FAR_LESS = 0.5
_REACH = 2  # steps of the dose grid, within which points are neighbours


def in_shadow(open_dose: Vector, grid: Grid, voxels: Indices, to_ct: Resampler | None) -> Mask:
    """For some voxels, whether they get under half of the median dose around them.

    ``open_dose`` is that of equal weights on the dose grid. With ``to_ct``, voxels are the CT's.
    """
    if to_ct is None:
        return open_dose[voxels] < _FAR_LESS * _usual(open_dose, grid, voxels)
    rows = to_ct.rows(voxels)
    points, usual = np.unique(rows.indices), np.zeros(len(open_dose))
    usual[points] = _usual(open_dose, grid, points)
    return rows @ open_dose < _FAR_LESS * (rows @ usual)


def _usual(dose: Vector, grid: Grid, points: Indices) -> Vector:
    """Each point's dose or, where that is far less, the median of its neighbours that get any."""
    usual, places = dose[points], np.array(np.unravel_index(points, grid.shape, order="F"))
    if not len(points):
        return usual
    first, width = np.maximum(places.min(axis=1) - _REACH, 0), 2 * _REACH + 1
    box = tuple(map(slice, first, places.max(axis=1) + _REACH + 1))
    highest = cube = np.pad(dose.reshape(grid.shape, order="F")[box], _REACH)
    for axis in range(3):
        highest = sliding_window_view(highest, width, axis).max(axis=-1)
    places -= first[:, None]
    low = np.flatnonzero(usual < _FAR_LESS * highest[tuple(places)])
    around = sliding_window_view(cube, (width,) * 3)[tuple(places[:, low])].reshape(-1, width**3)
    around.sort(axis=1)
    medians = around[np.arange(len(low)), -1 - np.count_nonzero(around, axis=1) // 2]
    usual[low] = np.where(usual[low] < _FAR_LESS * medians, medians, usual[low])
    return usual
