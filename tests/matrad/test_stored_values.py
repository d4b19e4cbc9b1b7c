"""The product against values that matRad computed. Only the last test needs Octave and matRad."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from matrad_invrob import Protocol, cumulative_dvh, indicators, load_case, optimize
from tests.support.matrad_values import FOLDER, FRACTIONS, answered, cst_of, stored
from tests.support.nested import differences
from tests.support.workspaces import save

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
STORED = stored()
W = np.array(STORED["w"])
ANY_GOAL = [{"structure": "Body", "minimize": "mean"}]


@pytest.fixture
def plan_for(tmp_path):
    """The plan of the stored weights, which the limits on the weights leave as the only one."""

    def plan(question, **settings):
        cst = save(tmp_path / "cst.mat", {"cst": cst_of(STORED["structures"], question)})
        case = load_case(FOLDER / f"{question.get('case', 'protons')}.mat", cst)
        case = replace(case, min_weight=W, max_weight=W)
        pinned = optimize(case, Protocol(**settings), tolerance=1)
        assert pinned.w == pytest.approx(W, rel=1e-12)
        return pinned

    return plan


@pytest.mark.parametrize("name", STORED["objectives"])
def test_the_value_is_that_of_matrads_objective_function(plan_for, name):
    question = STORED["objectives"][name]
    value = plan_for(question, grid="dose").value
    assert value == pytest.approx(question["matRad"]["value"], rel=1e-9)


def test_the_stored_values_tell_the_marks_apart():
    values = defaultdict(list)
    for name, question in STORED["objectives"].items():
        goal, mark = name.rsplit(" ", 1)
        if goal == "all" or mark != "COWC":  # for one goal, COWC is OWC
            values[goal].append(question["matRad"]["value"])
    for goal, own in values.items():
        assert np.diff(np.sort(own)).min() > 1e-7 * max(own), goal


@pytest.mark.parametrize("name", STORED["constraints"])
def test_a_bound_has_the_figure_and_the_limit_of_matrads_constraint(plan_for, name):
    question = STORED["constraints"][name]
    bound, theirs = question["goals"][name.split()[0]][0], question["matRad"]
    (status,) = plan_for(question, grid="dose").goals()
    is_upper = "<=" in status.label
    figure, limit = (theirs[key] for key in (("most", "upper") if is_upper else ("least", "lower")))
    assert status.figures[1] == pytest.approx(in_our_units(bound, figure), rel=1e-9)
    assert float(status.label.split()[-2]) == pytest.approx(in_our_units(bound, limit), rel=1e-5)


def in_our_units(bound, value):
    """Per cent for a share of the volume, and Gy for the course for a dose or its square."""
    if bound["kind"] == "MinMaxDVH":
        return 100 * value
    inner = bound.get("objective")
    is_square = inner and not (inner["kind"] == "MeanDose" and inner["parameters"][1] == 1)
    return FRACTIONS * (np.sqrt(value) if is_square else value)


@pytest.mark.parametrize("name", STORED["overlaps"])
@pytest.mark.parametrize(
    ("key", "grid", "overlap"),
    [("whole", "dose", "shared"), ("dose", "dose", "priority"), ("ct", "ct", "priority")],
)
def test_the_structures_have_matrads_voxels(plan_for, name, key, grid, overlap):
    question = STORED["overlaps"][name]
    plan = plan_for(question, grid=grid, overlap=overlap)
    dose = plan.dose().ravel("F")
    for structure, voxels in zip(STORED["structures"], question["matRad"][key], strict=True):
        # A voxel is known by its dose, which no other inside the dose grid has.
        assert plan.dose(structure).tolist() == dose[np.array(voxels) - 1].tolist(), structure


@pytest.mark.parametrize("name", STORED["cubes"])
def test_the_cube_dvh_and_indicators_are_matrads(plan_for, name):
    question = STORED["cubes"][name]
    is_physical = (question["case"], question["quantity"]) == ("protons", "physicalDose")
    plan = plan_for(question, objectives=ANY_GOAL, quantity="physical" if is_physical else "auto")
    theirs, levels = question["matRad"], np.array(STORED["levels"])
    assert plan.dose().ravel("F") == pytest.approx(theirs["cube"], abs=1e-9)
    assert plan.hot_spot.dose == pytest.approx(max(theirs["cube"]), abs=1e-9)
    rows = zip(STORED["structures"].items(), theirs["dvh"], theirs["indicators"], strict=True)
    for (structure, voxels), dvh, qi in rows:
        expected = {f"D{key}": qi[key] for key in ("mean", "min", "max")}
        expected |= {f"D{at}": qi[f"D_{at}"] for at in (2, 50, 95, 98)}
        expected |= {f"V{at}": 100 * qi[f"V_{at}Gy"] for at in (20, 40)}
        doses = np.array(theirs["cube"])[np.array(voxels) - 1]
        assert plan.indicators(structure, (20, 40)) == pytest.approx(expected, abs=1e-9)
        assert indicators(doses, levels=(20, 40)) == pytest.approx(expected, abs=1e-9)
        assert plan.dvh(structure, levels)[0] == pytest.approx(dvh, abs=1e-9)
        assert cumulative_dvh(doses, levels) == pytest.approx(dvh, abs=1e-9)


def test_the_scenarios_have_matrads_probabilities(tmp_path):
    cst = save(tmp_path / "cst.mat", {"cst": cst_of(STORED["structures"], {})})
    ours = load_case(FOLDER / "protons.mat", cst).probabilities
    assert ours == pytest.approx(STORED["probabilities"], rel=1e-9)


@pytest.mark.usefixtures("matrad_root")
def test_the_stored_values_are_still_matrads(octave, tmp_path):
    fresh = answered(STORED, octave, tmp_path)
    fresh["matRadVersion"] = STORED["matRadVersion"]  # any version that agrees will do
    assert not differences(fresh, STORED, 1e-10)
