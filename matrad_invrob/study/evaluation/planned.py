"""The errors that a plan was made for."""

from dataclasses import replace

import numpy as np

from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.scenario_model import sample_settings
from matrad_invrob.matrad.session.patient import Patient
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.study.evaluation import draws
from matrad_invrob.study.evaluation import errors as sets
from matrad_invrob.study.evaluation.doses import Calculator
from matrad_invrob.study.evaluation.errors import Error, ErrorSet


def planned(
    protocol: Protocol,
    patient: Patient,
    matrad: Calculator,
    r: float | None,
    samples: int,
    seed: int,
) -> ErrorSet:
    """Draws from the protocol's ball, or its shifts, or else the scenarios of ``pln.multScen``."""
    uncertainty = protocol.uncertainty
    model, settings, share = uncertainty._model, dict(uncertainty), sets.largest_share(uncertainty)
    if ball := model.ball(settings, patient.fractions):
        if any(ball.blur_mm) and patient.modality != "photons":
            raise InputError(
                f'"random_mm" blurs a photon dose, and that of {patient.modality} does not move '
                'with the patient. Give "systematic_mm" alone.'
            )
        if any(ball.systematic_mm):
            has_limits = bool(share) or any(bound.delta for bound in protocol.bounds())
            found = draws.patients(ball, samples, seed, 1.0 if r is None else r, has_limits)
        else:
            found = draws.within(ball, samples, seed)
    elif shifts := model.shift_sizes(settings):
        found = sets.along(["axes"], np.r_[shifts, 0, 0])
        found = replace(found, description=f"the planned {found.description}", is_planned_for=True)
    elif (found := _scenarios(patient, matrad, uncertainty.phases, seed)).errors:
        is_own = model.reads_scenarios or not (share or model.keys)
        found = replace(found, is_planned_for=found.is_planned_for and is_own)
    elif share:
        return ErrorSet((Error(level=1.0),), "the planned dose error", is_planned_for=True)
    else:
        raise InputError(
            "there are no planned errors to recompute: the protocol has no setup_mm, and "
            'pln.multScen has only the nominal scenario. Ask for the errors "none", or for "axes", '
            '"diagonals" or "random" with their sizes.'
        )
    errors = found.errors if ball else tuple(replace(error, level=1.0) for error in found.errors)
    description = found.description + ", with the planned dose error" * bool(share)
    return replace(found, errors=errors, description=description)


def _scenarios(
    patient: Patient, matrad: Calculator, phases: tuple[int, ...], seed: int
) -> ErrorSet:
    """Those of ``pln.multScen``. If CT phases are named, from 1, then on these alone."""
    table, is_sample = patient.stored_scenarios, patient.has_random_scenarios
    if table is None and is_sample:
        warn(
            "pln.multScen names a random model, but does not hold the errors that matRad drew "
            "from it. Others are drawn here, with its standard deviations."
        )
        return sets.sample(*sample_settings(patient.scenario_model), seed)
    errors = sets.listed(
        matrad._scenarios(patient.files) if table is None else table, patient.phase
    )
    description = "the scenarios of pln.multScen"
    if phases:
        counted = {None if number - 1 == patient.phase else number - 1 for number in phases}
        errors = tuple(error for error in errors if error.moved.phase in counted)
        description += f" in the planned CT phases ({', '.join(map(str, sorted(phases)))})"
    return ErrorSet(errors, description, is_sample, is_planned_for=True)
