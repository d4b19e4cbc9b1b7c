"""The report of an evaluation."""

from matrad_invrob.study.evaluation.result import Evaluation
from matrad_invrob.views import tables
from matrad_invrob.views.figures.evaluation import bands_figure, scenarios_figure, voxelwise_figure
from matrad_invrob.views.pages.page import Page


def evaluation_page(found: Evaluation) -> Page:
    """Its pass rates, its goals in each scenario, its DVH bands and its voxel-wise extremes."""
    figures = {"scenarios": scenarios_figure(found)} if found.goals else {}
    figures |= {"dvh": bands_figure(found), "voxelwise": voxelwise_figure(found)}
    missed = [
        [goal.label for goal in found.goals if goal.met is not None and not goal.met[number]]
        for number in range(len(found.scenarios))
    ]
    rows = {"scenarios": tables.scenario_rows(found)}
    rows["dvh"] = tables.band_rows(found.dvh_dose, found.dvh)
    return Page("evaluation.html", {"found": found, "missed": missed}, figures, rows)
