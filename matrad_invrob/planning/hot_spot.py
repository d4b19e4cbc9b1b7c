"""A plan's highest dose, and where it lies."""

from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.problem import Problem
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
        x, y, z = map(round, self.position)
        return f"{self.dose:.1f} Gy{share}, {where}, at x = {x}, y = {y}, z = {z} mm"


def hot_spot(problem: Problem, products: Products) -> HotSpot:
    """That of a plan."""
    case, model = problem.case, problem.model
    dose: Vector = products[model.nominal]
    if problem.protocol.grid == "dose":
        dose = model.resampler.apply(dose)
    voxel, grid = int(dose.argmax()), case.ct_grid
    y, x, z = np.unravel_index(voxel, grid.shape, order="F")
    around = sorted(
        (s for s in case.structures if voxel in s.voxels[np.searchsorted(s.voxels, voxel) :][:1]),
        key=lambda structure: len(structure.voxels),
    )
    position, names = (
        (float(grid.x[x]), float(grid.y[y]), float(grid.z[z])),
        [s.name for s in around],
    )
    spot = HotSpot(float(dose[voxel]), position, tuple(names), problem.prescription, None)
    if problem.prescription is None or spot.dose <= _tolerated(problem, problem.prescription):
        return spot
    advice = f"Bound the max of {names[-1]}" if names else "Bound the max of a region around it"
    return replace(spot, warning=f"Hot spot: the highest dose is {spot}. {advice} to remove it.")


def _tolerated(problem: Problem, prescription: float) -> float:
    ceilings = [
        bound.dose
        for bound in problem.bounds
        if bound.upper and bound.measure.volumes and problem.regions.is_target(bound.structure)
    ]
    return max(_FAR_ABOVE * prescription, _ABOVE_A_CEILING * max(ceilings, default=0.0))
