"""The voxels that each goal applies to."""

from collections.abc import Sequence

import numpy as np

from matrad_invrob.arrays import Indices, Mask
from matrad_invrob.errors import InfeasibleError, InputError, warn
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.grids import structure_voxels, to_dose_grid
from matrad_invrob.patient.margins import spacing, within_distance
from matrad_invrob.planning.dose_model import Contour, DoseModel
from matrad_invrob.protocol.model import Protocol, Region


class Regions:
    """A protocol's structures and regions, after overlap and without the voxels left out."""

    def __init__(self, case: Case, protocol: Protocol, goals: Sequence[Goal]) -> None:
        self._case, self._protocol = case, protocol
        self._known: dict[tuple[str, str, bool], Indices] = {}
        self._dropped = np.zeros(
            (case.ct_grid if protocol.grid == "ct" else case.dose_grid).size, bool
        )
        # The structures that take voxels from others under matRad's overlap rule.
        names = [goal.structure for goal in goals if not goal.whole]
        for name in names:
            if name in protocol.regions and not self._is_reshaped(protocol.regions[name]):
                names += protocol.regions[name].of
        self._with_goals = set(names)
        moving = {phase for structure in case.structures for phase in structure.moved}
        # The same in each CT phase that has contours of its own.
        self.phases = {
            phase: Regions(case.in_phase(phase), protocol, goals)
            for phase in (sorted(moving) if protocol.uncertainty.scenarios else ())
        }
        self._contours: dict[tuple[str, bool, bool], list[Contour]] = {}

    def voxels(self, name: str, grid: str | None = None, whole: bool = False) -> Indices:
        """The sorted voxels of a structure or region, on the protocol's grid unless told.

        A ``whole`` one loses none to structures of higher priority.
        """
        key = name, grid or self._protocol.grid, whole or self._protocol.overlap != "priority"
        if key not in self._known:
            self._known[key] = self._collect(*key)
        return self._known[key]

    def _collect(self, name: str, grid: str, whole: bool) -> Indices:
        case, region = self._case, self._protocol.regions.get(name)
        if region is None:
            return structure_voxels(
                case, name, "ct" if grid == "ct" else "dose", not whole, self._with_goals
            )
        if grid == "dose" and self._is_reshaped(region):
            # As for a drawn structure: margins below the dose grid's spacing would be lost on it.
            return to_dose_grid(self.voxels(name, "ct", whole), case.ct_grid, case.dose_grid)
        on = case.ct_grid if grid == "ct" else case.dose_grid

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
        on = self._case.ct_grid if (grid or self._protocol.grid) == "ct" else self._case.dose_grid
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

    def contours(
        self, model: DoseModel, name: str, whole: bool = False, without_dropped: bool = False
    ) -> list[Contour]:
        """The voxels of a structure or region under each error: one set, unless it moves."""

        def own(regions: Regions) -> Indices:
            voxels = regions.voxels(name, None, whole)
            return voxels[~regions._dropped[voxels]] if without_dropped else voxels

        if (key := (name, whole, without_dropped)) not in self._contours:
            voxels: dict[int | None, Indices] = {None: own(self)}
            for phase, regions in self.phases.items() if len(voxels[None]) else ():
                if not np.array_equal(moved := own(regions), voxels[None]):
                    voxels[phase] = moved
            self._contours[key] = model.contours(name, voxels)
        return self._contours[key]

    def contours_of(self, model: DoseModel, goal: Goal) -> list[Contour]:
        """The same for the voxels that a goal applies to."""
        return self.contours(model, goal.structure, goal.whole, goal.needs_each_voxel)

    def refuse_empty(self, goals: Sequence[Goal]) -> None:
        """Refuse goals on structures without voxels."""
        for goal in goals:
            if not len(self.own(goal)):
                raise InputError(f'{goal.place}: "{goal.structure}" {self._why_empty(goal)}')

    def check(self, goals: Sequence[Goal], model: DoseModel) -> None:
        """Refuse, or drop, voxels that must get dose but cannot."""
        ignore = self._protocol.unreachable == "ignore"
        goals = [goal for goal in goals if goal.needs_each_voxel]
        if not ignore:
            goals = [goal for goal in goals if goal.measure.hangs_on_each_voxel(goal.upper)]
        for where, phase, reached in model.reaches(with_shifts=ignore) if goals else ():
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
        if any(s.name == goal.structure and len(s.voxels) for s in self._case.structures):
            return 'loses all its voxels to structures of higher priority (overlap = "priority").'
        return "is empty."

    def is_target(self, name: str) -> bool:
        """Whether it is a target in ``cst``, or a region of targets."""
        if name in self._protocol.regions:
            region = self._protocol.regions[name]
            return not region.ring and all(map(self.is_target, region.of))
        return any(s.name == name and s.kind == "TARGET" for s in self._case.structures)
