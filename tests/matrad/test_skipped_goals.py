"""What matRad passes over when it sets up an optimisation, on each route from cst to a plan."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from matrad_invrob import Protocol, compute_front, load_case, optimize
from matrad_invrob.matrad.goals.draft import draft_protocol
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.study.meaning import problem_for
from tests.support.small_case import FRACTIONS, SHAPE, VOXELS, dose_matrix
from tests.support.workspaces import cell, cst, goal, grid, save

DEVIATION = goal("DoseObjectives.matRad_SquaredDeviation", 50.0, penalty=100.0)
IMPOSSIBLE = goal("DoseConstraints.matRad_MinMaxDose", 900.0, 1000.0)
LEAST = goal("DoseConstraints.matRad_MinMaxDose", 45.0, 70.0)
MEAN = goal("DoseConstraints.matRad_MinMaxMeanDose", 0.0, 20.0)
RING = VOXELS["Near"][:8]
ROUTES = {
    "stand-ins": lambda case: None,
    "exact": lambda case: Protocol(goals="matrad"),
    "draft": lambda case: parse_protocol(draft_protocol(case.structures, "case", case)),
}


def loaded(path, kind="OAR", voxels=RING, goals=(), target=(DEVIATION,), pln=None, **dij):
    table = cst(
        ("PTV", VOXELS["PTV"] + 1, 1, cell(*target)),
        ("Ring", np.add(voxels, 1), 2, cell(*goals)),
        ("Near", VOXELS["Near"] + 1, 3, cell(MEAN)),
    )
    table[0, 2], table[1, 2] = "TARGET", kind
    dij |= dict.fromkeys(("ctGrid", "doseGrid"), grid(*SHAPE, 5))
    dij["physicalDose"] = cell(scipy.sparse.csc_array(dose_matrix()))
    pln = {"numOfFractions": FRACTIONS, "radiationMode": "photons"} | (pln or {})
    return load_case(save(path / "case.mat", {"cst": table, "pln": pln, "dij": dij}))


@pytest.mark.parametrize("target", [(DEVIATION,), (LEAST,)])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("ring", "note"),
    [
        ({"kind": "IGNORED", "goals": [DEVIATION, IMPOSSIBLE]}, "its type is IGNORED"),
        ({"kind": "oar", "goals": [IMPOSSIBLE]}, "its type is not OAR"),
        ({"kind": "TARGET", "voxels": [], "goals": [DEVIATION, IMPOSSIBLE]}, "it is empty"),
        ({"goals": [DEVIATION | {"penalty": 0.0}]}, "SquaredDeviation(50) has the penalty 0"),
        ({"goals": [goal(LEAST["className"], 0.0, np.inf)]}, "MinMaxDose(0, inf) holds for every"),
    ],
)
def test_a_goal_that_does_not_count_still_takes_voxels(tmp_path, target, route, ring, note):
    case = loaded(tmp_path, target=target, **ring)
    with warnings.catch_warnings(record=True, action="always") as notes:
        problem = problem_for(case, ROUTES[route](case))
    told = [draft_protocol(case.structures, "", case)] if route == "draft" else notes
    assert f"Ring: {note}" in " ".join(str(getattr(each, "message", each)) for each in told)
    assert not [own for own in problem.goals if own.structure == "Ring" and not own.is_void]
    left = np.setdiff1d(VOXELS["Near"], ring.get("voxels", RING))
    assert np.array_equal(problem.voxels("Near"), left)


@pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
def test_a_structure_that_the_dose_grid_loses_is_passed_over(tmp_path):
    case = loaded(tmp_path, voxels=[1], goals=[IMPOSSIBLE])
    variables = scipy.io.loadmat(tmp_path / "case.mat", variable_names=["cst", "pln"])
    rows = np.arange(np.prod(SHAPE)).reshape(SHAPE, order="F")[::2].ravel("F")
    dij = {"ctGrid": grid(*SHAPE, 5), "doseGrid": grid(*SHAPE, 5) | {"y": 10.0 * np.arange(5)}}
    dij["physicalDose"] = cell(case.dose[rows].tocsc())
    case = load_case(
        save(tmp_path / "b.mat", {k: variables[k] for k in ("cst", "pln")} | {"dij": dij})
    )
    assert len(compute_front(case, Protocol(grid="dose"), tolerance=1))


@pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
@pytest.mark.parametrize(("model", "factor"), [("none", 1.0), ("constRBE", 1.1)])
def test_matrads_goals_are_in_the_quantity_that_pln_optimises(tmp_path, model, factor):
    case = loaded(tmp_path, target=[DEVIATION, LEAST], pln={"bioModel": model}, RBE=1.1)
    for route in ("exact", "draft"):
        plan = optimize(case, ROUTES[route](case))
        physical = FRACTIONS * dose_matrix()[VOXELS["PTV"]] @ plan.w
        assert factor * physical.mean() == pytest.approx(50, abs=0.5)
