"""Which structures a plan's tables and pictures are about, and with which voxels."""

from matrad_invrob.arrays import Indices
from matrad_invrob.planning.resolved import ResolvedGoals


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
