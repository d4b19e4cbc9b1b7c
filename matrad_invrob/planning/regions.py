"""The voxels that each goal applies to."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from matrad_invrob.arrays import Indices, Mask
from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import Goal, Zone
from matrad_invrob.names import folded, matching
from matrad_invrob.patient.case import Anatomy, Grid
from matrad_invrob.patient.grids import structure_voxels, to_dose_grid
from matrad_invrob.patient.margins import distances, evened, spacing, within_distance
from matrad_invrob.protocol.model import Protocol, Region
from matrad_invrob.uncertainty.base import ByPhase

_AIR_MM = 10.0  # round a target at the skin, dij may have dose outside all structures
_ROUNDING = 1e-6  # of a distance in single precision


class Regions:
    """A protocol's structures and regions, after overlap and without the voxels left out."""

    def __init__(
        self,
        anatomy: Anatomy,
        protocol: Protocol,
        goals: Sequence[Goal],
        implied: Sequence[Goal] = (),
    ) -> None:
        self.anatomy, self._protocol, self._implied = anatomy, protocol, implied
        self._known: dict[tuple[str, str, bool], Indices] = {}
        self._zones = {goal.structure: goal.zone for goal in (*goals, *implied) if goal.zone}
        self._distances: dict[str, tuple[float, NDArray[np.float32]]] = {}
        # The voxels that get no dose, or far too little, as far as they were looked for.
        self.unreached = np.zeros(self.grid.size, bool)
        # The structures that take voxels from others under matRad's overlap rule.
        names = [goal.structure for goal in goals if not goal.whole]
        for name in names:
            if name in protocol.regions and not self._is_reshaped(protocol.regions[name]):
                names += protocol.regions[name].of
        self._with_goals = set(names)
        moving = {phase for structure in anatomy.structures for phase in structure.moved}
        # The same in each CT phase that has contours of its own.
        self.phases = {
            phase: Regions(anatomy.in_phase(phase), protocol, goals, implied)
            for phase in filter(protocol.uncertainty._counts_phase, sorted(moving))
        }
        self._by_phase: dict[tuple[str, bool, bool], ByPhase] = {}

    @property
    def grid(self) -> Grid:
        """The protocol's."""
        return self._grid(self._protocol.grid)

    def _grid(self, name: str) -> Grid:
        return self.anatomy.ct_grid if name == "ct" else self.anatomy.dose_grid

    def voxels(self, name: str, grid: str | None = None, whole: bool = False) -> Indices:
        """The sorted voxels of a structure or region, on the protocol's grid unless told.

        A ``whole`` one loses none to structures of higher priority.
        """
        key = name, grid or self._protocol.grid, whole or self._protocol.overlap != "priority"
        if key not in self._known:
            self._known[key] = self._collect(*key)
        return self._known[key]

    def _collect(self, name: str, grid: str, whole: bool) -> Indices:
        case, region = self.anatomy, self._protocol.regions.get(name)
        if name in self._zones:
            voxels = self.in_zone(self._zones[name]) if grid == "ct" else self.voxels(name, "ct")
            return voxels if grid == "ct" else to_dose_grid(voxels, case.ct_grid, case.dose_grid)
        if self.is_absent(name):
            return np.zeros(0, np.intp)
        if region is None:
            return structure_voxels(
                case, name, "ct" if grid == "ct" else "dose", not whole, self._with_goals
            )
        if grid == "dose" and self._is_reshaped(region):
            # As for a drawn structure: margins below the dose grid's spacing would be lost on it.
            return to_dose_grid(self.voxels(name, "ct", whole), case.ct_grid, case.dose_grid)
        on = self._grid(grid)

        def union(names: Sequence[str], whole: bool) -> Mask:
            member = np.zeros(on.size, bool)
            for part in names:
                member[self.voxels(part, grid, whole)] = True
            return member

        member = union(region.of, whole or self._is_reshaped(region))
        ruler = evened(on) if region.even_slices else on
        if region.shrink:
            member = ~within_distance(~member, ruler, region.shrink, member)
        elif region.grow:
            member = within_distance(member, ruler, region.grow)
        elif region.ring:
            inner, outer = (within_distance(member, ruler, mm) for mm in (0, *region.ring)[-2:])
            member = outer & ~inner
        if region.within:
            member &= union(region.within, True)
        return np.flatnonzero(member & ~union(region.without, whole))

    def is_absent(self, name: str) -> bool:
        """Whether it is a structure that the case lacks, and may lack."""
        known = (*self._protocol.regions, *self._zones, *(s.name for s in self.anatomy.structures))
        return self._protocol.missing == "skip" and not matching(name, known)

    def in_zone(self, zone: Zone) -> Indices:
        """The CT voxels of a zone. One that is counted from nothing has none."""
        sources = [(name, mm) for name, mm in zone.away if len(self.voxels(name, "ct", True))]
        voxels = self._tissue if zone.within is None else self.voxels(zone.within, "ct", True)
        for name, mm in sources:
            voxels = voxels[self._distance(name, mm)[voxels] > mm * (1 + _ROUNDING)]
        return voxels if sources or not zone.away else voxels[:0]

    @cached_property
    def _tissue(self) -> Indices:
        member = np.zeros(self.anatomy.ct_grid.size, bool)
        for structure in self.anatomy.structures:
            member[structure.voxels] = True
        for name in self._protocol.targets:
            member |= self._distance(name, _AIR_MM) <= _AIR_MM
        return np.flatnonzero(member)

    def _distance(self, name: str, mm: float) -> NDArray[np.float32]:
        """Each CT voxel's from a structure, which is right up to ``mm``."""
        if name not in self._distances or self._distances[name][0] < mm:
            away = (own for zone in self._zones.values() for own in zone.away)
            most = max([mm, _AIR_MM, *(far for other, far in away if other == name)])
            own = distances(self.voxels(name, "ct", True), self.anatomy.ct_grid, most)
            self._distances[name] = most, own
        return self._distances[name][1]

    @staticmethod
    def _is_reshaped(region: Region) -> bool:
        return bool(region.grow or region.shrink or region.ring)

    def cc(self, name: str, whole: bool, grid: str | None = None) -> float:
        """A structure's volume, on the protocol's grid unless told."""
        on = self._grid(grid or self._protocol.grid)
        return len(self.voxels(name, grid, whole)) * float(np.prod(spacing(on))) / 1000

    def own(self, goal: Goal, grid: str | None = None) -> Indices:
        """All voxels of a goal's structure."""
        return self.voxels(goal.structure, grid, goal.whole)

    def of(self, goal: Goal, grid: str | None = None) -> Indices:
        """The voxels that a goal applies to: its structure, less any that were dropped."""
        voxels = self.own(goal, grid)
        if grid not in (None, self._protocol.grid) or not self.drops(goal):
            return voxels
        return voxels[~self.unreached[voxels]]

    def drops(self, goal: Goal) -> bool:
        """Whether a goal leaves out the voxels that are ``unreached``."""
        if self._protocol.unreachable == "ignore_zero":
            return goal.needs_each_voxel
        is_lenient = self._protocol.unreachable == "ignore" or goal in self._implied
        return is_lenient and goal.wants_dose

    def by_phase(self, name: str, whole: bool = False, without_dropped: bool = False) -> ByPhase:
        """The nominal voxels of a structure or region, and those of each phase that has others."""

        def own(regions: Regions) -> Indices:
            voxels = regions.voxels(name, None, whole)
            return voxels[~regions.unreached[voxels]] if without_dropped else voxels

        if (key := (name, whole, without_dropped)) not in self._by_phase:
            voxels: dict[int | None, Indices] = {None: own(self)}
            for phase, regions in self.phases.items() if len(voxels[None]) else ():
                if not np.array_equal(moved := own(regions), voxels[None]):
                    voxels[phase] = moved
            self._by_phase[key] = voxels
        return self._by_phase[key]

    def moved(self, goal: Goal) -> list[int]:
        """The CT phases in which a goal has voxels, and others than in the nominal one."""
        voxels = self.by_phase(goal.structure, goal.whole, self.drops(goal))
        return [phase for phase, own in voxels.items() if phase is not None and len(own)]

    def refuse_empty(self, goals: Sequence[Goal]) -> None:
        """Refuse goals on structures without voxels."""
        for goal in goals:
            if not len(self.own(goal)):
                raise InputError(f'{goal.place}: "{goal.structure}" {self._why_empty(goal)}')

    def _why_empty(self, goal: Goal) -> str:
        if len(self.own(goal, "ct")):
            return 'has no voxel on the dose grid. Use grid = "ct", or a finer dose grid.'
        if any(s.name == goal.structure and len(s.voxels) for s in self.anatomy.structures):
            return 'loses all its voxels to structures of higher priority (overlap = "priority").'
        return "is empty."

    def is_target(self, name: str) -> bool:
        """Whether it is a target in ``cst`` or in the protocol, or a region of targets."""
        if name in self._protocol.targets:
            return True
        if name in self._protocol.regions:
            region = self._protocol.regions[name]
            return not region.ring and all(map(self.is_target, region.of))
        return any(s.name == name and s.kind == "TARGET" for s in self.anatomy.structures)

    def is_ptv(self, name: str) -> bool:
        """Whether its name, or those of its parts, say that it has a margin for setup errors."""
        if (region := self._protocol.regions.get(name)) is None:
            return "ptv" in folded(name)
        return not (region.shrink or region.ring) and all(map(self.is_ptv, region.of))
