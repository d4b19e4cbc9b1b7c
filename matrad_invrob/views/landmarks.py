"""What guides the eye in a dose: isodose levels, and the voxels to look at."""

from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.hot_spot import HotSpot, position_of
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.shown import counted_voxels, shown_names

# 95 and 107 % are what a target should lie between; the others show the fall-off.
_ISODOSES = {
    107: "#ff3df2",
    100: "#ff2a2a",
    95: "#19ff4b",
    80: "#ffffff",
    50: "#33e6ff",
    30: "#6f9bff",
}


class Isodose(NamedTuple):
    percent: int
    dose: float
    colour: str


def isodoses(problem: Problem, dose: Vector) -> tuple[list[Isodose], str]:
    """The lines from the top down, and in words what 100 % is: the prescription, or the maximum."""
    full, meaning = problem.prescription, "the prescription"
    if not full:
        full, meaning = float(dose.max()) or 1.0, "the highest dose"
    lines = [Isodose(share, share / 100 * full, colour) for share, colour in _ISODOSES.items()]
    return lines, f"100 % is {meaning}, {full:.4g} Gy"


class Landmark(NamedTuple):
    """A voxel, with its nominal dose and its (x, y, z) in mm."""

    name: str
    dose: float
    at: tuple[float, float, float]


def landmarks(problem: Problem, dose: Vector, highest: HotSpot) -> list[Landmark]:
    """The highest dose, then each target's hottest and coldest voxel on the protocol's grid."""
    grid, found = problem.model.grid, [Landmark("Highest dose", highest.dose, highest.position)]
    for name in filter(problem.regions.is_target, shown_names(problem)):
        voxels = counted_voxels(problem, name)
        for word, choose in [("Hottest", np.argmax), ("Coldest", np.argmin)]:
            voxel = voxels[choose(dose[voxels])]
            found.append(
                Landmark(f"{word} in {name}", float(dose[voxel]), position_of(voxel, grid))
            )
    return found
