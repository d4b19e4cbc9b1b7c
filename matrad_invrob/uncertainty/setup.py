"""Setup errors in any direction and of any size up to a limit, together with range errors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from matrad_invrob import values
from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Goal
from matrad_invrob.goals.measures import Mean
from matrad_invrob.patient.case import Case
from matrad_invrob.program.function import Function
from matrad_invrob.program.operators import Operator
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import Average
from matrad_invrob.program.shell_terms import ShellTerm
from matrad_invrob.program.shells import Mixture
from matrad_invrob.program.terms import Term, mapped
from matrad_invrob.uncertainty import base, shifts
from matrad_invrob.uncertainty.aggregation import Aggregation
from matrad_invrob.uncertainty.ball import Ball
from matrad_invrob.uncertainty.base import (
    Contour,
    ErrorModel,
    Extremes,
    Reach,
    Settings,
    Structures,
)
from matrad_invrob.uncertainty.error_dose import ErrorDose
from matrad_invrob.uncertainty.moved_beams import MovedBeams
from matrad_invrob.uncertainty.polynomial import ScenarioPolynomial
from matrad_invrob.uncertainty.sampling import corners, on_shells
from matrad_invrob.uncertainty.shifts import ShiftSizes

_GLANCE = 1500  # voxels of a structure, from which a DVH is right to about 1 %


class SetupErrors(ErrorModel):
    """``setup_mm``, or the standard deviations in its place, and the range errors.

    Bounds hold under hundreds of errors on shells. Objectives count under the few of ``errors``.
    """

    keys: ClassVar[Settings] = {
        **dict.fromkeys(("setup_mm", "systematic_mm", "random_mm"), ShiftSizes),
        "range_percent": values.RangePercent,
        "range_mm": values.Length,
        "patients": values.Patients,
    }
    is_geometric = overrides_modes = True

    @classmethod
    def is_asked(cls, settings: Settings) -> bool:
        return any(map(settings.get, cls.keys))

    @classmethod
    def check(cls, settings: Settings) -> None:
        Ball.check(settings)

    @classmethod
    def ball(cls, settings: Settings, fractions: float) -> Ball:
        return Ball.of(settings, fractions)

    @classmethod
    def inputs(cls, case: Case, settings: Settings) -> list[Any]:
        if _is_moved(case, cls.ball(settings, case.fractions)):
            return [np.r_[beam.axis, beam.source_distance, beam.columns] for beam in case.beams]
        return [scenario.error for scenario in case.scenarios]

    def find_extremes(self) -> Extremes:
        ball = self._ball = self.ball(self.settings, self.case.fractions)
        case, where = self.case, f"{self.source}, uncertainty"
        if case.modality == "brachy":
            raise InputError(f'{where}: sources move with the patient. Use "relative".')
        if any(ball.blur_mm) and not _is_moved(case, ball):
            raise InputError(
                f'{where}: "random_mm" is for photons with no range error. The dose of '
                f'{case.modality} is not simply blurred. Add it to "systematic_mm" in quadrature.'
            )
        self._doses: ErrorDose = (MovedBeams if _is_moved(case, ball) else ScenarioPolynomial)(
            self, ball
        )
        self._basis, self._shells, self._errors = self._doses.under(on_shells(ball))
        self.nominal = self._doses.operator(np.zeros(4))  # so that one product serves all errors
        return super().find_extremes()

    def errors(self) -> list[Operator]:
        return [self._doses.operator(error) for error in corners(self._ball)]

    def on_core(self, voxels: Indices, sign: int, relative: float) -> Term:
        """The term that ``under_all_errors`` makes ``sign * dose`` in these voxels of."""
        core = self._doses.core
        return Term(((core, sign),), voxels, (((core, relative),) if relative else (),))

    def under_all_errors(self, term: Term) -> Term:
        """A term of the core, as one of the dose."""
        return ShellTerm.over(term, self._basis, self._shells).merged()

    def bound_function(self, doses: base.GoalDoses) -> Function:
        if not doses.goal.measure.reads_dose:
            return doses.function()
        function = _OnCore(**vars(doses)).function()
        if doses.goal.has_background:
            function = mapped(function, partial(self._less_background, doses.goal))
        return mapped(function, self.under_all_errors)

    def _less_background(self, goal: Goal, term: Term) -> Term:
        """With the background taken off its bound, since the errors do not lift it."""
        if goal.dose_volume or not (goal.measure.is_voxelwise or isinstance(goal.measure, Mean)):
            raise InputError(
                f"{goal.place}: under errors in all directions, the background counts only in max, "
                'min, max_mean and min_mean. Use one of those, or shift_mm or scenarios = "each".'
            )
        earlier = (1 if goal.upper else -1) * self.earlier(self.on_ct)[term.index]
        each = earlier if goal.measure.is_voxelwise else float(earlier.mean())
        return replace(term, bound=term.bound - each)

    def worst_error(
        self, term: Term, contour: Contour, sign: int, products: Products, level: float
    ) -> base.WorstError:
        assert isinstance(term, ShellTerm)
        number, ball = np.array([term.deciding_error(products, level)]), self._ball
        *shift, depth = replace(self._shells, shares=self._errors).at(level, number)[0]
        words = base.moved_by(shift, depth * ball.range_percent, depth * ball.range_mm)
        error = Mixture(self._doses.core, self._basis, self._shells.at(level, number)[0])
        share = sign * level * contour.relative
        return base.WorstError(
            base.with_dose_error(words, share),
            lambda: (1 + share) * error.lifted(products[self._doses.core]),
        )

    def cases(self, contour: Contour, products: Products, level: float) -> list[Vector]:
        """The voxel-wise highest and lowest dose."""
        read = self._basis.rows(contour.voxels)(products[self._doses.core])
        high, low = read.furthest(1), read.furthest(-1)
        moving = np.flatnonzero(high > low)
        runs = read.mixed(self._shells.at(level), moving)
        ends = np.hstack([np.zeros((2, 0)), *([run.max(axis=0), run.min(axis=0)] for run in runs)])
        high[moving], low[moving] = np.maximum(ends, 0.0)
        return [(1 + level * contour.relative) * high, (1 - level * contour.relative) * low]

    def sorted_cases(
        self, contour: Contour, products: Products, level: float
    ) -> Iterator[tuple[float, Any]]:
        """Those of a sample of the voxels."""
        voxels = contour.voxels
        if len(voxels) > _GLANCE:
            voxels = np.sort(np.random.default_rng(0).choice(voxels, _GLANCE, replace=False))
        yield 1.0, np.sort(products.rows_of(contour.nominal, contour.voxels).astype(np.float32))
        for dose in self.cases(replace(contour, voxels=voxels), products, level) if level else ():
            yield 1.0, np.sort(dose.astype(np.float32))

    @cached_property
    def lit(self) -> Vector:
        product = self._doses.core.apply(np.ones(self.case.dose.shape[1]))
        return self._basis.rows(np.arange(self.grid.size))(product).furthest(1)

    def reaches(self, with_shifts: bool) -> Iterator[Reach]:
        yield from super().reaches(with_shifts)
        yield from self._doses.reaches(with_shifts)

    def words(self, level: float) -> list[str]:
        ball, parts = self._ball, []
        if any(ball.setup_mm):
            sizes = [f"{level * size:.3g}" for size in ball.setup_mm]
            shift = f"a setup error of up to {sizes[0]} mm in any direction"
            if len({*ball.setup_mm}) > 1:
                x, y, z = sizes
                shift = (
                    f"any setup error within an ellipsoid of {x}, {y} and {z} mm along x, y and z"
                )
            if (share := ball.share(level)) is not None:
                fractions = ", with their random errors" * any(ball.blur_mm)
                shift = f"{math.floor(100 * share + 1e-6)} % of patients ({shift}{fractions})"
            parts.append(shift)
        if depth := base.range_error(level, ball.range_percent, ball.range_mm):
            parts.append(f"a range error of up to {depth}")
        return [", together with ".join(parts)]

    def axis(self) -> dict[str, float]:
        ball = self._ball
        ranges = {"Range error (%)": ball.range_percent, "Range error (mm)": ball.range_mm}
        return {"Setup error (mm)": max(ball.setup_mm)} | ranges

    def rests_on(self, has_uncertain_objectives: bool) -> str:
        count = len(self._shells.levels) - 1
        words = f"r rests on {count:,} errors of all directions and sizes, {self._doses.words()}"
        if has_uncertain_objectives:
            blur = ", with no random errors" * any(self._ball.blur_mm)
            words += f"; the objectives count under {len(self.extremes[1]) - 1} of them{blur}"
        return f"{words}."

    def note(self, goals: Sequence[Goal], structures: Structures) -> None:
        if self.case.modality == "unknown" and not self._ball.has_range:
            warn("pln.radiationMode is missing, so the case is taken for photons.")
        if any(scenario.phase is not None for scenario in self.case.scenarios):
            warn('These errors leave out the other CT phases of dij, which scenarios = "each" has.')
        if any(self._ball.setup_mm):
            shifts.note_margins(goals, structures)
        self._doses.note(goals, structures)


def _is_moved(case: Case, ball: Ball) -> bool:
    """Whether the dose under these errors can be had by moving the nominal one."""
    return case._is_photons and not ball.has_range


class _OnCore(Aggregation):
    """A goal's rows in the core, before any error has lifted them."""

    model: SetupErrors

    def rows(self, sign: int) -> Term:
        return self.model.on_core(self.contours[0].voxels, sign, self.contours[0].relative)

    def mean(self, sign: int) -> Term:
        term = self.rows(sign)
        return replace(term, reduction=Average(np.full(len(term), 1 / len(term))))
