"""A plan's highest dose, and where it lies."""

from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.patient.case import Grid
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.program.products import Products

_FAR_ABOVE = 1.2  # times the prescription; ICRU 83 aims at 1.07
_ABOVE_A_CEILING = 1.05  # times the most that a target is allowed, as in stereotactic plans


@dataclass(frozen=True)
class HotSpot:
    """The highest dose with no error, on the CT grid, in Gy for the whole course."""

    dose: float
    position: tuple[float, float, float]  # x, y and z in mm
    structures: tuple[str, ...]  # those that hold the voxel, the smallest first
    prescription: float | None
    warning: str | None  # if the dose is far above what the goals ask

    def __str__(self) -> str:
        full = self.prescription
        share = f" ({100 * self.dose / full:.0f} % of {full:g} Gy)" if full else ""
        where = f"in {self.structures[0]}" if self.structures else "outside all structures"
        return f"{self.dose:.1f} Gy{share}, {where}, {place_in_words(self.position)}"


def hot_spot(problem: Problem, products: Products) -> HotSpot:
    """That of a plan."""
    dose: Vector = products[problem.model.nominal]
    if problem.protocol.grid == "dose":
        dose = problem.model.resampler.apply(dose)
    return hot_spot_in(problem, dose)


def hot_spot_in(goals: ResolvedGoals, dose: Vector) -> HotSpot:
    """That of a dose on the CT grid."""
    anatomy, voxel = goals.regions.anatomy, int(dose.argmax())
    around = (
        s for s in anatomy.structures if voxel in s.voxels[s.voxels.searchsorted(voxel) :][:1]
    )
    names = [own.name for own in sorted(around, key=lambda own: len(own.voxels))]
    position = position_of(voxel, anatomy.ct_grid)
    spot = HotSpot(float(dose[voxel]), position, tuple(names), goals.prescription, None)
    if goals.prescription is None or spot.dose <= _tolerated(goals, goals.prescription):
        return spot
    advice = f"Bound the max of {names[-1]}" if names else "Bound the max of a region around it"
    return replace(spot, warning=f"Hot spot: the highest dose is {spot}. {advice} to remove it.")


def position_of(voxel: int, grid: Grid) -> tuple[float, float, float]:
    """A voxel's x, y and z in mm."""
    y, x, z = np.unravel_index(voxel, grid.shape, order="F")
    return float(grid.x[x]), float(grid.y[y]), float(grid.z[z])


def place_in_words(position: tuple[float, float, float]) -> str:
    """Such as "at x = 3, y = -12, z = 40 mm"."""
    return "at x = {}, y = {}, z = {} mm".format(*map(round, position))


def _tolerated(goals: ResolvedGoals, prescription: float) -> float:
    ceilings = [
        bound.dose
        for bound in goals.criteria
        if bound.upper
        and bound.measure.volumes
        and not bound.quantity
        and goals.regions.is_target(bound.structure)
    ]
    ceilings += [limit.dose for limit in goals.limits if limit.upper]
    return max(_FAR_ABOVE * prescription, _ABOVE_A_CEILING * max(ceilings, default=0.0))
