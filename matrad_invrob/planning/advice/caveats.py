"""Notes on where a goal reads a dose that dij does not know, so that it may only seem to hold."""

from collections.abc import Sequence

import numpy as np

from matrad_invrob.errors import warn
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.grids import beyond, fine_steps
from matrad_invrob.patient.margins import is_even, spacing
from matrad_invrob.planning.regions import Regions
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.protocol.plausible import unlikely_doses
from matrad_invrob.uncertainty import ErrorModel
from matrad_invrob.uncertainty.aggregation import MODES
from matrad_invrob.uncertainty.base import voxel_counts

# Of a structure. matRad's own dose grid ends up to a step short of the CT, so a body outline nearly
# always has a last slice beyond it. A note on that would come with every case.
_RIM = 0.05
_COARSE = 1.21  # times a fine step: matRad's default of 3 mm will do for its beamlets of 5 mm


def note_caveats(goals: ResolvedGoals, model: ErrorModel) -> None:
    """Warn of goals that lie beyond the dose grid, or that the error model may not cover."""
    counted = [goal for goal in goals.goals if not goal.is_void and goal.measure.reads_dose]
    _note_cropped(model.case, goals.regions, counted)
    uncertain = [
        g for g in counted if not (g.nominal if isinstance(g, Bound) else g.measure.is_mean)
    ]
    note_unlikely(goals, goals.goals)
    if not is_even(model.case.ct_grid) and not all(g.measure.is_voxelwise for g in counted):
        warn(
            "The CT's slices are uneven. As in matRad, each voxel counts alike in a mean or a "
            'volume, however thick it is. "import --resolution" gives even slices.'
        )
    model.note(uncertain, goals.regions)
    _note_motion(goals.regions, uncertain)
    if goals.protocol.beamlets.smooth and not model.case._is_photons:
        warn(f'"smooth" is for photons, so it does not count for {model.case.modality}.')


def note_unlikely(goals: ResolvedGoals, among: Sequence[Goal]) -> None:
    """Warn of doses that were probably meant in another unit."""
    if prescription := goals.stated_prescription or goals.prescription:
        known = prescription, bool(goals.stated_prescription), goals.regions.is_target
        for note in dict.fromkeys(unlikely_doses(among, *known)):
            warn(note)


def coarse_grid(case: Case) -> str:
    """What to say of a dose grid that is too coarse to know the dose in each CT voxel, if it is."""
    steps = np.nan_to_num(spacing(case.dose_grid))[[1, 0, 2]]

    def is_coarse(beamlet_mm: float) -> bool:
        return bool(np.any(steps > _COARSE * np.array(fine_steps(case.ct_grid, beamlet_mm))))

    # The beams are read only where their width decides it.
    widths = (beam.width for beam in case.beams)
    if not (is_coarse(np.inf) or (is_coarse(0.0) and is_coarse(min(widths, default=np.inf)))):
        return ""
    return (
        f"The dose grid is coarse ({steps.max():.3g} mm): between its points the dose is "
        'interpolated, and can be far off. "matrad-invrob dij --dose-grid fine" gives a fine dij.'
    )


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
