"""Recomputing the scenarios, with only their sums kept."""

import bisect
import contextlib
import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike
from matrad_invrob.goals.dvh import cumulative_dvh
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.matrad.session.patient import Displacement
from matrad_invrob.monitor import tell
from matrad_invrob.patient.case import EarlierDose
from matrad_invrob.study.evaluation.applied import Comparison, check_engine
from matrad_invrob.study.evaluation.blur import blurred
from matrad_invrob.study.evaluation.doses import Doses
from matrad_invrob.study.evaluation.errors import Error, ErrorSet
from matrad_invrob.study.evaluation.figures import GoalFigures
from matrad_invrob.study.evaluation.judge import Judge, is_upper
from matrad_invrob.study.evaluation.kinds import Trial
from matrad_invrob.study.evaluation.measured import Search
from matrad_invrob.study.evaluation.quantities import OtherQuantities
from matrad_invrob.study.evaluation.result import Evaluation, load_evaluation
from matrad_invrob.study.evaluation.voxelwise import Voxelwise

_DVH_STEPS = 500  # up to the highest nominal dose: about 0.1 Gy each


@dataclass(eq=False)
class Run:
    """One evaluation in progress. After each dose, ``out`` holds all that is done."""

    doses: Doses
    w: Vector
    judge: Judge
    error_set: ErrorSet
    scale: float
    out: PathLike | None
    progress: Callable[[str], None]
    background: EarlierDose | None = None
    steps: tuple[str, ...] = ()  # that the file names as its making

    def __post_init__(self) -> None:
        self.patient, given = self.doses.patient, self.error_set
        self._errors = [Error(), *(error.scaled(self.scale) for error in given.errors)]
        if min(error.moved.range_percent for error in self._errors) <= -100:
            raise InputError(
                "a range error of -100 % or less leaves no depth. Give smaller errors."
            )
        inputs = (
            self.patient.checksum,
            self.w.tobytes(),
            self.judge.protocol.to_toml() + "".join(self.judge.given_up),
        )
        parts = *inputs, self.doses.quantity, self.doses.grid_name, self._errors, given.tried
        self._checksum = hashlib.sha256(repr(parts).encode()).hexdigest()
        phases = {error.moved.phase for error in self._errors}
        each = [(goal, phase) for phase in phases for goal in self.judge.goals(phase)]
        if others := [(goal, phase) for goal, phase in each if goal.quantity]:
            voxels = np.unique(np.concatenate([self.judge.voxels(*own) for own in others]))
            quantities = filter(None, (goal.quantity for goal, _ in others))
            self.judge.others = OtherQuantities(self.doses, quantities, voxels, self.background)
        self._found: Evaluation
        self._is_engine_checked = False

    def scenarios(self, r: float | None, tolerance: float) -> Evaluation:
        """Compute the scenarios that the file does not hold yet."""
        count = len(self._errors)
        found = self._resumed() or self._nominal()
        claimed = self.error_set.claimed_share(1.0 if r is None else r) if self.scale == 1 else None
        self._keep(replace(found, r=r, tolerance=tolerance, measured_r=None, claimed_share=claimed))
        left = sorted(set(range(count)) - set(found._numbers))
        self._compute(
            [(f"scenario {number + 1} of {count}", self._errors[number]) for number in left],
            lambda place, dose: self._keep(self._with(self._found, dose, left[place])),
        )
        return self._found

    def measured(self) -> Evaluation:
        """The evaluation with its measured r."""
        found, given = self._found, self.error_set
        bounds = np.array([goal.limit is not None for goal in found.goals])
        counted = bounds & ~np.array([goal.is_exempt for goal in found.goals])
        nominal, *misses = np.array([goal.misses for goal in found.goals]).T
        own = [(k, round(given.tried[k][1] * self.scale, 10)) for k in range(len(misses))]
        tried = dict(zip(own, misses, strict=True))
        tried |= {(int(k), level): np.array(row) for k, level, *row in found._trials.tolist()}

        def worst(trials: Sequence[Trial]) -> list[float]:
            new = [trial for trial in trials if trial not in tried]
            errors = [(f"measuring r, at {level:.2f}", given.at(k, level)) for k, level in new]

            def done(place: int, dose: Vector) -> None:
                tried[new[place]] = self.judge(dose, errors[place][1])[1]
                self._keep(replace(self._found, _trials=_table(tried)))

            self._compute(errors, done)
            return [float(tried[trial][counted].max(initial=-np.inf)) for trial in trials]

        def known(trials: Sequence[Trial]) -> dict[Trial, float]:
            return dict(zip(trials, worst(trials), strict=True))

        r, kind, tolerance, sizes = found.r or 0.0, given.kind, found.tolerance, given.sizes
        start = float(nominal[counted].max(initial=-np.inf))
        search = Search(kind, sizes, worst, tolerance, start, (r, self.scale))
        # Without what a stopped run had tried, so that the search takes the same way again.
        first = known([*own, *(kind.first(r, sizes) if r else [])])
        holds = nominal[bounds].max() <= tolerance
        level = search.level(first) if holds else -1.0
        if r:
            passed = {trial for trial, gy in known([*tried]).items() if gy <= tolerance}
            worst(kind.advising(level, r, sizes, passed))
        level = search.level(known([*tried])) if holds else -1.0
        return replace(self._found, measured_r=level, _trials=_table(tried))

    def _resumed(self) -> Evaluation | None:
        if self.out is not None and Path(self.out).is_file():
            with contextlib.suppress(InputError):
                if (found := load_evaluation(self.out))._checksum == self._checksum:
                    self.judge.leave_out_unreached(found.dose.ravel("F"))
                    if found.is_complete or found._extremes.shape[1] == self._voxelwise.size:
                        self.progress(f"going on after {len(found.scenarios)} scenario(s)")
                        return found
        return None

    def _keep(self, found: Evaluation) -> None:
        self._found = found
        if self.out is not None:
            try:
                found.save(self.out)
            except InputError as error:
                warn(f"{error} The evaluation goes on, and will try again.")

    def _say(self, words: str) -> None:
        self.progress(words)
        tell(words)

    def _check_engine(self) -> None:
        if not self._is_engine_checked:
            check_engine(self.doses, [error.moved for error, _ in self.error_set.tried])
            self._is_engine_checked = True

    def _compute(
        self, errors: Sequence[tuple[str, Error]], done: Callable[[int, Vector], None]
    ) -> None:
        """Call ``done`` with the place and the dose of each error, which has a word of progress."""
        nominal, left = self._found.dose.ravel("F"), len(errors)
        moved = [place for place, (_, own) in enumerate(errors) if own.moved != Displacement()]
        if moved:
            self._check_engine()
            self._say(f"computing {len(moved)} dose(s)")
        if self.judge.others:
            self.judge.others.prepare([error for _, error in errors])
        start = time.monotonic()

        def take(place: int, dose: Vector) -> None:
            nonlocal left
            stage, error = errors[place]
            name = error.name(self.judge.uncertainty)
            if np.isfinite(dose).all():  # else the judge says so
                self._comparison.check(dose, error.moved, name)
            if any(error.blur_mm):
                dose = blurred(dose, self.patient.body, self.patient.grid, error.blur_mm)
            done(place, dose)
            left -= 1
            minutes = (time.monotonic() - start) * left / (len(errors) - left) / 60
            self._say(
                f"{stage} ({name}) is done" + f"; about {minutes:.0f} min left" * (minutes > 1)
            )

        for place in sorted(set(range(len(errors))) - set(moved)):
            take(place, nominal)
        if moved:
            displacements = [errors[place][1].moved for place in moved]
            self.doses.compute(displacements, lambda number, dose: take(moved[number], dose))

    @cached_property
    def _comparison(self) -> Comparison:
        return Comparison(self.patient, self.doses.w, self._found.dose.ravel("F"))

    @cached_property
    def _voxelwise(self) -> Voxelwise:
        return Voxelwise(self.judge, (error.moved.phase for error in self._errors))

    def _nominal(self) -> Evaluation:
        patient, judge, given, doses = self.patient, self.judge, self.error_set, []
        self._say(f"scenario 1 of {len(self._errors)} (no error)")
        self._check_engine()
        self.doses.compute([Displacement()], lambda _, dose: doses.append(dose))
        judge.leave_out_unreached(dose := doses[0])
        if judge.others:
            judge.others.prepare(self._errors[:1])
        goals = tuple(_unjudged(goal, given.is_sample) for goal in judge.goals())
        cube = dose.reshape(patient.grid.shape, order="F")
        empty = Evaluation(
            description=given.description + f", scaled by {self.scale:g}" * (self.scale != 1),
            scenarios=(),
            errors=np.zeros((0, 7)),
            goals=goals,
            dvh_dose=np.arange(2) * (dose.max() if dose.max() > 0 else 1) / _DVH_STEPS,
            dvh={},
            dose=cube,
            dose_min=cube,
            dose_max=cube,
            quantity=self.doses.quantity,
            grid=patient.grid,
            ct=patient.hounsfield,
            structures=patient.structures(),
            w=self.w,
            wanted=len(self._errors),
            is_sample=given.is_sample,
            tolerance=0.0,
            r=None,
            measured_r=None,
            _trials=np.zeros((0, 2 + len(goals))),
            _checksum=self._checksum,
            dose_grid=self.doses.grid_name,
            dose_grid_mm=self.doses.steps,
            _kind=given.kind,
            _steps=self.steps,
            _extremes=self._voxelwise.empty(),
        )
        return self._with(empty, dose, 0)

    def _with(self, found: Evaluation, dose: Vector, number: int) -> Evaluation:
        """The evaluation with one more scenario, in its place among those that are done."""
        judge, error, at = self.judge, self._errors[number], bisect.bisect(found._numbers, number)
        moved, cube = error.moved, dose.reshape(found.grid.shape, order="F")

        def placed(items: tuple[Any, ...], item: Any) -> tuple[Any, ...]:
            return *items[:at], item, *items[at:]

        figures, misses = judge(dose, error)
        numbers = placed(found._numbers, number)
        extremes = self._voxelwise.widened(found._extremes, dose, error)
        level = max(self._errors[done].level for done in numbers)
        goals = tuple(
            replace(
                goal,
                figures=np.insert(goal.figures, at, figures[k]),
                misses=np.insert(goal.misses, at, misses[k]),
                voxelwise=figure,
                voxelwise_miss=miss,
            )
            for k, (goal, (figure, miss)) in enumerate(
                zip(found.goals, self._voxelwise.figures(extremes, level), strict=True)
            )
        )
        share = error.level * judge.uncertainty.relative
        phase = self.patient.phase if moved.phase is None else moved.phase
        row = [*moved.shift_mm, moved.range_percent, moved.range_mm, phase + 1, 100 * share]
        dvh_dose, dvh = self._bands(found, dose, error)
        return replace(
            found,
            scenarios=placed(found.scenarios, error.name(judge.uncertainty)),
            errors=np.insert(found.errors, at, row, axis=0),
            goals=goals,
            dvh_dose=dvh_dose,
            dvh=dvh,
            dose_min=np.minimum(found.dose_min, max(1 - share, 0) * cube),
            dose_max=np.maximum(found.dose_max, (1 + share) * cube),
            _numbers=numbers,
            _extremes=extremes[:, : 0 if len(numbers) == found.wanted else None].copy(),
        )

    def _bands(
        self, found: Evaluation, dose: Vector, error: Error
    ) -> tuple[Vector, dict[str, Matrix]]:
        """The axis keeps its step, and grows with the highest dose."""
        structures, step = self.judge.structures(error.moved.phase), found.dvh_dose[1]
        factors = {name: self.judge.factors(name, error) for name in structures}
        highest = dose.max() * max((own[-1] for own in factors.values()), default=1)
        axis = step * np.arange(max(len(found.dvh_dose), int(highest / step) + 2))
        bands = {}
        for name, voxels in structures.items():
            curves = [cumulative_dvh(factor * dose[voxels], axis) for factor in factors[name]]
            before = found.dvh.get(name, np.array(curves[:1] * 3))
            nominal, least, most = np.pad(before, [(0, 0), (0, len(axis) - before.shape[1])])
            # A structure may be empty in another phase, which gives NaN.
            bands[name] = np.array([nominal, np.fmin(least, curves[0]), np.fmax(most, curves[-1])])
        return axis, bands


def _unjudged(goal: Goal, is_sample: bool) -> GoalFigures:
    """A goal with no scenario yet. Its limit is in the figure's own unit."""
    figure, none = goal.dose_volume, np.zeros(0)
    limit, is_exempt = None, False
    if isinstance(goal, Bound):
        limit, is_exempt = figure.limit if figure else goal.dose, goal.nominal
    unit = figure.unit if figure and figure.unit != "Gy" else goal.unit
    return GoalFigures(goal.label, unit, limit, is_upper(goal), none, none, is_exempt, is_sample)


def _table(tried: dict[Trial, Vector]) -> Matrix:
    return np.array([[*trial, *misses] for trial, misses in sorted(tried.items())])
