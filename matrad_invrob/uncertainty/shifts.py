"""Setup errors of photons along the axes, in the static dose cloud approximation."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, ClassVar, TypeAlias

import numpy as np
from pydantic import BeforeValidator

from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Goal
from matrad_invrob.grammar import MILLIMETRES, number
from matrad_invrob.names import folded
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.grids import Resampler, beyond, moved_grid
from matrad_invrob.patient.resampled import Resampled
from matrad_invrob.program.operators import Operator
from matrad_invrob.uncertainty import base
from matrad_invrob.uncertainty.base import ErrorModel, Reach, Settings, Structures

_RESOLVED = 2 / 3  # of a beamlet's width: a step of the dose grid; matRad's default is 3 in 5 mm


def _sizes(value: object) -> tuple[float, ...] | None:
    """Sizes along x, y and z, from one for all, from three, or from a table of the axes."""
    if isinstance(value, Mapping):
        axes = {str(axis).strip().lower(): size for axis, size in value.items()}
        if len(axes) < len(value) or not axes.keys() <= set("xyz"):
            raise InputError('expected a table with the keys "x", "y" and "z".')
        value = [axes.get(axis, 0) for axis in "xyz"]
    elif isinstance(value, str) and value.count(",") == 2:  # one comma is a decimal one
        value = value.split(",")
        if unit := re.search(r"[cm]m\s*$", value[-1], re.IGNORECASE):
            value = [part if re.search("[mM]", part) else part + unit[0] for part in value]
    given = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if len(given) not in (1, 3):
        raise InputError(f"expected one size, or three for x, y and z, but got {len(given)}.")
    sizes = [number(size, MILLIMETRES, 'a size such as 5 or "5 mm"') for size in given]
    for size in sizes:
        if not 0 <= size < math.inf:
            raise InputError(f"expected a finite size of 0 mm or more, got {size:g}.")
    return tuple(sizes * (3 // len(sizes))) if any(sizes) else None


ShiftSizes: TypeAlias = Annotated[tuple[float, float, float] | None, BeforeValidator(_sizes)]


class Shifts(ErrorModel):
    """``shift_mm``: each voxel gets the nominal dose of its moved place."""

    keys: ClassVar[Settings] = {"shift_mm": ShiftSizes}
    is_geometric = True

    @classmethod
    def shift_sizes(cls, settings: Settings) -> Sequence[float]:
        return settings["shift_mm"]

    @cached_property
    def shifts(self) -> list[tuple[float, ...]]:
        """Both ways along each axis that has a size."""
        steps = [step for step in np.diag(self.settings["shift_mm"]) if step.any()]
        return [tuple((sign * step + 0.0).tolist()) for step in steps for sign in (1, -1)]

    def errors(self) -> list[Operator]:
        _check_photons(self.case, self.source)
        source = self.case.dose_grid if self.on_ct else replace(self.grid, shown_on=None)
        moved = (Resampler(source, moved_grid(self.grid, shift)) for shift in self.shifts)
        return [Resampled(self.dose, resampler, self.grid.size) for resampler in moved]

    def reaches(self, with_shifts: bool) -> Iterator[Reach]:
        yield from super().reaches(with_shifts)
        rows = np.diff(self.case.dose.indptr).astype(float)
        for k, shift in enumerate(self.shifts if with_shifts else (), start=1):
            where = f" under a shift of {', '.join(f'{mm:g}' for mm in shift)} mm"
            yield Reach(where, None, self.extremes[1][k].lifted(rows))

    def error_names(self, sign: int) -> list[str]:
        return [base.NO_ERROR, *map(base.moved_by, self.shifts)]

    def words(self, level: float) -> list[str]:
        return [base.along_one_axis(level, self.settings["shift_mm"])]

    def rests_on(self, has_uncertain_objectives: bool) -> str:
        return (
            "r rests on the whole dose in dij, moved along one axis at a time, and says nothing of "
            "other directions, which setup_mm (--setup) covers."
        )

    def axis(self) -> dict[str, float]:
        return {"Setup error (mm)": max(self.settings["shift_mm"])}

    def note(self, goals: Sequence[Goal], structures: Structures) -> None:
        note_margins(goals, structures)
        dose_grid = self.case.dose_grid
        grid = dose_grid if self.grid is dose_grid else dose_grid.shown_on or dose_grid
        outside = np.any([beyond(moved_grid(self.grid, own), grid) for own in self.shifts], axis=0)
        own = {goal.structure: outside[structures.own(goal)] for goal in goals}
        if counts := {name: (int(out.sum()), len(out)) for name, out in own.items() if out.any()}:
            warn(
                f"The shift takes these beyond the dose grid, where the dose counts as 0: "
                f"{base.voxel_counts(counts)}."
            )
        note_coarse(self.case)


def _check_photons(case: Case, source: str) -> None:
    if case.modality == "unknown":
        warn("pln.radiationMode is missing, so the case is taken for photons, as shift_mm needs.")
    elif case.modality.lower() != "photons":
        why = "a particle's range changes with the tissue that it crosses"
        way_out = 'Use setup_mm (--setup), or scenarios = "each". Both need scenarios in dij.'
        if case.modality == "brachy":
            why, way_out = "sources move with the patient", 'Use "relative".'
        raise InputError(
            f"{source}, uncertainty: a shift is for photons, and this case has {case.modality}. It "
            f"takes the dose to stay in place when the patient moves, but {why}. {way_out}"
        )


def note_margins(goals: Sequence[Goal], structures: Structures) -> None:
    # "Lung-PTV" is an organ, and nobody asks for dose in one.
    wanted = {goal.structure for goal in goals if goal.guards(-1)}
    names = [g.structure for g in goals if structures.is_ptv(g.structure)]
    names = [name for name in names if name in wanted or folded(name).startswith("ptv")]
    if names:
        warn(
            f"{', '.join(dict.fromkeys(names))}: a PTV has a margin for setup errors already, so "
            "with a shift they count twice. Put its goals on the CTV."
        )


def note_coarse(case: Case) -> None:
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
