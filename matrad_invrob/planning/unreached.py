"""Voxels that goals want dose in, and that the beamlets do not reach: found, named and dropped."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from matrad_invrob.arrays import Mask
from matrad_invrob.errors import InfeasibleError, InputError, warn
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.patient.shadows import SKIN
from matrad_invrob.planning.regions import Regions
from matrad_invrob.uncertainty.base import Reach

_WAY_OUT = 'To leave them out, put unreachable = "ignore" in the protocol.'


def mark_unreached(
    regions: Regions, goals: Sequence[Goal], rule: str, reaches: Callable[[bool], Iterable[Reach]]
) -> None:
    """Mark them in the regions, and say so or refuse, as the protocol's ``unreachable`` rules."""
    goals = [g for g in goals if (g.needs_each_voxel if rule == "ignore_zero" else g.wants_dose)]
    for where, phase, reached, in_shadow in reaches(rule != "error") if goals else ():
        own = regions if phase is None else regions.phases.get(phase, regions)
        dark = (reached <= 0) & ~own.unreached
        hanging = [goal for goal in goals if goal.measure.hangs_on_each_voxel(goal.upper)]
        hard = [g for g in hanging if isinstance(g, Bound) and not (g.rank or own.drops(g))]
        remedy = " matRad may have pruned them from that scenario." if where else f" {SKIN}"
        found = f"no beamlet reaches some voxels that must get dose{where}"
        if _counts(own, hard, dark):
            message = f"{found}: {_counts(own, hanging, dark)}.{remedy} {_WAY_OUT}"
            raise (InputError if where else InfeasibleError)(message)
        if where and rule == "error":
            if listed := _counts(own, hanging, dark):
                warn(f"{found}: {listed}. Their dose of 0 is the minimum. {_WAY_OUT}")
            continue
        if in_shadow and rule != "ignore_zero":
            voxels = np.unique(np.concatenate([own.own(goal) for goal in goals]))
            if not dark[faint := voxels[in_shadow(voxels)]].all():
                found = "some voxels that must get dose get far less than their neighbours, or none"
            dark[faint] = True
        if listed := _counts(own, goals, dark):
            own.unreached |= dark
            if rule != "error":
                left_out = f'They are left out of those goals (unreachable = "{rule}").'
                warn(f"{found}: {listed}. {left_out}{'' if where else remedy}")
            else:
                warn(f"{found}: {listed}. They count as they are.{remedy} {_WAY_OUT}")
    for goal in goals:
        if not len(regions.of(goal)):
            raise InfeasibleError(f"{goal.place}: no beamlet reaches {goal.structure} at all.")


def _counts(regions: Regions, goals: Sequence[Goal], dark: Mask) -> str:
    counts = {goal.structure: int(dark[regions.own(goal)].sum()) for goal in goals}
    return ", ".join(f"{count} in {name}" for name, count in counts.items() if count)
