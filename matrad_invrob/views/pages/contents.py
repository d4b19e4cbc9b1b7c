"""What the report of a plan, of a front, of an evaluation and of a comparison holds."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from matrad_invrob.errors import InputError
from matrad_invrob.goals.quantities import headed
from matrad_invrob.planning.problem import TOLERANCE_GY, Problem
from matrad_invrob.planning.statuses import lasting_notes
from matrad_invrob.program.products import Products
from matrad_invrob.study.comparison.compute import Comparison
from matrad_invrob.study.evaluation.result import WORDED, Evaluation
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.optimum import Optimum
from matrad_invrob.study.plans.plan import Deliverable, Plan
from matrad_invrob.views import comparison, delivery, scorecard, tables
from matrad_invrob.views.biology import maps_of
from matrad_invrob.views.figures.beams import beams_figure
from matrad_invrob.views.figures.comparison import doses_figure, dvhs_figure
from matrad_invrob.views.figures.dose import (
    biology_figure,
    dose_figure,
    isodose_figure,
    landmarks_figure,
)
from matrad_invrob.views.figures.dvh import compared_figure
from matrad_invrob.views.figures.evaluation import bands_figure, scenarios_figure, voxelwise_figure
from matrad_invrob.views.figures.front import front_figure, price_figure
from matrad_invrob.views.figures.tiles import tiles_figure
from matrad_invrob.views.landmarks import landmarks
from matrad_invrob.views.tables import Rows


class Page(NamedTuple):
    """A template with what it reads. Figures and tables are by the stem of their files."""

    template: str
    facts: dict[str, Any]
    figures: dict[str, Figure]
    tables: dict[str, Rows]
    # Figures that the page has in pieces, so that it can break between those.
    pieces: Mapping[str, list[Figure]] = MappingProxyType({})


def plan_page(plan: Plan) -> Page:
    """A plan's goals, its dose and its beams."""
    problem, indicators = plan._problem, tables.indicator_bands(plan)
    voxels = landmarks(problem, plan.dose().ravel(order="F"), plan.hot_spot)
    fluence = plan.fluence if isinstance(plan, Deliverable) else None
    figures = {
        "dvh": compared_figure(plan, fluence),
        "dose": dose_figure(plan),
        "isodoses": isodose_figure(plan),
        "extremes": landmarks_figure(plan, voxels),
    }
    maps = {"let" if own.unit else "rbe": own for own in maps_of(problem)}
    figures |= {key: biology_figure(plan, own) for key, own in maps.items()}
    if problem.case.beams:
        figures["beams"] = beams_figure(plan)
    facts = {
        "maps": maps,
        "plan": plan,
        "landmarks": voxels,
        "card": (card := plan.scorecard()),
        "criteria": scorecard.criteria_table(card.criteria, card.idle, problem.has_r),
        "figure_tables": list(scorecard.figure_tables(card)),
        "verdicts": list(scorecard.verdicts(card)),
        "sum_name": getattr(fluence or plan, "_sum_name", ""),
        "notes": lasting_notes(problem, plan.w),
        "has_r": problem.has_r,
        "is_matrads": problem.is_matrads,
        "steps": plan._steps,
        "worst": scorecard.worst_table(problem, Products(plan.w), plan.r),
        "others": scorecard.others_table(problem, plan.dose().ravel(order="F")),
        "is_optimum": isinstance(plan, Optimum),
        "uncovered": [],
        "is_cut": problem.has_penalties and problem.protocol.overlap == "priority",
        "aims": problem.axes,
        "unit_note": headed("", (axis.unit for axis in problem.axes)),
        "protocol": problem.protocol,
        "case": problem.case,
        "case_facts": _case_facts(problem),
        "indicators": indicators,
    }
    rows = {
        "dvh": tables.band_rows(*tables.dvh_bands(plan)),
        "indicators": tables.indicator_rows(indicators, plan.r),
        "goals": tables.goal_rows(plan),
        "scorecard": scorecard.scorecard_rows(card),
        "extremes": tables.landmark_rows(voxels, plan.hot_spot),
    }
    pieces = {}
    if isinstance(plan, Optimum):  # its goals that count with no error
        facts["uncovered"] = [own.label for own in problem.goals if own.label not in plan.covered]
    if isinstance(plan, Deliverable):
        facts |= {"made_of": delivery.in_words(plan), "costs": delivery.costs(plan)}
        if problem.case.beams:
            figures["delivery"] = tiles_figure(plan)
            pieces["delivery"] = [tiles_figure(plan, k) for k in range(len(problem.case.beams))]
        if plan.segments is not None:
            rows["segments"] = tables.segment_rows(plan.segments)
    return Page("plan.html", facts, figures, rows, pieces)


def front_page(front: Front) -> Page:
    """A front's proof and its trade-offs, and then the plan that it opens at."""
    facts = _front_facts(front)
    page = plan_page(plan := front.pick())
    page.facts.update(facts)
    page.figures["front"] = front_figure(front, plan)
    if facts["prices"]:
        page.figures["price"] = price_figure(front, plan)
    page.tables["front"] = tables.front_rows(front)
    page.facts["highest"] = [row[-1] for row in page.tables["front"][1:]]
    return page


def evaluation_page(found: Evaluation) -> Page:
    """An evaluation's pass rates, goals in each scenario, DVH bands and voxel-wise extremes."""
    figures = {"scenarios": scenarios_figure(found)} if found.goals and found.wanted > 1 else {}
    figures |= {"dvh": bands_figure(found), "voxelwise": voxelwise_figure(found)}
    missed = [
        [goal.label for goal in found.goals if goal.met is not None and not goal.met[number]]
        for number in range(len(found.scenarios))
    ]
    rows = {"scenarios": tables.scenario_rows(found)}
    rows["dvh"] = tables.band_rows(found.dvh_dose, found.dvh)
    rows["goals"] = tables.evaluated_rows(found)
    facts = {"found": found, "missed": missed, "worded": WORDED, "marks": found._missed_columns()}
    facts["steps"] = found._steps
    return Page("evaluation.html", facts, figures, rows)


def comparison_page(found: Comparison) -> Page:
    """The scorecards side by side, the DVHs, the doses and their differences."""
    figures = {"dvh": dvhs_figure(found), "dose": doses_figure(found)}
    if len(found.doses) > 1:
        figures["difference"] = doses_figure(found, are_differences=True)
    facts = {
        "found": found,
        "warnings": comparison.warnings_by_name(found),
        "side_by_side": list(comparison.side_by_side(found)),
        "differences": list(comparison.differences(found)),
        "protocol": found._goals.protocol,
    }
    rows = {"scorecard": comparison.score_rows(found), "dvh": comparison.dvh_rows(found)}
    return Page("comparison.html", facts, figures, rows)


def _front_facts(front: Front) -> dict[str, Any]:
    # The page says that every plan holds, which a file's word is not enough for.
    program = front._problem.program
    for number, (w, level) in enumerate(zip(front.w.T, front.r, strict=True), 1):
        if not program.admits(w, level):
            raise InputError(
                f"plan {number} of the front misses a bound by more than {TOLERANCE_GY:g} Gy at "
                f"r = {level:g}. The file was changed: compute the front again."
            )
    return {
        "front": front,
        "gap": front._shown_gap(),
        "prices": scorecard.price_table(front),
        "points": list(zip(front.r, front.objectives.T, strict=True)),
        "relaxed": front.r_relaxed,
        "own_prices": front._price,
        "is_home": front._archive.default is not None,
    }


def _case_facts(problem: Problem) -> dict[str, str]:
    case, grid = problem.case, problem.model.grid
    return {
        # Folder names often tell who the patient is.
        "Workspace": ", ".join(path.name for path in case.paths) or "not read from a file",
        "Checksum (SHA-256)": f"{problem.checksum}, of the dose matrices, grids, structures, "
        "fractions, RBE and limits on the weights. It does not cover the CT or the plan.",
        "Radiation": f"{case.modality}, {case.dose.shape[1]:,} beamlets",
        "Doses": f"Gy for the whole course of {case.fractions:g} fractions, "
        + problem.model.quantity.weighting(case),
        "Bounds hold on": f"the {'CT' if problem.protocol.grid == 'ct' else 'dose'} grid, "
        f"{len(grid.x)} x {len(grid.y)} x {len(grid.z)} voxels along x, y and z",
        "r = 1": problem.model.describe(1.0) if problem.has_r else "no error is stated",
    }
