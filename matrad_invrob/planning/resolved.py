"""A protocol's goals with their voxels. They need the anatomy, and no dose matrix."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.goals.goal import Axis, Bound, Goal, prescribed_dose
from matrad_invrob.patient.case import Anatomy
from matrad_invrob.planning.regions import Regions
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.uncertainty.base import Reach


@dataclass(frozen=True, eq=False)
class ResolvedGoals:
    """The axes and the bounds of a protocol, whose names are spelt as in the anatomy."""

    protocol: Protocol
    regions: Regions
    axes: tuple[Axis, ...]
    bounds: tuple[Bound, ...]

    @staticmethod
    def resolve(
        anatomy: Anatomy, protocol: Protocol, reaches: Callable[[bool], Iterable[Reach]]
    ) -> "ResolvedGoals":
        """The goals, without the voxels that no dose ``reaches`` if the protocol says so."""
        axes, bounds = protocol.aims(), protocol.bounds()
        regions = Regions(anatomy, protocol, [*bounds, *(g for axis in axes for g in axis.goals)])
        regions.refuse_empty(ResolvedGoals(protocol, regions, axes, bounds).goals)
        own = ResolvedGoals(
            protocol, regions, protocol.aims(regions.cc), protocol.bounds(regions.cc)
        )
        regions.check(own.goals, reaches)
        return replace(own, bounds=tuple(b for bound in own.bounds for b in own._by_contour(bound)))

    def _by_contour(self, bound: Bound) -> list[Bound]:
        """A dose-volume bound on a structure that moves has a volume and voxels in each phase."""
        if not bound.dose_volume or bound.measure.is_voxelwise or bound.nominal:
            return [bound]
        moved = self.regions.moved(bound)
        found = [replace(bound, contour=0) if moved else bound]
        for number, phase in enumerate(moved, start=1):
            label = f"{bound.label} in CT phase {phase + 1}"
            for own in self.protocol.bounds(partial(self._cc_in, phase)):
                if (own.place, own.label) == (bound.place, bound.label):
                    found.append(replace(own, label=label, contour=number))
        return found

    def _cc_in(self, phase: int, name: str, whole: bool) -> float:
        return self.regions.phases[phase].cc(name, whole) or self.regions.cc(name, whole)

    def voxels(self, name: str, grid: str | None = None, whole: bool = False) -> Indices:
        """As ``Regions.voxels``."""
        return self.regions.voxels(name, grid, whole)

    @property
    def goals(self) -> list[Goal]:
        """The bounds, and then all that the axes are made of."""
        return [*self.bounds, *(goal for axis in self.axes for goal in axis.counted)]

    @property
    def signs(self) -> Vector:
        """What turns each axis into a value that is minimised."""
        return np.array([1.0 if axis.minimize else -1.0 for axis in self.axes])

    @property
    def moves(self) -> bool:
        """Whether the voxels of some goal differ between the errors."""
        return any(map(self.regions.moved, self.goals))

    @property
    def prescription(self) -> float | None:
        """What 100 % of the dose stands for: as stated, or else the most that a goal asks."""
        stated = [self.protocol.prescription, *(c.prescription for c in self.protocol.constraints)]
        return max(dose or 0.0 for dose in stated) or prescribed_dose(self.goals)

    @property
    def has_penalties(self) -> bool:
        """Whether the axes are the parts of one sum, as matRad's objectives are."""
        pairs = zip(self.axes, self.protocol.objectives, strict=False)
        return any(axis.is_sum or axis.is_root or stated._has_penalty for axis, stated in pairs)
