"""The voxels that each goal applies to."""

from collections.abc import Sequence

import numpy as np

from matrad_invrob.arrays import Indices
from matrad_invrob.errors import InfeasibleError, InputError, warn
from matrad_invrob.planning.case import Case
from matrad_invrob.planning.goals import Bound, Goal
from matrad_invrob.planning.grids import structure_voxels
from matrad_invrob.planning.protocol.model import Protocol
from matrad_invrob.planning.uncertainty import DoseModel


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
            if name in protocol.regions:
                names += protocol.regions[name].of
        self._with_goals = set(names)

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
        member = np.zeros((case.ct_grid if grid == "ct" else case.dose_grid).size, bool)
        for names, inside in [(region.of, True), (region.without, False)]:
            for part in names:
                member[self.voxels(part, grid, whole)] = inside
        return np.flatnonzero(member)

    def own(self, goal: Goal, grid: str | None = None) -> Indices:
        """All voxels of a goal's structure."""
        return self.voxels(goal.structure, grid, goal.whole)

    def of(self, goal: Goal, grid: str | None = None) -> Indices:
        """The voxels that a goal applies to: its structure, less any that were dropped."""
        voxels = self.own(goal, grid)
        if grid not in (None, self._protocol.grid) or not goal.needs_each_voxel:
            return voxels
        return voxels[~self._dropped[voxels]]

    def check(self, goals: Sequence[Goal], model: DoseModel) -> None:
        """Refuse empty structures. Refuse, or drop, voxels that must get dose but cannot."""
        for goal in goals:
            if not len(self.own(goal)):
                raise InputError(f'{goal.place}: "{goal.structure}" {self._why_empty(goal)}')
        case, ignore = self._case, self._protocol.unreachable == "ignore"
        goals = [goal for goal in goals if goal.needs_each_voxel]
        if not ignore:
            goals = [goal for goal in goals if goal.measure.hangs_on_each_voxel(goal.upper)]
        matrices = {"": case.dose}
        if self._protocol.uncertainty.scenarios:
            matrices |= {f" in {s.name}": s.dose for s in case.scenarios}
        for where, matrix in matrices.items() if goals else ():
            dark = (model.reached(matrix) <= 0) & ~self._dropped
            hit = [goal for goal in goals if dark[self.own(goal)].any()]
            counts = {goal.structure: int(dark[self.own(goal)].sum()) for goal in hit}
            if not counts:
                continue
            listed = ", ".join(f"{count} in {name}" for name, count in counts.items())
            found = f"no beamlet reaches some voxels that must get dose{where}: {listed}."
            if ignore:
                warn(f'{found} They are left out of those goals (unreachable = "ignore").')
                self._dropped |= dark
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
            return all(map(self.is_target, self._protocol.regions[name].of))
        return any(s.name == name and s.kind == "TARGET" for s in self._case.structures)
