"""From a case and a protocol to a program: what is refused, what is told, and matRad's reports."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from matrad_invrob import (
    Case,
    Grid,
    InfeasibleError,
    InputError,
    InvRobWarning,
    Protocol,
    Scenario,
    Structure,
    compute_front,
    load_case,
)
from matrad_invrob.patient.case import ErrorSizes
from matrad_invrob.planning.problem import Problem
from tests.support import workspaces
from tests.support.oracle import BOUNDS, OBJECTIVES, Oracle, protocol, random_case, settings


def with_structure(case, name, voxels, **more):
    structure = Structure(name, np.array(voxels, dtype=int), **more)
    return replace(case, structures=(*case.structures, structure))


def darkened(matrix, voxels):
    dense = matrix.toarray()
    dense[voxels] = 0
    return sparse.csr_array(dense)


def test_report_404_opposite_bounds_on_a_shared_voxel_are_both_named():
    case = random_case(0)
    case = with_structure(case, "Organ", [0, case.structures[0].voxels[0]])
    bounds = [{"structure": "Target", "min": 60}, {"structure": "Organ", "max": 50}]
    with pytest.raises(InfeasibleError) as error:
        compute_front(case, protocol([OBJECTIVES[1]], bounds))
    for words in ["Target min >= 60 Gy, 1 of", "Organ max <= 50 Gy, 1 of", "same 1 voxel of"]:
        assert words in str(error.value)
    assert float(re.search(r"mends it is (\S+) Gy", str(error.value))[1]) == pytest.approx(5, 0.01)


def test_report_405_a_thin_target_on_a_coarse_grid():
    case = random_case(0, coarse=True)
    data = settings(constraints=[{"structure": "Target", "min": 40, "max": 70}])
    oracle = Oracle(case, data)
    oracle.assert_valid(compute_front(case, Protocol(**data)))
    with pytest.warns(InvRobWarning, match="On the CT grid") as notes:
        front = compute_front(case, Protocol(**data, grid="dose"))
    miss = 40 - (oracle.nominal[oracle.voxels["Target"]] @ front.w).min()
    assert miss > 1
    assert f"Target min >= 40 Gy by up to {miss:.2f} Gy" in str(notes[-1].message)


def test_report_520_a_nan_bound_is_refused_and_an_infinite_one_accepted():
    with pytest.raises(InputError, match=r"(?i)nan"):
        protocol(constraints=[{"structure": "Body", "max": np.nan}])
    open_ended = protocol(constraints=[*BOUNDS, {"structure": "Left", "max": np.inf}])
    fronts = [compute_front(random_case(0), each) for each in (open_ended, protocol())]
    np.testing.assert_allclose(fronts[0].objectives, fronts[1].objectives, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
@pytest.mark.parametrize("relative", [0.05, 0.3])
@pytest.mark.parametrize("method", ["exact", "levels", "sdp"])
def test_report_520_no_objectives_give_the_most_robust_plan(relative, method):
    case, data = random_case(0), settings(0, uncertainty={"relative": relative})
    front, oracle = compute_front(case, Protocol(**data), method=method), Oracle(case, data)
    plan = front.pick()
    assert (front.objectives.shape, plan.objectives.shape) == ((0, 1), (0,))
    assert plan.r == pytest.approx(oracle.top(), abs=2e-3)
    assert oracle.miss(plan.w, plan.r) <= 1e-6


def test_report_189_an_empty_or_lost_structure_matters_only_if_a_goal_uses_it():
    case = with_structure(with_structure(random_case(0, coarse=True), "Void", []), "Speck", [11])
    assert Problem.of(case, protocol(grid="dose")).program.size == 12
    for name, grid, message in [("Void", "ct", "is empty"), ("Speck", "dose", "no voxel on the")]:
        goals = protocol(constraints=[*BOUNDS, {"structure": name, "max": 9}], grid=grid)
        with pytest.raises(InputError, match=f'constraint 3: "{name}" .*{message}'):
            Problem.of(case, goals)


def test_reports_443_328_one_beamlet_one_voxel_and_two_gray_a_fraction():
    point = Grid(*np.zeros((3, 1)))
    case = Case(sparse.csr_array([[0.5]]), point, point, (Structure("T", np.zeros(1, int)),), 30)
    goals = protocol([{"structure": "T", "minimize": "mean"}], [{"structure": "T", "min": 60}], {})
    front = compute_front(case, goals)
    assert front.w.shape[0] == front.objectives.shape[0] == 1
    assert case.dose @ front.pick().w == pytest.approx([2.0], abs=1e-4)


def test_report_905_target_voxels_pruned_from_a_scenario_name_it():
    case = random_case(0, shifts=(0.2,))
    pruned = Scenario(
        "scenario 3 (shift 2, 0, 0 mm)", darkened(case.dose, case.structures[0].voxels[:2])
    )
    case = replace(case, scenarios=(*case.scenarios, pruned))
    with pytest.raises(InputError, match=r"in scenario 3 \(shift 2, 0, 0 mm\): 2 in Target"):
        Problem.of(case, protocol(uncertainty={"scenarios": "each"}))


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
def test_report_735_goals_in_cst_give_the_front_of_the_same_protocol(tmp_path):
    variables = workspaces.workspace()
    variables["dij"]["physicalDose"] = workspaces.cell(
        sparse.csc_array(1 + workspaces.dose().toarray())
    )
    limits = workspaces.goal("DoseConstraints.matRad_MinMaxDose", 40.0, 70.0, "voxelwise")
    mean = workspaces.goal("DoseObjectives.matRad_MeanDose", 0.0, penalty=1.0)
    variables["cst"] = workspaces.cst(
        ("PTV", [1, 3, 19], 1, workspaces.cell(limits)),
        ("Body", range(1, 193), 2, workspaces.cell(mean)),
    )
    case = load_case(workspaces.save(tmp_path / "case.mat", variables))
    aims = [{"structure": "Body", "minimize": "mean"}]
    bounds = [{"structure": "PTV", "min": 40, "max": 70}]
    typed = protocol(aims, bounds, {"relative": 0.02}, overlap="priority")
    stored = compute_front(case)
    np.testing.assert_allclose(stored.objectives, compute_front(case, typed).objectives, rtol=1e-6)


def test_unreachable_voxels_are_counted_by_structure_or_dropped():
    case = random_case(0)
    dark = case.structures[0].voxels[:3]
    case = replace(with_structure(case, "Boost", dark[1:]), dose=darkened(case.dose, dark))
    with pytest.raises(InfeasibleError, match="3 in Target, 2 in Boost"):
        Problem.of(case, protocol(constraints=[*BOUNDS, {"structure": "Boost", "min": 45}]))
    with pytest.warns(InvRobWarning, match="3 in Target"):
        front = compute_front(case, protocol(unreachable="ignore"))
    assert (10 * case.dose @ front.w)[case.structures[0].voxels[3:]].min() >= 40 - 1e-6


def test_regions_and_priorities():
    case = random_case(0)
    target, left, *_, body = (set(s.voxels) for s in case.structures)
    ranked = [replace(s, priority=rank) for rank, s in enumerate(case.structures)]
    case = replace(case, structures=tuple(ranked))
    regions = {"Both": {"of": ["Target", "Left"]}, "Rest": {"of": ["Body"], "without": ["Both"]}}
    assert set(Problem.of(case, protocol(regions=regions)).voxels("Rest")) == body - target - left
    assert set(Problem.of(case, protocol()).voxels("Body")) == body
    aims = [{"structure": "Both", "minimize": "mean"}]
    by_priority = Problem.of(case, protocol(aims, regions=regions, overlap="priority"))
    assert set(by_priority.voxels("Body")) == body - target - left


def test_all_zero_columns_keep_their_place_and_weight_limits_hold():
    case = random_case(0)
    dose = sparse.csr_array(np.insert(case.dose.toarray(), [0, 5], 0.0, axis=1))
    limits = {"min_weight": np.r_[0, np.full(13, 0.05)], "max_weight": np.linspace(1.5, 3, 14)}
    case = replace(case, dose=dose, **limits)
    data = settings(beamlets={"max_weight": 2.0})
    front = compute_front(case, Protocol(**data))
    Oracle(case, data).assert_valid(front)
    assert np.all(case.min_weight <= front.w.T)
    assert np.all(case.max_weight >= front.w.T)
    assert not front.w[0].any()


def test_constant_rbe_counts_and_a_model_without_its_matrices_is_refused():
    case = random_case(0, rbe=1.1)
    Oracle(case, settings()).assert_valid(compute_front(case, protocol()))
    case = replace(case, nonlinear_model="LEM")
    with pytest.raises(InputError, match='"LEM" needs dij'):
        Problem.of(case, protocol())
    front = compute_front(case, protocol(quantity="physical"))
    Oracle(replace(case, rbe=1.0), settings()).assert_valid(front)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": BOUNDS[:1]}, "Target mean can grow without end"),
        ({"uncertainty": {"scenarios": "each"}}, "only the nominal one"),
        ({"uncertainty": {"lower": "lo", "upper": "high"}}, 'no sparse matrix "lo".*"low"'),
        ({"uncertainty": {"lower": "high", "upper": "high"}}, "lie above the nominal"),
    ],
)
def test_protocols_that_do_not_fit_the_case(changes, message):
    dose = random_case(0).dose
    with pytest.raises(InputError, match=message):
        compute_front(
            random_case(0, matrices={"low": dose / 2, "high": dose * 2}), protocol(**changes)
        )


def test_levels_in_physical_units():
    case = random_case(0, shifts=(0.1,), error_sizes=ErrorSizes(3.0, 3.5, 1.0))
    words = Problem.of(
        case, protocol(uncertainty={"scenarios": "each", "relative": 0.02})
    ).model.describe
    assert words(0.5) == (
        "covers a setup error of up to 1.5 mm in a scenario's direction or a 1.75 % + 0.5 mm range "
        "error, with a 1 % dose error"
    )
    assert Problem.of(case, protocol(uncertainty={"relative": 0.02})).model.describe(0.8) == (
        "covers a 1.6 % dose error"
    )
