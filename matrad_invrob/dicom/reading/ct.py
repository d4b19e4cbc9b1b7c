"""A series of CT slices as a cube with even steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from matrad_invrob.arrays import Vector
from matrad_invrob.dicom.reading.files import MOST_VOXELS, File, numbers, pixels
from matrad_invrob.dicom.reading.planes import SAME_MM, Plane, averaging, edges_of, with_step
from matrad_invrob.errors import InputError, warn
from matrad_invrob.monitor import tell
from matrad_invrob.patient.case import Grid

_EVEN = 0.05  # of a step, by which rounding may have moved a slice
_WIDEST_GAP_MM = 15.0
_AIR = -1024  # Hounsfield units. Scanners pad with less.
_DENSEST = 100_000
_LONGEST_AXIS = 10_000


@dataclass(frozen=True, eq=False)
class Series:
    """Slices in the order of z."""

    files: Sequence[File]
    planes: Sequence[Plane]

    @classmethod
    def of(cls, files: Sequence[File]) -> "Series":
        """From the slices in any order."""
        planes = []
        for file in files:
            with file.reading():
                planes.append(plane := Plane.of(file.header))
                if not plane.is_like(planes[0]):
                    raise InputError(
                        "has other pixels than the rest of its series, as with a tilted gantry. "
                        "Resample the CT in the planning system."
                    )
        order = np.argsort([plane.z for plane in planes])
        series = cls([files[k] for k in order], [planes[k] for k in order])
        series._check_steps()
        return series

    @property
    def z(self) -> Vector:
        """That of each slice."""
        return np.array([plane.z for plane in self.planes])

    def _check_steps(self) -> None:
        z, steps = self.z, np.diff(self.z)
        if len(z) < 2:
            raise InputError("the CT has only one slice. Export the whole series.")
        if steps.min() < SAME_MM:
            raise InputError(
                f"the CT has several slices at z = {z[steps.argmin()]:g} mm, as a 4D series has. "
                "Export one phase."
            )
        if steps.max() > max(_WIDEST_GAP_MM, 1.5 * steps.min()):
            low, high = z[steps.argmax() :][:2]
            raise InputError(f"the CT lacks its slices between z = {low:g} and {high:g} mm.")

    def grid(self, resolution: Vector | None) -> Grid:
        """With those steps along x, y and z, or else with its own."""
        own, steps = [self.planes[0].x, self.planes[0].y, self.z], np.diff(self.z)
        even = np.linspace(own[2][0], own[2][-1], len(own[2]))
        if np.abs(even - own[2]).max() > max(_EVEN * steps.min(), SAME_MM):
            step = float(np.quantile(steps, 0.1, method="higher"))
            even = own[2][0] + step * np.arange(round(np.ptp(own[2]) / step) + 1)
            warn(
                f"The CT's slices are {steps.min():.3g} to {steps.max():.3g} mm apart, or some are "
                f"missing. matRad needs even steps, so they are resampled."
            )
        return checked_grid([own[0], own[1], even], resolution)

    def hounsfield(self, grid: Grid) -> NDArray[np.float32]:
        """The cube on a grid, indexed [y, x, z]."""
        first, shape = self.planes[0], grid.shape
        across, down = averaging(first.x, grid.x), averaging(first.y, grid.y)
        cube, along = np.zeros(shape, np.float32, order="F"), averaging(self.z, grid.z).tocsc()
        for number, (file, plane) in enumerate(zip(self.files, self.planes, strict=True)):
            tell(f"slice {number + 1} of {len(self.files)}")
            with file.reading():
                data = file.whole()
                slope, offset = (
                    numbers(data, f"Rescale{key}", 1) for key in ("Slope", "Intercept")
                )
                (image,) = np.clip(slope * plane.upright(pixels(data)) + offset, _AIR, _DENSEST)
            image, own = (across @ (down @ image).T).T, slice(*along.indptr[number : number + 2])
            for index, share in zip(along.indices[own], along.data[own], strict=True):
                cube[:, :, index] += share * image
        return np.round(cube, out=cube)


def checked_grid(axes: Sequence[Vector], resolution: Vector | None) -> Grid:
    """The grid over some axes, unless it is too large."""
    counts = np.array([len(axis) for axis in axes], float)
    if resolution is not None:
        counts = np.array([np.ptp(edges_of(axis)) for axis in axes]) / resolution
    if counts.prod() > MOST_VOXELS or counts.max() > _LONGEST_AXIS:
        raise InputError(
            f"the CT would have {' x '.join(f'{count:.0f}' for count in counts)} voxels, and the "
            f"limit is {MOST_VOXELS:,}. Give a coarser resolution (--resolution)."
        )
    x, y, z = axes if resolution is None else map(with_step, axes, resolution)
    return Grid(x, y, z)
