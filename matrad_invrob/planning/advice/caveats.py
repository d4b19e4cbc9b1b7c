"""Notes on where a goal reads a dose that dij does not know, so that it may only seem to hold."""

from collections.abc import Sequence

import numpy as np

from matrad_invrob.errors import warn
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.grids import beyond
from matrad_invrob.planning.regions import Regions
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.uncertainty import ErrorModel
from matrad_invrob.uncertainty.aggregation import MODES
from matrad_invrob.uncertainty.base import voxel_counts

# Of a structure. matRad's own dose grid ends up to a step short of the CT, so a body outline nearly
# always has a last slice beyond it. A note on that would come with every case.
_RIM = 0.05


def note_caveats(goals: ResolvedGoals, model: ErrorModel) -> None:
    """Warn of goals that lie beyond the dose grid, or that the error model may not cover."""
    counted = [goal for goal in goals.goals if not goal.is_void]
    _note_cropped(model.case, goals.regions, counted)
    uncertain = [
        g for g in counted if not (g.nominal if isinstance(g, Bound) else g.measure.is_mean)
    ]
    model.note(uncertain, goals.regions)
    _note_motion(goals.regions, uncertain)


def _note_cropped(case: Case, regions: Regions, goals: Sequence[Goal]) -> None:
    grid = case.dose_grid.shown_on or case.dose_grid
    outside, far = beyond(case.ct_grid, grid), beyond(case.ct_grid, grid, steps=1)
    counts = {}
    for goal in goals if outside.any() else ():
        for voxels in (each.own(goal, "ct") for each in (*regions.phases.values(), regions)):
            if (count := int(outside[voxels].sum())) > _RIM * len(voxels) or far[voxels].any():
                counts[goal.structure] = count, len(voxels)
    if counts:
        warn(
            f"These reach beyond the dose grid, where their dose is unknown: {voxel_counts(counts)}"
            ". As in matRad it is not counted, so their goals may be missed though they seem to "
            "hold. Compute dij on a dose grid that covers them."
        )


def _note_motion(regions: Regions, goals: Sequence[Goal]) -> None:
    expected: dict[str, None] = {}
    for phase, moved in regions.phases.items():
        if empty := {goal.structure: None for goal in goals if not len(moved.of(goal))}:
            warn(f"{', '.join(empty)}: no voxels in CT phase {phase + 1}, so no goal holds there.")
        for goal in goals:
            is_left_behind = not MODES[goal.mode].follows_motion
            if is_left_behind and not np.array_equal(moved.own(goal), regions.own(goal)):
                expected[goal.structure] = None
    if expected:
        warn(
            f"{', '.join(expected)}: where a goal counts as marked, its expected dose is read "
            "on the nominal contour, as in matRad, though that moves."
        )
