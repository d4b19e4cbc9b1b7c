"""What front and plan files know their case by."""

import hashlib
from typing import Any

import numpy as np

from matrad_invrob.patient.case import Case
from matrad_invrob.protocol.model import Protocol


def _biology(case: Case, protocol: Protocol) -> list[Any]:
    """What the quantities read of a case beside its dose; nothing for a plain dose."""
    goals = protocol._written_goals()
    is_modelled = protocol.rbe_model or (case.nonlinear_model and protocol.quantity != "physical")
    if not (is_modelled or any(goal.quantity for goal in goals)):
        return []
    parts: list[Any] = [*(case.tissue or ()), *(own.tissue for own in case.structures)]
    each = case.biology, *(own.biology for own in case.scenarios)
    parts += [matrix.data for biology in each for matrix in biology.values()]
    if any(goal.quantity and goal.quantity.beam for goal in goals):
        parts += [beam.columns for beam in case.beams]
    return [*parts, [case.optimised_rbe]]


def checksum(case: Case, protocol: Protocol, with_motion: bool = True) -> str:
    """SHA-256 of all in a case that a front of this protocol depends on.

    The first files did not depend on the contours of the other CT phases.
    """
    parts: list[Any] = [case.min_weight, case.max_weight]
    if protocol.overlap == "priority":
        parts.append([structure.priority for structure in case.structures])
    model = protocol.uncertainty._model
    parts += [*model.inputs(case, dict(protocol.uncertainty)), *_biology(case, protocol)]
    for number, own in enumerate(case.structures):
        if with_motion and model.reads_scenarios and own.moved:
            phases = [-1 if s.phase is None else s.phase for s in case.scenarios]
            parts += [[number, *own.moved, *phases], *own.moved.values()]
    digest = hashlib.sha256(case.checksum.encode())
    for part in parts:
        values = np.ascontiguousarray([] if part is None else part, dtype="<f8")
        digest.update(f"{values.size}:".encode())
        digest.update(values.data)
    return digest.hexdigest()
