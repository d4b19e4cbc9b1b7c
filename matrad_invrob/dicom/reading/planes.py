"""Axial images as cubes along the patient's own x, y and z, whichever way the patient lay."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from pydicom import Dataset

from matrad_invrob.arrays import Matrix, Sparse, Vector
from matrad_invrob.dicom.reading.files import numbers
from matrad_invrob.errors import InputError

SAME_MM = 0.02  # positions are rounded to a hundredth or so
_ALONG_AN_AXIS = 1e-3


@dataclass(frozen=True, eq=False)
class Plane:
    """Where the pixels of an image lie. ``x`` and ``y`` rise."""

    x: Vector
    y: Vector
    z: float
    normal: float  # along z: 1 or -1
    _along: Matrix  # the directions in which the row and the column numbers rise

    @classmethod
    def of(cls, data: Dataset) -> "Plane":
        """That of an image or a dose."""
        along = numbers(data, "ImageOrientationPatient", 6).reshape(2, 3)[::-1]
        whole, first = np.round(along), numbers(data, "ImagePositionPatient", 3)
        normal = float(np.cross(whole[1], whole[0])[2])
        is_straight = np.abs(along - whole).max() < _ALONG_AN_AXIS and np.abs(whole).sum() == 2
        if not is_straight or abs(normal) != 1:
            raise InputError(
                "its slices are not axial, or are tilted or turned. Resample them in the planning "
                "system."
            )
        steps, counts = numbers(data, "PixelSpacing", 2), (int(data.Rows), int(data.Columns))
        if steps.min() <= 0 or min(counts) < 2:
            raise InputError("its pixels have no size, or there is only one row or column.")
        axes = {}
        for direction, step, count in zip(whole, steps, counts, strict=True):
            axis = int(np.abs(direction).argmax())
            axes[axis] = np.sort(first[axis] + direction[axis] * step * np.arange(count))
        return cls(axes[0], axes[1], float(first[2]), normal, whole)

    def upright(self, frames: np.ndarray) -> np.ndarray:
        """Frames as they are stored, indexed [frame, y, x]."""
        down, across = self._along.sum(axis=1).astype(int)
        frames = frames[:, ::down, ::across]
        return frames.swapaxes(1, 2) if self._along[0, 0] else frames

    def is_like(self, other: "Plane") -> bool:
        """Whether both have the same pixels, apart from z."""
        pairs = (self.x, other.x), (self.y, other.y)
        return all(len(a) == len(b) and np.abs(a - b).max() < SAME_MM for a, b in pairs)


def edges_of(axis: Vector) -> Vector:
    """Those of the voxels round some centres."""
    middles = (axis[1:] + axis[:-1]) / 2
    return np.r_[2 * axis[0] - middles[0], middles, 2 * axis[-1] - middles[-1]]


def with_step(axis: Vector, step: float) -> Vector:
    """Even centres that cover the same stretch. An axis that has this step keeps its own."""
    low, high = edges_of(axis)[[0, -1]]
    count = max(2, round((high - low) / step))
    return (low + high) / 2 + step * (np.arange(count) - (count - 1) / 2)


def averaging(old: Vector, new: Vector) -> Sparse:
    """New x old voxels: each new one is the mean over its stretch, which keeps the mass."""
    ours, theirs = edges_of(new)[:, None], edges_of(old)
    shared = np.minimum(ours[1:], theirs[1:]) - np.maximum(ours[:-1], theirs[:-1])
    nearest = shared.argmax(axis=1)
    shared[shared < SAME_MM] = 0.0
    shared[np.arange(len(new)), nearest] += ~shared.any(axis=1)
    return sp.csr_array(shared / shared.sum(axis=1, keepdims=True))
