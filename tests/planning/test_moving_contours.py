"""CT phases that each have contours of their own."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from matrad_invrob import (
    Protocol,
    assess,
    compute_front,
    load_case,
    load_front,
    load_plan,
    optimize,
)
from matrad_invrob.errors import InputError, InvRobWarning
from matrad_invrob.patient.case import Grid
from matrad_invrob.patient.pairing import pairing
from tests.support.small_case import FRACTIONS, SHAPE, VOXELS, dose_matrix
from tests.support.workspaces import cell, cst, grid, save

pytestmark = pytest.mark.filterwarnings("ignore:The (largest feasible|bounds hold)|Hot spot")

_X_STEP = SHAPE[0]
DOSES = [dose_matrix(0, shift) for shift in (0.0, 0.2, -0.1)]
# In the second phase the target has moved and grown. In the third it is where it was.
PTV = [VOXELS["PTV"], np.union1d(VOXELS["PTV"][3:], VOXELS["PTV"] + _X_STEP)[:-1], VOXELS["PTV"]]
PTV[1] = np.r_[PTV[1], PTV[1][:2] + 3]
PTV[1].sort()
NEAR = [VOXELS["Near"], VOXELS["Near"][2:] + _X_STEP, VOXELS["Near"][:-5]]
MEAN = {"structure": "Body", "minimize": "mean"}
BOUNDS = [{"structure": "PTV", "min": 45}, {"structure": "Body", "max": 80}]


def moving_case(path, doses=DOSES, ptv=PTV, **options):
    table = cst(("PTV", [], 1, []), ("Near", [], 2, []), ("Body", VOXELS["Body"] + 1, 3, []))
    table[0, 2] = "TARGET"
    for row, phases in enumerate([ptv, NEAR]):
        table[row, 3] = cell(*(voxels[:, None] + 1.0 for voxels in phases))
    dij = dict.fromkeys(("ctGrid", "doseGrid"), grid(*SHAPE, 5))
    dij["physicalDose"] = cell(*map(sparse.csc_array, doses), shape=(3, 1))
    pln = {"numOfFractions": FRACTIONS, "radiationMode": "photons"} | {"propOpt": options}
    return load_case(save(path, {"cst": table, "pln": pln, "dij": dij}))


@pytest.fixture
def case(tmp_path):
    return moving_case(tmp_path / "case.mat")


def protocol(objectives=(MEAN,), constraints=BOUNDS, scenarios="each", **more):
    errors = {"scenarios": scenarios}
    return Protocol(uncertainty=errors, objectives=objectives, constraints=constraints, **more)


def phase_doses(w, contours):
    return [FRACTIONS * dose[voxels] @ w for dose, voxels in zip(DOSES, contours, strict=True)]


@pytest.mark.parametrize("seed", range(5))
def test_a_pairing_weighs_all_voxels_alike(seed):
    rng, on = np.random.default_rng(seed), Grid(*map(np.arange, (7.0, 6.0, 5.0)))
    moved, nominal = (np.sort(rng.choice(on.size, n, False)) for n in rng.integers(1, 90, 2))
    shares = pairing(moved, nominal, on).toarray()
    assert shares.min() >= 0 and shares.sum() == pytest.approx(len(moved))
    np.testing.assert_allclose(shares[moved].sum(axis=1), 1)
    np.testing.assert_allclose(shares[:, nominal].sum(axis=0), len(moved) / len(nominal))
    inner = nominal[nominal < on.size - 42]
    assert np.array_equal(pairing(inner + 42, inner, on)[inner + 42].indices, inner)


@pytest.mark.parametrize(
    ("scenarios", "more"),
    [("each", {}), ("each", {"grid": "dose", "overlap": "priority"}), ("hull", {})],
)
def test_at_both_ends_the_front_is_that_of_highs(case, scenarios, more):
    bounds = [{"structure": "PTV", "min": 45, "max": 80}, {"structure": "Near", "max_mean": 25}]
    wanted = protocol([MEAN], bounds, scenarios, beamlets={"max_weight": 5}, **more)
    front = compute_front(case, wanted, tolerance=0.3)
    with pytest.raises(InputError, match="contours that move"):
        compute_front(case, wanted, method="sdp")
    cost = FRACTIONS * DOSES[0].mean(axis=0)
    near = NEAR
    if more:
        near = [np.setdiff1d(*pair) for pair in zip(NEAR, PTV, strict=True)]
        cost = FRACTIONS * np.delete(DOSES[0], np.r_[PTV[0], NEAR[0]], axis=0).mean(axis=0)
    low = high = DOSES
    if scenarios == "hull":  # the first and the third phase share the target's contour
        low, high = ([f(DOSES[0], DOSES[2]), DOSES[1], DOSES[2]] for f in (np.minimum, np.maximum))
    for level, phases in (0, [0]), (1, [0, 1, 2]):
        rows, limits = [], []
        for k in phases:
            least, most = (low[k], high[k]) if level else (DOSES[0], DOSES[0])
            rows += [-least[PTV[k]], most[PTV[k]], DOSES[k][near[k]].mean(axis=0)[None]]
            limits += [-45] * len(PTV[k]) + [80] * len(PTV[k]) + [25]
        rows = FRACTIONS * np.vstack(rows)
        best = linprog(cost, rows, limits, bounds=(0, 5)).fun
        for w in front.w.T[front.r >= level]:
            assert (rows @ w - limits).max() < 1e-6
        assert front.objectives[0, front.r >= level].min() == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "figure"),
    [
        ({"max_mean": 1}, np.mean),
        ({"max": 1}, np.max),
        ({"max_overdose": {"threshold": 9, "dose": 1}}, lambda d: np.maximum(d - 9, 0).mean()),
        ({"max_rms_overdose": {"threshold": 0, "dose": 1}}, lambda d: np.sqrt(np.mean(d**2))),
    ],
)
def test_each_figure_is_the_worst_of_the_phases_own(case, keys, figure):
    w = np.random.default_rng(0).random(25) * (np.arange(25) > 14)
    for name, contours in ("PTV", PTV), ("Near", NEAR):
        wanted = protocol([], [{"structure": name, **keys}])
        found = assess(case, wanted, w * 1e-3).goals[0]
        assert found.holds_up_to == 1
        own = [figure(dose) for dose in phase_doses(w * 1e-3, contours)]
        assert (found.nominal, found.worst) == pytest.approx((own[0], max(own)))


@pytest.mark.parametrize("mark", ["OWC", "COWC", "STOCH"])
def test_marked_goals_count_on_the_contours_of_each_phase(case, mark):
    goals = [
        {"structure": "PTV", "minimize": "rms_deviation", "threshold": 50, "penalty": 9},
        {"structure": "Near", "minimize": "rms_overdose", "threshold": 5},
    ]
    case = replace(case, probabilities=np.array([0.5, 0.3, 0.2]))
    plan = optimize(case, protocol([goal | {"robustness": mark} for goal in goals], []))
    target = [9 * np.mean((dose - 50) ** 2) for dose in phase_doses(plan.w, PTV)]
    organ = [np.mean(np.maximum(dose - 5, 0) ** 2) for dose in phase_doses(plan.w, NEAR)]
    both = np.add(target, organ)
    value = {"OWC": max(target) + max(organ), "COWC": max(both), "STOCH": both @ [0.5, 0.3, 0.2]}
    assert plan.value == pytest.approx(value[mark] / FRACTIONS**2)
    assert plan.lower_bound == pytest.approx(plan.value, rel=2e-3)


def test_dose_volume_goals_hold_as_written_on_each_contour(case, tmp_path):
    bounds = [
        {"structure": "PTV", "dose_volume": ["D80 >= 45", "V40 >= 0.5cc"]},
        {"structure": "Near", "dose_volume": "V30 <= 40%"},
        BOUNDS[1],
    ]
    compute_front(case, protocol(constraints=bounds), tolerance=0.3).save(tmp_path / "front.mat")
    picked = load_front(tmp_path / "front.mat").pick(robustness=1)
    for plan in picked, optimize(case, protocol(constraints=bounds), robustness=1):
        target, organ = phase_doses(plan.w, PTV), phase_doses(plan.w, NEAR)
        assert min(np.percentile(dose, 20) for dose in target) >= 45
        assert min(0.125 * np.sum(dose >= 40) for dose in target) >= 0.5
        assert max(np.mean(dose >= 30) for dose in organ) <= 0.4
        assert target[1].min() < 45
    (moved,) = (goal for goal in picked.goals() if goal.label.endswith("cc in CT phase 2"))
    assert moved.figures[1] <= 0.125 * np.sum(phase_doses(picked.w, PTV)[1] >= 40)


def test_dvh_bands_follow_the_contours(case):
    plan = compute_front(case, protocol(), tolerance=0.5).pick(robustness=1)
    levels = np.linspace(0, 80, 41)
    curves = [100 * (d[:, None] >= levels).mean(axis=0) for d in phase_doses(plan.w, PTV)]
    _, least, most = plan.dvh("PTV", levels)
    assert np.all(least <= np.min(curves, axis=0) + 1e-9) and least[levels < 45].min() == 100
    assert np.all(most >= np.max(curves, axis=0) - 1e-9)


def test_voxels_need_dose_only_where_the_target_is(tmp_path):
    doses = [DOSES[0], DOSES[1].copy(), DOSES[2]]
    doses[1][np.setdiff1d(PTV[0], PTV[1])] = 0
    assert (
        compute_front(moving_case(tmp_path / "a.mat", doses), protocol(), tolerance=1).r.max() == 1
    )
    doses[1][np.setdiff1d(PTV[1], PTV[0])[0]] = 0
    with pytest.raises(InputError, match=r"CT phase 2\): 1 in PTV"):
        compute_front(moving_case(tmp_path / "a.mat", doses), protocol())


def test_a_file_that_judged_all_phases_on_one_contour_opens_with_its_true_r(case, tmp_path):
    still = replace(case, structures=tuple(replace(s, moved={}) for s in case.structures))
    front = compute_front(still, protocol(), tolerance=0.3)
    front.save(tmp_path / "front.mat")
    front.pick(robustness=1).save(tmp_path / "plan.mat")
    with pytest.warns(InvRobWarning, match="the file says 1"):
        plan, opened = load_plan(tmp_path / "plan.mat"), load_front(tmp_path / "front.mat")
    assert phase_doses(plan.w, PTV)[1].min() < 44
    assert plan.r == assess(case, protocol(), plan.w).r < 0.5
    assert np.array_equal(opened.w, front.w) and opened.r.max() < 0.5 and opened.gap == np.inf
    assert opened.pick().r <= opened.r.max()
    with warnings.catch_warnings(action="ignore"):
        refined = compute_front(case, protocol(), tolerance=0.3, resume=tmp_path / "front.mat")
    assert refined.r.max() == 1 and refined.gap <= 0.3


def test_a_new_file_belongs_to_its_moved_contours(case, tmp_path):
    compute_front(case, protocol(), tolerance=1).save(tmp_path / "front.mat")
    with warnings.catch_warnings(action="error"):
        assert load_front(tmp_path / "front.mat").r.max() == 1
    with pytest.raises(InputError, match="checksum differs"):
        load_front(
            tmp_path / "front.mat",
            moving_case(tmp_path / "b.mat", ptv=[PTV[0], PTV[1][1:], PTV[2]]),
        )


@pytest.mark.parametrize(
    ("stated", "phases"), [("all", [0, 1, 2]), ([1.0, 3.0], [0, 2]), (2.0, [1]), (1.0, [0])]
)
def test_unmarked_objectives_are_summed_over_the_phases_of_scen4d(tmp_path, stated, phases):
    case = moving_case(tmp_path / "case.mat", scen4D=stated)
    wishes = [{"structure": "Near", "minimize": "mean"}]
    with warnings.catch_warnings(record=True, action="always") as notes:
        plan = optimize(case, Protocol(objectives=wishes, constraints=BOUNDS))
    assert any("scen4D" in str(note.message) for note in notes) == (phases != [0])
    cost = sum(DOSES[k][NEAR[k]].mean(axis=0) for k in phases)
    rows = FRACTIONS * np.r_[-DOSES[0][PTV[0]], DOSES[0][VOXELS["Body"]]]
    best = linprog(cost, rows, [-45] * len(PTV[0]) + [80] * len(VOXELS["Body"])).fun
    assert plan.value == pytest.approx(cost @ plan.w) == pytest.approx(best, rel=1e-3)
    plan.save(tmp_path / "plan.mat")
    assert load_plan(tmp_path / "plan.mat").value == pytest.approx(plan.value)


def test_marked_goals_count_on_the_phases_of_scen4d_alone(tmp_path):
    case = moving_case(tmp_path / "case.mat", scen4D=[1.0, 3.0])
    plan = optimize(case, Protocol(objectives=[MEAN], constraints=BOUNDS), robustness=1)
    least = [dose.min() for dose in phase_doses(plan.w, PTV)]
    assert min(least[0], least[2]) >= 45 - 1e-6 > least[1] + 1
    assert "over 2 CT phases" in plan.robustness
    with pytest.raises(InputError, match="dij has no CT phase 4"):
        compute_front(case, protocol()._changed(uncertainty={"scenarios": "each", "phases": 4}))
    with pytest.warns(InvRobWarning, match=r"scen4D should be .*\(1, 2, 3\)"):
        moving_case(tmp_path / "case.mat", scen4D=[1.0, 7.0])
