"""Reading the dose that was given before, which a protocol names."""

from dataclasses import replace

import numpy as np

from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.imported import identity_in
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Case, EarlierDose
from matrad_invrob.protocol.model import Protocol


def with_background(case: Case, protocol: Protocol) -> tuple[Case, Protocol]:
    """The case with that dose, and the protocol with the dose's checksum in place of its file."""
    # It opens plans, whose own problems come here.
    from matrad_invrob.study.comparison.sources import Setting, source_of

    if (given := protocol.background) is None:
        return case, protocol
    if (earlier := case._background) and earlier.name == given.dose:
        return replace(case, _background=replace(earlier, fractions=given.fractions)), protocol
    goals = [*protocol.bounds(), *(goal for axis in protocol.aims() for goal in axis.goals)]
    if not any(goal.has_background for goal in goals):
        warn("No goal counts the background. Give background = true to each one that should.")

    def frame() -> str:
        return identity_in(case.paths).get("FrameOfReferenceUID", "")

    setting = Setting(case._anatomy, case.ct, case, protocol._quantities.shown, frame)
    try:
        with quietly():
            source = source_of(given.dose, 1, ())
        dose = np.maximum(source.dose(setting), 0.0).astype(np.float32).astype(float)
    except InputError as error:
        raise InputError(f"{protocol.source}, background: {error}") from None
    earlier = EarlierDose(dose, given.fractions)
    named = given.model_copy(update={"dose": earlier.name})
    return replace(case, _background=earlier), protocol._changed(background=named)
