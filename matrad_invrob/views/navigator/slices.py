"""Slices through the patient, as radiologists view them. matRad's axes are LPS."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from contourpy import contour_generator
from numpy.typing import NDArray

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.patient.case import Grid
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.shown import shown_voxels

_DOSE_SAMPLES = 192  # along a side, at most
_WINDOW_HU = (-200.0, 300.0)  # soft tissue


class Plane(NamedTuple):
    """The axes that a slice cuts, that run to the right, and that run down the picture."""

    cut: str
    across: str
    down: str
    sides: str  # the letters at the left, right, top and bottom edge


PLANES = {
    "axial": Plane("z", "x", "y", "RLAP"),
    "coronal": Plane("y", "x", "z", "RLSI"),
    "sagittal": Plane("x", "y", "z", "APSI"),
}
_CUBE = "yxz"


class Slices:
    """Pictures of the CT, of structures and of dose; rows run from top to bottom."""

    def __init__(self, problem: Problem, structures: list[str]) -> None:
        self._problem, self._structures = problem, structures
        self._grid = problem.case.ct_grid
        self._read = problem.model.grid.shown_on or problem.model.grid  # where matRad puts it
        self._sampler = lru_cache(8)(self._new_sampler)

    def planes(self, dose: Vector) -> dict[str, dict[str, Any]]:
        """Each plane's positions and size in mm, and its slice through the heart of a dose."""
        grid = self._problem.model.grid
        hot = np.unravel_index(np.flatnonzero(dose >= 0.8 * dose.max()), grid.shape, order="F")
        planes = {}
        for name, plane in PLANES.items():
            centre = np.median(getattr(grid, plane.cut)[hot[_CUBE.index(plane.cut)]])
            planes[name] = {
                "positions": self._axis(plane.cut).round(1).tolist(),
                "start": int(np.abs(self._axis(plane.cut) - centre).argmin()),
                "size": [self._extent(plane.across), self._extent(plane.down)],
                "sides": plane.sides,
            }
        return planes

    def ct(self, plane: Plane, index: int) -> NDArray[np.uint8] | None:
        """Grey values of the CT, if the case has one."""
        if self._problem.case.ct is None:
            return None
        units = _picture(self._problem.case.ct, plane, index)
        return np.interp(np.nan_to_num(units), _WINDOW_HU, (0, 255)).astype(np.uint8)

    def contours(self, plane: Plane, index: int) -> list[list[Matrix]]:
        """Each structure's closed outlines, points x 2, in shares of the width and the height."""
        outlines = []
        for name in self._structures:
            member = np.zeros(self._grid.size, bool)
            member[shown_voxels(self._problem, name, "ct")] = True
            inside = _picture(member.reshape(self._grid.shape, order="F"), plane, index)
            outlines += level_lines(inside, [0.5])
        return outlines

    def places(self, at: tuple[float, float, float]) -> dict[str, dict[str, float]]:
        """For a point (x, y, z): each plane's nearest slice, and the shares across and down it."""
        steps = {
            name: float(np.interp(place, self._axis(name), np.arange(len(self._axis(name)))))
            for name, place in zip("xyz", at, strict=True)
        }
        shares = {name: (step + 0.5) / len(self._axis(name)) for name, step in steps.items()}
        shares["z"] = 1 - shares["z"]
        return {
            name: {"index": round(steps[cut]), "across": shares[across], "down": shares[down]}
            for name, (cut, across, down, _) in PLANES.items()
        }

    def dose(self, dose: Vector, plane: Plane, index: int) -> Matrix:
        """A picture of a dose on the protocol's grid, over the same area as the CT."""
        sampler, grid = self._sampler(plane, index)
        return _picture(sampler.apply(dose).reshape(grid.shape, order="F"), plane, 0)

    def at(self, dose: Vector, plane: Plane, index: int, across: float, down: float) -> float:
        """The dose of the CT voxel at these shares of a picture's width and height."""
        shares = {plane.across: across, plane.down: 1 - down if plane.down == "z" else down}
        places = {name: int(share * len(self._axis(name))) for name, share in shares.items()}
        voxel = {
            name: self._axis(name).take([place], mode="clip")
            for name, place in (places | {plane.cut: index}).items()
        }
        there = Grid(voxel["x"], voxel["y"], voxel["z"])
        return float(Resampler(self._read, there).apply(dose)[0])

    def _new_sampler(self, plane: Plane, index: int) -> tuple[Resampler, Grid]:
        axes = {plane.cut: self._axis(plane.cut)[index : index + 1]}
        for name in (plane.across, plane.down):
            own = self._axis(name)
            count = min(len(own), _DOSE_SAMPLES)
            centres = (np.arange(count) + 0.5) * len(own) / count - 0.5
            axes[name] = np.interp(centres, np.arange(len(own)), own)
        grid = Grid(axes["x"], axes["y"], axes["z"])
        return Resampler(self._read, grid), grid

    def _axis(self, name: str) -> Vector:
        return getattr(self._grid, name)

    def _extent(self, name: str) -> float:
        steps = [np.diff(self._axis(axis)) for axis in (name, *_CUBE)]
        return len(self._axis(name)) * next((float(s.mean()) for s in steps if len(s)), 1.0)


def level_lines(picture: NDArray[Any], levels: Sequence[float]) -> list[list[Matrix]]:
    """The closed lines at each level above 0, points x 2, in shares of the width and the height."""
    contours = contour_generator(z=np.pad(picture, 1).astype(float))
    return [
        [(np.asarray(line) - 0.5) / picture.shape[::-1] for line in contours.lines(level)]
        for level in levels
    ]


def _picture(cube: NDArray[Any], plane: Plane, index: int) -> NDArray[Any]:
    turned = cube.transpose([_CUBE.index(axis) for axis in (plane.cut, plane.down, plane.across)])
    return turned[index, ::-1] if plane.down == "z" else turned[index]
