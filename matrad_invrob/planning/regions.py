"""The voxels that each goal applies to."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from matrad_invrob.arrays import Indices, Mask
from matrad_invrob.errors import InfeasibleError, InputError, warn
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.names import folded
from matrad_invrob.patient.case import Anatomy, Grid
from matrad_invrob.patient.grids import structure_voxels, to_dose_grid
from matrad_invrob.patient.margins import spacing, within_distance
from matrad_invrob.protocol.model import Protocol, Region
from matrad_invrob.uncertainty.base import ByPhase, Reach


class Regions:
    """A protocol's structures and regions, after overlap and without the voxels left out."""

    def __init__(self, anatomy: Anatomy, protocol: Protocol, goals: Sequence[Goal]) -> None:
        self.anatomy, self._protocol = anatomy, protocol
        self._known: dict[tuple[str, str, bool], Indices] = {}
        self._dropped = np.zeros(self._grid(protocol.grid).size, bool)
        # The structures that take voxels from others under matRad's overlap rule.
        names = [goal.structure for goal in goals if not goal.whole]
        for name in names:
            if name in protocol.regions and not self._is_reshaped(protocol.regions[name]):
                names += protocol.regions[name].of
        self._with_goals = set(names)
        moving = {phase for structure in anatomy.structures for phase in structure.moved}
        # The same in each CT phase that has contours of its own.
        self.phases = {
            phase: Regions(anatomy.in_phase(phase), protocol, goals)
            for phase in filter(protocol.uncertainty._counts_phase, sorted(moving))
        }
        self._by_phase: dict[tuple[str, bool, bool], ByPhase] = {}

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
        if region.shrink:
            member = ~within_distance(~member, on, region.shrink, member)
        elif region.grow:
            member = within_distance(member, on, region.grow)
        elif region.ring:
            inner, outer = (within_distance(member, on, mm) for mm in (0, *region.ring)[-2:])
            member = outer & ~inner
        if region.within:
            member &= union(region.within, True)
        return np.flatnonzero(member & ~union(region.without, whole))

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
        if grid not in (None, self._protocol.grid) or not goal.needs_each_voxel:
            return voxels
        return voxels[~self._dropped[voxels]]

    def by_phase(self, name: str, whole: bool = False, without_dropped: bool = False) -> ByPhase:
        """The nominal voxels of a structure or region, and those of each phase that has others."""

        def own(regions: Regions) -> Indices:
            voxels = regions.voxels(name, None, whole)
            return voxels[~regions._dropped[voxels]] if without_dropped else voxels

        if (key := (name, whole, without_dropped)) not in self._by_phase:
            voxels: dict[int | None, Indices] = {None: own(self)}
            for phase, regions in self.phases.items() if len(voxels[None]) else ():
                if not np.array_equal(moved := own(regions), voxels[None]):
                    voxels[phase] = moved
            self._by_phase[key] = voxels
        return self._by_phase[key]

    def moved(self, goal: Goal) -> list[int]:
        """The CT phases in which a goal has voxels, and others than in the nominal one."""
        voxels = self.by_phase(goal.structure, goal.whole, goal.needs_each_voxel)
        return [phase for phase, own in voxels.items() if phase is not None and len(own)]

    def refuse_empty(self, goals: Sequence[Goal]) -> None:
        """Refuse goals on structures without voxels."""
        for goal in goals:
            if not len(self.own(goal)):
                raise InputError(f'{goal.place}: "{goal.structure}" {self._why_empty(goal)}')

    def check(self, goals: Sequence[Goal], reaches: Callable[[bool], Iterable[Reach]]) -> None:
        """Refuse, or drop, voxels that must get dose but cannot."""
        ignore = self._protocol.unreachable == "ignore"
        goals = [goal for goal in goals if goal.needs_each_voxel]
        if not ignore:
            goals = [goal for goal in goals if goal.measure.hangs_on_each_voxel(goal.upper)]
        for where, phase, reached in reaches(ignore) if goals else ():
            regions = self if phase is None else self.phases.get(phase, self)
            dark = (reached <= 0) & ~regions._dropped
            hit = [goal for goal in goals if dark[regions.own(goal)].any()]
            counts = {goal.structure: int(dark[regions.own(goal)].sum()) for goal in hit}
            if not counts:
                continue
            listed = ", ".join(f"{count} in {name}" for name, count in counts.items())
            found = f"no beamlet reaches some voxels that must get dose{where}: {listed}."
            if ignore:
                warn(f'{found} They are left out of those goals (unreachable = "ignore").')
                regions._dropped |= dark
            elif not any(isinstance(goal, Bound) for goal in hit):
                warn(f'{found} Their dose of 0 is the minimum, unless unreachable = "ignore".')
            else:
                cause = " matRad may have pruned them from that scenario." if where else ""
                raise (InputError if where else InfeasibleError)(
                    f'{found}{cause} To leave them out, put unreachable = "ignore" in the protocol.'
                )
        for goal in goals:
            if not len(self.of(goal)):
                raise InfeasibleError(f"{goal.place}: no beamlet reaches {goal.structure} at all.")

    def _why_empty(self, goal: Goal) -> str:
        if len(self.own(goal, "ct")):
            return 'has no voxel on the dose grid. Use grid = "ct", or a finer dose grid.'
        if any(s.name == goal.structure and len(s.voxels) for s in self.anatomy.structures):
            return 'loses all its voxels to structures of higher priority (overlap = "priority").'
        return "is empty."

    def is_target(self, name: str) -> bool:
        """Whether it is a target in ``cst``, or a region of targets."""
        if name in self._protocol.regions:
            region = self._protocol.regions[name]
            return not region.ring and all(map(self.is_target, region.of))
        return any(s.name == name and s.kind == "TARGET" for s in self.anatomy.structures)

    def is_ptv(self, name: str) -> bool:
        """Whether its name, or those of its parts, say that it has a margin for setup errors."""
        if (region := self._protocol.regions.get(name)) is None:
            return "ptv" in folded(name)
        return not (region.shrink or region.ring) and all(map(self.is_ptv, region.of))
