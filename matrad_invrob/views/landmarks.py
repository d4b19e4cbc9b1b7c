"""What guides the eye in a dose: isodose levels, and the voxels to look at."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.hot_spot import HotSpot, position_of
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.shown import counted_voxels, shown_names
from matrad_invrob.views.anatomy import shown_structures

# 95 and 107 % are what a target should lie between; the others show the fall-off.
_SHARES = 107, 100, 95, 80, 50, 30
_COLOURS = ["#ff3df2", "#ff2a2a", "#19ff4b", "#ffffff", "#33e6ff", "#6f9bff"]
_SPARE = ["#ffe600", "#ff9a1f", "#b388ff", "#00ffc3", "#ffc2d1", "#c6ff00", "#a0a0a0"]
_APART = 0.4  # in RGB, from the colour of a target


class Isodose(NamedTuple):
    label: str  # such as "95 %"
    dose: float
    colour: str


def isodoses(problem: Problem, dose: Vector) -> tuple[list[Isodose], str]:
    """The lines from the top down, and in words what 100 % is: the prescription, or the maximum.

    Each lower prescription has its own line of 95 %. None has the colour of a target's outline.
    """
    full, meaning = (
        full_dose(problem, dose),
        "prescription" if problem.prescription else "highest dose",
    )
    levels = [(f"{share} %", share / 100 * full) for share in _SHARES]
    lower = sorted({own for own in problem.protocol.targets.values() if own < full}, reverse=True)
    levels += [(f"95 % of {own:g} Gy", 0.95 * own) for own in lower]
    targets = [own for name, own in shown_structures(problem) if problem.regions.is_target(name)]

    def is_apart(colour: str) -> bool:
        rgb = [channel / 255 for channel in bytes.fromhex(colour[1:])]
        return all(math.dist(rgb, own) > _APART for own in targets)

    spare = itertools.cycle([*filter(is_apart, _SPARE)] or _SPARE)
    colours = itertools.chain([own if is_apart(own) else next(spare) for own in _COLOURS], spare)
    lines = (Isodose(*level, colour) for level, colour in zip(levels, colours, strict=False))
    return sorted(lines, key=lambda own: -own.dose), f"100 % is the {meaning}, {full:.4g} Gy"


def full_dose(problem: Problem, dose: Vector) -> float:
    """What 100 % is."""
    return problem.prescription or float(dose.max()) or 1.0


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
