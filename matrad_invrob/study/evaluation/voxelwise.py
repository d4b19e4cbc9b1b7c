"""The goals on each voxel's least and highest dose over the errors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.goals.goal import Goal
from matrad_invrob.study.evaluation.errors import Error
from matrad_invrob.study.evaluation.judge import Judge, is_upper, judged


@dataclass(frozen=True)
class _Block:
    """The voxels of the goals that share a CT phase, a quantity and a relative dose error."""

    phase: int | None
    goals: Mapping[int, tuple[Goal, Indices]]  # by number, each with its places among the voxels
    voxels: Indices
    columns: slice


class Voxelwise:
    """Keeps the extremes in a table of two rows, which a stopped run can store.

    Each CT phase has its own, on its own contours: a voxel is other tissue in another phase. A goal
    then counts in its worst phase.
    """

    def __init__(self, judge: Judge, phases: Iterable[int | None]) -> None:
        self._judge, self._blocks, self.size = judge, [], 0
        for phase in dict.fromkeys(phases):
            groups: dict[object, dict[int, Goal]] = {}
            for number, goal in enumerate(judge.goals(phase)):
                key = judge.uncertainty.relative_for(goal.structure), goal.quantity
                groups.setdefault(key, {})[number] = goal
            for goals in groups.values():
                own = {number: judge.voxels(goal, phase) for number, goal in goals.items()}
                voxels = np.unique(np.concatenate([*own.values()]))
                places = {k: (goal, voxels.searchsorted(own[k])) for k, goal in goals.items()}
                columns = slice(self.size, self.size + len(voxels))
                self._blocks.append(_Block(phase, places, voxels, columns))
                self.size = columns.stop

    def empty(self) -> Matrix:
        """The table before any scenario."""
        return np.repeat([[np.inf], [-np.inf]], self.size, axis=1)

    def widened(self, table: Matrix, dose: Vector, error: Error) -> Matrix:
        """The table with one more scenario."""
        least, most = table = table.copy()
        for block in self._blocks:
            if block.phase == error.moved.phase:
                goal, at = next(iter(block.goals.values()))[0], block.columns
                cases = self._judge.cases(goal, block.voxels, dose, error)
                least[at] = np.minimum(least[at], cases[0])
                most[at] = np.maximum(most[at], cases[-1])
        return table

    def figures(self, table: Matrix, level: float) -> list[tuple[float, float]]:
        """Each goal's figure and miss. ``level`` is how much of the deltas the errors hold."""
        found: dict[int, tuple[float, float]] = {}
        for block in self._blocks:
            if not np.isfinite(extremes := table[:, block.columns]).all():
                continue  # no scenario of that phase is done
            for number, (goal, places) in block.goals.items():
                figure, miss = judged(goal, _worst_doses(goal, *extremes[:, places]), level)
                before = found.get(number, (figure, miss))
                worse = np.fmax if is_upper(goal) else np.fmin
                found[number] = float(worse(before[0], figure)), float(np.fmax(before[1], miss))
        return [found[number] for number in sorted(found)]


def _worst_doses(goal: Goal, least: Vector, most: Vector) -> list[Vector]:
    """A goal against both too little and too much also meets each voxel's further extreme."""
    doses = [dose for sign, dose in ((-1, least), (1, most)) if goal.guards(sign)]
    if len(doses) == 2:
        doses.append(np.where(least + most < 2 * goal.measure.reference, least, most))
    return doses
