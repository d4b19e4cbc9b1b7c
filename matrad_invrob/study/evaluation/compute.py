"""``evaluate``: from a plan and a set of errors to an evaluation."""

import contextlib
import typing
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike, check_writable
from matrad_invrob.matrad.session.client import MatRadSession
from matrad_invrob.matrad.session.patient import Patient, steps_of
from matrad_invrob.matrad.session.setup import numbers
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.advice.caveats import coarse_grid
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.provenance import step
from matrad_invrob.study.background import read_background
from matrad_invrob.study.evaluation import errors as sets
from matrad_invrob.study.evaluation.doses import GRIDS, Calculator, Doses
from matrad_invrob.study.evaluation.judge import Judge
from matrad_invrob.study.evaluation.planned import planned
from matrad_invrob.study.evaluation.result import Evaluation
from matrad_invrob.study.evaluation.run import Run
from matrad_invrob.study.loading import Source
from matrad_invrob.study.plans.plan import Plan

# Gy: about 1 % of a prescription. An optimal plan lies on its bounds, and with no error at all
# matRad's forward photon dose differs from that of its dij by tenths of a Gy.
DOSE_TOLERANCE = 0.5
_NOTED_SHARE = 0.01  # of the highest dose: a smaller difference from dij is not worth a note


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
    dose_grid: str = "fine",
    out: PathLike | None = None,
    session: Calculator | None = None,
    progress: Callable[[str], None] | None = None,
) -> Evaluation:
    """Have matRad recompute a plan's dose under each error, and judge it on the CT grid.

    plan: a plan, or weights per fraction. Weights need ``workspace``: a case, or files with ``ct``,
        ``cst``, ``pln`` and ``stf``.
    errors: "planned" for those of the protocol, or else the scenarios of ``pln.multScen``. Of a
        protocol with errors in all directions, ``samples`` are drawn with ``seed``. "none" for the
        nominal dose alone. "axes", "diagonals" or both, with the sizes ``shift_mm``,
        ``range_percent`` and ``range_mm``; or "random", for ``samples`` errors with those as
        standard deviations. ``scale`` scales them.
    dose_grid: "fine", which resolves the beamlets, or "dij" for the workspace's own.
    protocol: by default the plan's, else the goals in ``cst``. ``goals`` adds bounds such as
        "CTV D95>=45".
    measure_r: also find the largest scale of the planned errors at which no bound is missed by more
        than ``dose_tolerance`` Gy. ``r`` is the level that weights were planned for.
    out: written after each scenario. A call with the same arguments goes on from it.
    session: a ``MatRadSession``; by default one is started, with an Octave for each core.
    """
    kinds, sizes = sets.kinds_of(errors), sets.sizes_of(shift_mm, range_percent, range_mm)
    scale = float(numbers("the scale", scale, sizes=[1], above=0)[0])
    tolerance = float(numbers("the dose tolerance", dose_tolerance, sizes=[1], least=0)[0])
    r = None if r is None else float(numbers("r", r, sizes=[1], least=0, most=1)[0])
    found = _given_errors(kinds, sizes, samples, seed, measure_r)
    if dose_grid not in GRIDS:
        raise InputError(f'the dose grid must be "fine" or "dij", got {dose_grid!r}.')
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
    patient.weights(w)
    if w.min(initial=0) < -1e-6 * w.max(initial=0):
        raise InputError("the plan has a negative weight.")
    if out is not None and Path(out).resolve() in patient.paths:
        raise InputError(f"{out}: is also the input. Give another name for the output.")
    protocol = protocol or Protocol()
    given_up = [bound.label for bound in own._problem.missed] if own else []
    judge = Judge(patient, protocol, [goals] if isinstance(goals, str) else goals, given_up)
    case, earlier = own._problem.case if own else None, None
    if protocol.background:
        earlier = read_background(protocol, patient.anatomy(), patient.paths, case)
    is_biological = patient.rbe != 1 or patient.nonlinear_model
    quantity = (
        "RBExDose" if is_biological and judge.protocol.quantity != "physical" else "physicalDose"
    )

    with contextlib.ExitStack() as stack:
        matrad = session or stack.enter_context(MatRadSession())
        if found is None:
            found = planned(judge.protocol, patient, matrad, r, samples, seed)
            if own is not None and judge.uncertainty._model.reads_scenarios:
                # Only then is pln.multScen known to be what the plan's dij was computed for.
                is_described = patient.has_dij and own._problem.case.error_sizes is not None
                found = replace(found, is_planned_for=found.is_planned_for and is_described)
            if r and not found.is_planned_for:
                warn("The plan's r is no share of these scenarios, so it is not set beside them.")
        if measure_r:
            _check_measurable(found, judge)
        doses = Doses(matrad, patient, w, dose_grid, quantity)
        settings: dict[str, Any] = {
            "errors": errors,
            "shift_mm": sizes[:3],
            "range_percent": range_percent,
        }
        settings |= {"range_mm": range_mm, "scale": scale, "samples": samples, "seed": seed}
        settings |= {"dose_grid": dose_grid, "measure_r": measure_r, "dose_tolerance": tolerance}
        made = step("evaluate", **settings, protocol=judge.protocol.to_toml())
        steps = (*(own._steps if own else ()), made)
        run = Run(doses, w, judge, found, scale, out, progress or (lambda _: None), earlier, steps)
        evaluation = run.scenarios(r if found.is_planned_for else None, tolerance)
        if measure_r:
            evaluation = run.measured()
    if own is not None and patient.has_dij and protocol is own._problem.protocol:
        _compare_with_dij(own, patient, evaluation)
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
    if kinds == ("none",):
        if sizes.any():
            raise InputError('the errors "none" have no sizes. Leave the shift and the range out.')
        return sets.ErrorSet((), "no error")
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
    if any(error.moved.phase is not None for error in errors.errors):
        raise InputError("r cannot be measured over CT phases: no CT lies part of the way to one.")
    if not judge.protocol.bounds():
        raise InputError('r is measured on bounds, and there are none. Add one: "CTV D95>=45".')


def _compare_with_dij(plan: Plan, patient: Patient, evaluation: Evaluation) -> None:
    problem = plan._problem
    expected = problem.model.on_the_ct(plan.w)
    if expected.size != evaluation.dose.size:
        return
    own, used = patient.dij_steps, evaluation.dose_grid_mm
    # At the body's edge, each grid mixes in the air's 0 in its own way.
    coarsest, steps = np.maximum(own or 0.0, used or 0.0), np.array(steps_of(patient.grid))
    x, y, z = 2 * np.ceil(coarsest / steps.clip(1e-3) * (own != used)).astype(int) + 1
    body = patient.body.reshape(patient.grid.shape, order="F")
    inside = scipy.ndimage.minimum_filter(body, (y, x, z), mode="nearest").ravel("F")
    apart = float(np.abs(expected - evaluation.dose.ravel("F"))[inside].max(initial=0))
    if apart <= _NOTED_SHARE * expected.max():
        return
    note = f"With no error, the recomputed dose differs from dij's by up to {apart:.2f} Gy."
    is_same_case = set(problem.case.paths) <= set(patient.paths)
    if is_same_case and own and evaluation.dose_grid == "fine" and coarse_grid(problem.case):
        note += (
            f" The grid of dij, with steps of up to {max(own):.3g} mm, is too coarse to show the "
            'dose between its points. Compute it anew with "dij --dose-grid fine", and plan again.'
        )
    warn(note)
