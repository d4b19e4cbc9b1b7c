"""Notes on where a goal reads a dose that dij does not know, so that it may only seem to hold."""

from collections.abc import Mapping, Sequence

import numpy as np

from matrad_invrob.errors import warn
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.names import folded
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.grids import beyond, moved_grid
from matrad_invrob.planning.aggregation import EXPECTED
from matrad_invrob.planning.dose_model import DoseModel
from matrad_invrob.planning.regions import Regions
from matrad_invrob.protocol.model import Protocol

# Of a structure. matRad's own dose grid ends up to a step short of the CT, so a body outline nearly
# always has a last slice beyond it. A note on that would come with every case.
_RIM = 0.05
_RESOLVED = 2 / 3  # of a beamlet's width: a step of the dose grid; matRad's default is 3 in 5 mm


def note_caveats(
    case: Case, protocol: Protocol, model: DoseModel, regions: Regions, goals: Sequence[Goal]
) -> None:
    """Tell the user of each."""
    goals = [goal for goal in goals if not goal.is_void]
    _note_cropped(case, regions, goals)
    goals = [goal for goal in goals if _is_uncertain(goal)]
    if protocol.uncertainty.scenarios:
        _note_pruned(case, regions, [goal for goal in goals if goal.guards(1)])
        _note_motion(regions, goals)
    if model.shifts:
        _note_margins(protocol, goals)
        _note_shifted_out(case, model, regions, goals)
        _note_coarse(case)


def _is_uncertain(goal: Goal) -> bool:
    return not (goal.nominal if isinstance(goal, Bound) else goal.measure.is_mean)


def _listed(counts: Mapping[str, tuple[int, int]]) -> str:
    return ", ".join(f"{name} ({n:,} of {total:,} voxels)" for name, (n, total) in counts.items())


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
            f"These reach beyond the dose grid, where their dose is unknown: {_listed(counts)}. As "
            "in matRad it is not counted, so their goals may be missed though they seem to hold. "
            "Compute dij on a dose grid that covers them."
        )


def _note_pruned(case: Case, regions: Regions, goals: Sequence[Goal]) -> None:
    """matRad can leave whole structures out of its error scenarios, to save memory."""
    nominal = np.diff(case.dose.indptr) > 0
    reached = [np.diff(s.dose.indptr) > 0 for s in case.scenarios if s.phase is None]
    if not reached:
        return
    lost, counts = nominal & ~np.any(reached, axis=0), {}
    for goal in goals if lost.any() else ():
        voxels = regions.own(goal, "dose")
        # At the edge of a field a voxel may lose its dose in some scenarios, but hardly in all.
        if (count := int(lost[voxels].sum())) > _RIM * nominal[voxels].sum():
            counts[goal.structure] = count, len(voxels)
    if counts:
        warn(
            f"These have a nominal dose, but none in any error scenario: {_listed(counts)}. If "
            "matRad pruned them, r does not cover their goals. Compute dij with "
            "pln.propDoseCalc.selectVoxelsInScenarios = 'all'."
        )


def _note_motion(regions: Regions, goals: Sequence[Goal]) -> None:
    expected: dict[str, None] = {}
    for phase, moved in regions.phases.items():
        if empty := {goal.structure: None for goal in goals if not len(moved.of(goal))}:
            warn(f"{', '.join(empty)}: no voxels in CT phase {phase + 1}, so no goal holds there.")
        for goal in goals:
            if goal.mode in EXPECTED and not np.array_equal(moved.own(goal), regions.own(goal)):
                expected[goal.structure] = None
    if expected:
        warn(
            f"{', '.join(expected)}: where a goal counts as marked, its expected dose is read "
            "on the nominal contour, as in matRad, though that moves."
        )


def _note_margins(protocol: Protocol, goals: Sequence[Goal]) -> None:
    def is_ptv(name: str) -> bool:
        if (region := protocol.regions.get(name)) is None:
            return "ptv" in folded(name)
        return not (region.shrink or region.ring) and all(map(is_ptv, region.of))

    # "Lung-PTV" is an organ, and nobody asks for dose in one.
    wanted = {goal.structure for goal in goals if goal.guards(-1)}
    names = [g.structure for g in goals if is_ptv(g.structure)]
    names = [name for name in names if name in wanted or folded(name).startswith("ptv")]
    if names:
        warn(
            f"{', '.join(dict.fromkeys(names))}: a PTV has a margin for setup errors already, so "
            "with a shift they count twice. Put its goals on the CTV."
        )


def _note_shifted_out(
    case: Case, model: DoseModel, regions: Regions, goals: Sequence[Goal]
) -> None:
    grid = case.dose_grid if model.grid is case.dose_grid else case.dose_grid.shown_on
    moved = (moved_grid(model.grid, shift) for shift in model.shifts)
    outside = np.any([beyond(points, grid or case.dose_grid) for points in moved], axis=0)
    own = {goal.structure: regions.own(goal) for goal in goals}
    if counts := {n: (int(outside[v].sum()), len(v)) for n, v in own.items() if outside[v].any()}:
        warn(
            f"The shift takes these beyond the dose grid, where the dose counts as 0: "
            f"{_listed(counts)}."
        )


def _note_coarse(case: Case) -> None:
    """An optimum puts its peaks and dips between the grid's points, and a shift uncovers them."""
    grid = case.dose_grid
    step = max(np.diff(axis).max(initial=0.0) for axis in (grid.x, grid.y, grid.z))
    width = min((beam.width for beam in case.beams if beam.width > 0), default=np.inf)
    if step > _RESOLVED * width:
        warn(
            f"The dose grid's step of {step:.3g} mm is coarse for beamlets of {width:.3g} mm. "
            "Between its points, where a shift reads, the true dose can miss a minimum or maximum "
            f"by several Gy. Compute dij on a grid of {width / 2:.2g} mm, or evaluate the plan."
        )
