"""``evaluate``: from a plan and a set of errors to an evaluation."""

import contextlib
import typing
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike, check_writable
from matrad_invrob.matrad.session.as_read import check_count
from matrad_invrob.matrad.session.client import MatRadSession
from matrad_invrob.matrad.session.patient import Displacement, Patient
from matrad_invrob.matrad.session.setup import numbers
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Case
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.study.evaluation import errors as sets
from matrad_invrob.study.evaluation.judge import Judge
from matrad_invrob.study.evaluation.result import Evaluation
from matrad_invrob.study.evaluation.run import Run
from matrad_invrob.study.loading import Source
from matrad_invrob.study.plans.plan import Plan

# Gy: about 1 % of a prescription. An optimal plan lies on its bounds, and with no error at all
# matRad's forward photon dose differs from that of its dij by tenths of a Gy.
DOSE_TOLERANCE = 0.5
_NOTED_SHARE = 0.01  # of the highest dose: a smaller difference from dij is not worth a note


class Calculator(typing.Protocol):
    """A matRad that computes dose: a session, or the one that the plugin runs in."""

    def _cube(self, patient: Patient, request: dict[str, Any], quantity: str) -> Vector: ...

    def _scenarios(self, patient: Patient) -> Matrix: ...


def evaluate(
    plan: Plan | ArrayLike,
    errors: str = "planned",
    *,
    workspace: Source = None,
    protocol: Protocol | None = None,
    goals: Sequence[str] = (),
    scale: float = 1.0,
    shift_mm: ArrayLike = 0.0,
    range_percent: float = 0.0,
    range_mm: float = 0.0,
    samples: int = sets.SAMPLES,
    seed: int = 0,
    measure_r: bool = False,
    r: float | None = None,
    dose_tolerance: float = DOSE_TOLERANCE,
    out: PathLike | None = None,
    session: Calculator | None = None,
    progress: Callable[[str], None] | None = None,
) -> Evaluation:
    """Have matRad recompute a plan's dose under each error, and judge it on the CT grid.

    plan: a plan, or weights per fraction. Weights need ``workspace``: a case, or files with ``ct``,
        ``cst``, ``pln`` and ``stf``.
    errors: "planned" for the protocol's shifts or else the scenarios of ``pln.multScen``; "axes",
        "diagonals" or both, with the sizes ``shift_mm``, ``range_percent`` and ``range_mm``; or
        "random", for ``samples`` errors with those as standard deviations. ``scale`` scales them.
    protocol: by default the plan's, else the goals in ``cst``. ``goals`` adds bounds such as
        "CTV D95>=45".
    measure_r: also find the largest scale of the planned errors at which no bound is missed by more
        than ``dose_tolerance`` Gy. ``r`` is the level that weights were planned for.
    out: written after each scenario. A call with the same arguments goes on from it.
    session: a ``MatRadSession``; by default one is started.
    """
    kinds, sizes = sets.kinds_of(errors), sets.sizes_of(shift_mm, range_percent, range_mm)
    scale = float(numbers("the scale", scale, sizes=[1], above=0)[0])
    tolerance = float(numbers("the dose tolerance", dose_tolerance, sizes=[1], least=0)[0])
    r = None if r is None else float(numbers("r", r, sizes=[1], least=0, most=1)[0])
    found = _given_errors(kinds, sizes, samples, seed, measure_r)
    if not isinstance(protocol, Protocol | None):
        raise InputError("expected a Protocol, as load_protocol returns.")
    if out is not None:
        check_writable(out)
    own = plan if isinstance(plan, Plan) else None
    if own is not None:
        workspace = workspace or own._problem.case
        r = own.r if r is None and protocol is None else r
        protocol = protocol or own._problem.protocol
    w = numbers("the weights", plan.w if isinstance(plan, Plan) else plan)
    patient = _patient(workspace)
    check_count(w, patient.beamlets, "stf")
    if w.min(initial=0) < -1e-6 * w.max(initial=0):
        raise InputError("the plan has a negative weight.")
    if out is not None and Path(out).resolve() in patient.paths:
        raise InputError(f"{out}: is also the input. Give another name for the output.")
    protocol = protocol or Protocol()
    judge = Judge(patient, protocol, [goals] if isinstance(goals, str) else goals)
    is_biological = patient.rbe != 1 or patient.nonlinear_model
    quantity = "RBExDose" if is_biological and judge.protocol.quantity == "auto" else "physicalDose"

    progress = progress or (lambda words: None)
    with contextlib.ExitStack() as stack:
        matrad = session or stack.enter_context(MatRadSession())

        def model() -> Matrix:
            stored = patient.stored_scenarios
            return matrad._scenarios(patient) if stored is None else stored

        def dose_of(moved: Displacement) -> Vector:
            return patient.fractions * matrad._cube(patient, patient.request(w, moved), quantity)

        found = found or sets.planned(judge.uncertainty, model, patient.has_random_scenarios)
        if measure_r:
            _check_measurable(found, judge)
        if r and kinds == ("planned",) and not found.is_planned_for:
            warn("The plan's r is no share of these scenarios, so it is not set beside them.")
        run = Run(patient, w, judge, found, scale, dose_of, quantity, out, progress)
        evaluation = run.scenarios(r if found.is_planned_for else None, tolerance)
        if measure_r:
            evaluation = run.measured(evaluation)
    if own is not None and protocol is own._problem.protocol:
        _compare_with_dij(own, evaluation)
    if out is not None:
        evaluation.save(out)
    return evaluation


def _given_errors(
    kinds: tuple[str, ...], sizes: Vector, samples: int, seed: int, measure_r: bool
) -> sets.ErrorSet | None:
    """None for the planned ones, which need the workspace."""
    if kinds == ("planned",):
        if sizes.any():
            raise InputError(
                'the planned errors have sizes of their own. Scale them, or ask for "axes", '
                '"diagonals" or "random".'
            )
        return None
    if measure_r:
        raise InputError('r is a share of the planned errors, so it is measured with "planned".')
    if not sizes.any():
        raise InputError(f'the errors "{",".join(kinds)}" need a shift or a range error above 0.')
    return sets.sample(sizes, samples, seed) if kinds == ("random",) else sets.along(kinds, sizes)


def _patient(workspace: Source) -> Patient:
    if workspace is None:
        raise InputError("weights alone do not say whose they are. Name the workspace too.")
    if isinstance(workspace, Case):
        with quietly():
            return Patient(workspace.paths)
    is_several = isinstance(workspace, Sequence) and not isinstance(workspace, str)
    return Patient(typing.cast(Any, workspace if is_several else [workspace]))


def _check_measurable(errors: sets.ErrorSet, judge: Judge) -> None:
    if any(error.moved.phase for error in errors.errors):
        raise InputError("r cannot be measured over CT phases: no CT lies part of the way to one.")
    if not judge.protocol.bounds():
        raise InputError('r is measured on bounds, and there are none. Add one: "CTV D95>=45".')


def _compare_with_dij(plan: Plan, evaluation: Evaluation) -> None:
    problem = plan._problem
    planned = problem.model.resampler.apply(problem.case.dose @ plan.w) * problem.model.scale
    if planned.size == evaluation.dose.size:
        apart = float(np.abs(planned - evaluation.dose.ravel("F")).max())
        if apart > _NOTED_SHARE * planned.max():
            warn(f"With no error, the recomputed dose differs from dij's by up to {apart:.2f} Gy.")
