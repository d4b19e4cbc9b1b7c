"""Recomputing one scenario after another, with only their sums kept."""

import contextlib
import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike
from matrad_invrob.goals.dvh import cumulative_dvh
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.matrad.session.patient import Displacement, Patient
from matrad_invrob.monitor import tell
from matrad_invrob.study.evaluation.errors import Error, ErrorSet
from matrad_invrob.study.evaluation.judge import Judge, is_upper
from matrad_invrob.study.evaluation.measured import Trial, measured_level
from matrad_invrob.study.evaluation.result import Evaluation, GoalFigures, load_evaluation

_DVH_STEPS = 500  # up to the highest nominal dose: about 0.1 Gy each


@dataclass(eq=False)
class Run:
    """One evaluation in progress. After each dose calculation, ``out`` holds all that is done."""

    patient: Patient
    w: Vector
    judge: Judge
    error_set: ErrorSet
    scale: float
    dose_of: Callable[[Displacement], Vector]
    quantity: str
    out: PathLike | None
    progress: Callable[[str], None]

    def __post_init__(self) -> None:
        self._errors = [Error(), *(error.scaled(self.scale) for error in self.error_set.errors)]
        if min(error.moved.range_percent for error in self._errors) <= -100:
            raise InputError(
                "a range error of -100 % or less leaves no depth. Give smaller errors."
            )
        protocol = self.judge.protocol.to_toml()
        parts = self.patient.checksum, self.w.tobytes(), protocol, self.quantity, self._errors
        self._checksum = hashlib.sha256(repr(parts).encode()).hexdigest()
        self._seconds: list[float] = []

    def scenarios(self, r: float | None, tolerance: float) -> Evaluation:
        """Compute the scenarios that the file does not hold yet."""
        found = self._resumed() or self._nominal(r, tolerance)
        found = replace(found, r=r, tolerance=tolerance, measured_r=None)
        for number in range(len(found.scenarios), len(self._errors)):
            error, left = self._errors[number], len(self._errors) - number
            dose = self._dose(found, error, f"scenario {number + 1} of {len(self._errors)}", left)
            found = self._kept(self._with(found, dose, error))
        return found

    def measured(self, found: Evaluation) -> Evaluation:
        """The evaluation with its measured r."""
        bounds = np.array([goal.limit is not None for goal in found.goals])
        counted = bounds & ~np.array([goal.is_exempt for goal in found.goals])
        errors, misses = self.error_set.errors, np.array([goal.misses for goal in found.goals]).T
        tried = {(k, self.scale): misses[k + 1] for k in range(len(errors))}
        tried |= {(int(k), scale): np.array(row) for k, scale, *row in found._trials.tolist()}

        def worst(trial: Trial) -> float:
            nonlocal found
            if trial not in tried:
                error = errors[trial[0]].scaled(trial[1])
                dose = self._dose(found, error, f"measuring r, at {trial[1]:.2f}")
                tried[trial] = self.judge(dose, error)[1]
                found = self._kept(replace(found, _trials=_table(tried)))
            return float(tried[trial][counted].max(initial=-np.inf))

        for k in range(len(errors) if found.r else 0):
            worst((k, found.r or 0.0))
        level = -1.0
        if misses[0, bounds].max() <= found.tolerance:
            known = {trial: worst(trial) for trial in tried}
            level = measured_level(len(errors), known, worst, found.tolerance)
            # The search may have gone down past a much worse miss, which the advice must cover.
            if found.r and level < (half := found.r / 2):
                for k in range(len(errors)):
                    worst((k, half))
        return replace(found, measured_r=level, _trials=_table(tried))

    def _resumed(self) -> Evaluation | None:
        if self.out is not None and Path(self.out).is_file():
            with contextlib.suppress(InputError):
                if (found := load_evaluation(self.out))._checksum == self._checksum:
                    self.progress(f"going on after {len(found.scenarios)} scenario(s)")
                    self.judge.leave_out_unreached(found.dose.ravel("F"))
                    return found
        return None

    def _kept(self, found: Evaluation) -> Evaluation:
        if self.out is not None:
            try:
                found.save(self.out)
            except InputError as error:
                warn(f"{error} The evaluation goes on, and will try again.")
        return found

    def _dose(self, found: Evaluation | None, error: Error, stage: str, left: int = 0) -> Vector:
        if found is not None and error.moved == Displacement():
            return found.dose.ravel("F")
        seconds = left * np.median(self._seconds) if self._seconds else 0
        ahead = f"; about {seconds / 60:.0f} min left" if seconds >= 60 else ""
        words = f"{stage} ({error.name(self.judge.uncertainty)})"
        self.progress(words + ahead)
        tell(words)
        start = time.monotonic()
        dose = self.dose_of(error.moved)
        self._seconds.append(time.monotonic() - start)
        return dose

    def _nominal(self, r: float | None, tolerance: float) -> Evaluation:
        patient, judge = self.patient, self.judge
        dose = self._dose(None, Error(), f"scenario 1 of {len(self._errors)}")
        judge.leave_out_unreached(dose)
        goals = tuple(_unjudged(goal, self.error_set.is_sample) for goal in judge.goals())
        cube = dose.reshape(patient.grid.shape, order="F")
        scaled = f", scaled by {self.scale:g}" * (self.scale != 1)
        empty = Evaluation(
            description=self.error_set.description + scaled,
            scenarios=(),
            errors=np.zeros((0, 7)),
            goals=goals,
            dvh_dose=np.arange(2) * (dose.max() if dose.max() > 0 else 1) / _DVH_STEPS,
            dvh={},
            dose=cube,
            dose_min=cube,
            dose_max=cube,
            quantity=self.quantity,
            grid=patient.grid,
            ct=patient.hounsfield,
            structures=patient.structures(),
            w=self.w,
            wanted=len(self._errors),
            is_sample=self.error_set.is_sample,
            tolerance=tolerance,
            r=r,
            measured_r=None,
            _trials=np.zeros((0, 2 + len(goals))),
            _checksum=self._checksum,
        )
        return self._kept(self._with(empty, dose, Error()))

    def _with(self, found: Evaluation, dose: Vector, error: Error) -> Evaluation:
        """The evaluation with one more scenario."""
        judge, moved, cube = self.judge, error.moved, dose.reshape(found.grid.shape, order="F")
        goals = tuple(
            replace(goal, figures=np.r_[goal.figures, figure], misses=np.r_[goal.misses, miss])
            for goal, figure, miss in zip(found.goals, *judge(dose, error), strict=True)
        )
        share = error.level * judge.uncertainty.relative
        row = [*moved.shift_mm, moved.range_percent, moved.range_mm, moved.phase + 1, 100 * share]
        dvh_dose, dvh = self._bands(found, dose, error)
        return replace(
            found,
            scenarios=(*found.scenarios, error.name(judge.uncertainty)),
            errors=np.vstack([found.errors, row]),
            goals=goals,
            dvh_dose=dvh_dose,
            dvh=dvh,
            dose_min=np.minimum(found.dose_min, max(1 - share, 0) * cube),
            dose_max=np.maximum(found.dose_max, (1 + share) * cube),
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
    unit = figure.unit if figure else "Gy"
    return GoalFigures(goal.label, unit, limit, is_upper(goal), none, none, is_exempt, is_sample)


def _table(tried: dict[Trial, Vector]) -> Matrix:
    return np.array([[*trial, *misses] for trial, misses in tried.items()])
