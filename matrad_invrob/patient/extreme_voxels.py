"""The voxels of a fine CT that can be a structure's coldest or hottest.

Within one cell of the dose grid, dose is linear along each axis. A voxel that lies there between
two others of its structure has a dose between theirs, so a bound on them holds for it too. All such
voxels may go at once: among the hottest voxels, the last one in the cube lies between no two.
"""

import math
import weakref
from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Indices, Mask
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.patient.resampled import Resampled
from matrad_invrob.program.function import Function
from matrad_invrob.program.terms import Term

_known: dict[tuple[int, bytes], Indices] = {}  # by the id of all the voxels, while those exist


def on_extreme_voxels(function: Function) -> Function:
    """A bound on each voxel, without the voxels that the others imply. Its value is the same."""
    if type(function) is not Term or not function.is_rowwise:
        return function
    if np.ndim(function.bound) or np.ndim(function.tightening):
        return function
    linear = _linear_axes(function)
    if not any(axis.any() for axis in linear):
        return function
    key = id(function.index), np.concatenate(linear).tobytes()
    if key not in _known:
        _known[key] = _extreme(function.index, linear)
        weakref.finalize(function.index, _known.pop, key, None)
    return replace(function, index=_known[key])


def _linear_axes(term: Term) -> list[Mask]:
    """Where all of its operators are linear along each axis; no axes if that is not known."""
    each = []
    for operator in term.operators:
        if not (isinstance(operator, Resampled) and isinstance(operator.resampler, Resampler)):
            return []
        each.append(operator.resampler.linear)
    return [np.all(axis, axis=0) for axis in zip(*each, strict=True)]


def _extreme(voxels: Indices, linear: list[Mask]) -> Indices:
    stride = math.prod(len(axis) for axis in linear)
    member = np.zeros(stride, bool)
    member[voxels] = True
    for is_linear in linear:
        stride //= len(is_linear)
        if is_linear.any():
            between = is_linear[voxels // stride % len(is_linear)]
            for step in (-stride, stride):
                between &= member.take(voxels + step, mode="clip")
            voxels = voxels[~between]
    return voxels
