"""Reading the dose that was given before, which a protocol names."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.imported import identity_in
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Anatomy, Case, EarlierDose
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.study.comparison.sources import OnItsCase, Setting, source_of
from matrad_invrob.study.files import legacy, storage


def with_background(case: Case, protocol: Protocol) -> tuple[Case, Protocol]:
    """The case with that dose, and the protocol with the dose's checksum in place of its file."""
    if (given := protocol.background) is None:
        return case, protocol
    earlier = read_background(protocol, case._anatomy, case.paths, case)
    named = given.model_copy(update={"dose": earlier.name})
    return replace(case, _background=earlier), protocol._changed(background=named)


def read_background(
    protocol: Protocol, anatomy: Anatomy, paths: Sequence[Path], case: Case | None
) -> EarlierDose:
    """That of a protocol which names one. A stored protocol's comes with the case of its file."""
    given, known = protocol.background, case and case._background
    assert given is not None
    if known and known.name == given.dose:
        return replace(known, fractions=given.fractions)
    if not any(goal.has_background for goal in protocol._written_goals()):
        warn("No goal counts the background. Give background = true to each one that should.")

    def frame() -> str:
        return identity_in(paths).get("FrameOfReferenceUID", "")

    try:
        with quietly():
            source = source_of(given.dose, 1, _of_plan)
        dose = source.dose(Setting(anatomy, None, case, protocol._quantities.shown, frame))
    except InputError as error:
        raise InputError(f"{protocol.source}, background: {error}") from None
    return EarlierDose(np.maximum(dose, 0.0).astype(np.float32).astype(float), given.fractions)


def _of_plan(name: str, path: Path) -> OnItsCase:
    """Only its weights and its workspace matter, and not its goals."""
    if (stored := storage.StoredFile(path)).kind != "plan":
        raise InputError(f"{name}: is a {stored.kind} file. Pick a plan from it first.")
    case, protocol = load_case(*storage.recorded_files(stored)), legacy.stored_protocol(stored)
    if legacy.as_modelled(stored, case, protocol) is None:
        raise InputError(f"{name}: its workspace has changed since the plan was made.")
    return OnItsCase(name, path, case, stored.vector("w", case.dose.shape[1]))
