"""Which structures a plan's tables and pictures are about, and with which voxels."""

from collections.abc import Iterable
from typing import TypeVar

from matrad_invrob.arrays import Indices
from matrad_invrob.errors import warn
from matrad_invrob.goals.goal import Goal
from matrad_invrob.planning.resolved import ResolvedGoals

_Goal = TypeVar("_Goal", bound=Goal)


def on_the_dose(goals: Iterable[_Goal]) -> list[_Goal]:
    """The goals that one cube of dose can be judged by, after a note on the others."""
    goals = list(goals)
    if others := "; ".join(goal.label for goal in goals if goal.quantity):
        warn(
            f"These goals are on another quantity than the dose, and are not judged here: {others}."
        )
    return [goal for goal in goals if goal.quantity is None]


def shown_names(goals: ResolvedGoals) -> list[str]:
    """The prescribed targets, all with goals, the other targets, and those under ``show``."""
    protocol, structures = goals.protocol, goals.regions.anatomy.structures
    wishes = [goal for axis in goals.axes for goal in axis.counted if protocol.objectives]
    names = [*protocol.targets, *(goal.owner for goal in (*wishes, *goals.criteria))]
    names += [*(own.name for own in structures if own.kind == "TARGET"), *protocol.show]
    return [name for name in dict.fromkeys(names) if name and len(shown_voxels(goals, name))]


def is_shown_whole(goals: ResolvedGoals, name: str) -> bool:
    """Whether a structure is shown with the voxels that it loses under the overlap rule.

    matRad's own DVH has them, so they are shown beside its own objective.
    """
    own = [goal.whole for goal in (*goals.goals, *goals.missed) if goal.owner == name]
    is_named = name in goals.protocol.targets or name in goals.protocol.show
    return goals.has_penalties or ((bool(own) or is_named) and all(own))


def shown_voxels(goals: ResolvedGoals, name: str, grid: str | None = None) -> Indices:
    """The voxels that are shown under a name, on the protocol's grid unless told."""
    return goals.voxels(name, grid, is_shown_whole(goals, name))


def counted_voxels(goals: ResolvedGoals, name: str) -> Indices:
    """Those, less the unreached ones that the structure's goals leave out."""
    voxels, regions = shown_voxels(goals, name), goals.regions
    own = (goal for goal in (*goals.criteria, *goals.goals, *goals.limits) if goal.owner == name)
    is_lenient = goals.protocol.unreachable != "error" and any(map(regions.drops, own))
    kept = voxels[~regions.unreached[voxels]] if is_lenient else voxels
    return kept if len(kept) else voxels
