"""What a plan gives to a DICOM export."""

from pathlib import Path

from matrad_invrob.arrays import Vector
from matrad_invrob.delivery.forms import Form, LeafForm
from matrad_invrob.dicom.writing.export import Export
from matrad_invrob.dicom.writing.plans import LeafPlan, PlanFile, SpotPlan
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.goals.quantities import PhysicalDose
from matrad_invrob.matrad.imported import identity_in
from matrad_invrob.planning.problem import Problem


def export(
    problem: Problem, w: Vector, words: str, plan: PlanFile | None, folder: PathLike
) -> list[Path]:
    """See ``Plan.export``."""
    case, model = problem.case, problem.model
    is_weighted = model.quantity.weighting(case) != PhysicalDose.word
    return Export(
        case, identity_in(case.paths), model.on_the_ct(w), is_weighted, words, plan
    ).write(folder)


def plan_file(form: Form) -> PlanFile:
    """That of a deliverable plan."""
    if not form.case.beams:
        raise InputError(f"an RT Plan needs the beams, but {form.case.why_no_beams}.")
    shared = form.case, form.monitor_units, form.machine, form.is_calibrated
    return LeafPlan(*shared, form.segments) if isinstance(form, LeafForm) else SpotPlan(*shared)
