"""``evaluate`` against a dose that is known in closed form."""

import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from scipy.stats import binomtest

from matrad_invrob import (
    InputError,
    InvRobWarning,
    Protocol,
    compute_front,
    evaluate,
    load_case,
    load_evaluation,
    optimize,
)
from matrad_invrob.cli import main
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.study.evaluation.kinds import Listed
from matrad_invrob.study.evaluation.measured import Search
from tests.support.octave import AWKWARD, STAND_IN, quoted, run_octave
from tests.support.small_case import FRACTIONS, SHAPE, VOXELS, protocol_text
from tests.support.spots import TABLE, Formula, W, save_spots, true_dose, variables
from tests.support.workspaces import cell, goal, save

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
PLANNED = [(row[1:4], 100 * row[5], row[4]) for row in TABLE]
PTV = VOXELS["PTV"]


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    return save_spots(tmp_path_factory.mktemp("spots") / "spots.mat")


def planned(workspace, uncertainty, robustness):
    protocol = parse_protocol(protocol_text(2, uncertainty), "p.toml")
    return compute_front(load_case(workspace), protocol, tolerance=0.3).pick(robustness=robustness)


@pytest.fixture(scope="module")
def plan(workspace):
    return planned(workspace, 'scenarios = "each"', 0.6)


def run(plan=W, errors="planned", **options):
    return evaluate(plan, errors, **{"session": Formula()} | options)


def test_figures_extremes_and_bands_are_those_of_the_true_doses(plan):
    found = run(plan, goals=["Near V30<=40%", "PTV D95>=46"], scale=2)
    doses = np.array([true_dose(plan.w, 2 * s, 2 * p, 2 * mm) for s, p, mm in PLANNED])
    expected = [
        doses[:, PTV].min(axis=1),
        doses.max(axis=1),
        100 * (doses[:, VOXELS["Near"]] >= 30).mean(axis=1),
        np.percentile(doses[:, PTV], 5, axis=1),
        doses[:, PTV].mean(axis=1),
        doses[:, VOXELS["Near"]].mean(axis=1),
    ]
    assert np.array([goal.figures for goal in found.goals]) == pytest.approx(np.array(expected))
    worst = [end(own) for end, own in zip([min, max, max, min, min, max], expected, strict=True)]
    assert [goal.worst for goal in found.goals] == pytest.approx(worst)
    met = np.array([expected[0] >= 45, expected[1] <= 60, expected[2] <= 40, expected[3] >= 46])
    assert [goal.pass_rate.passed for goal in found.goals[:4]] == met.sum(axis=1).tolist()
    assert 0 < met[0].sum() < 4 and found.goals[4].pass_rate is None
    assert (found.pass_rate.passed, found.pass_rate.interval) == (met.all(axis=0).sum(), None)
    assert found.dose_min.shape == SHAPE
    assert found.dose_min.ravel("F") == pytest.approx(doses.min(axis=0))
    assert found.dose_max.ravel("F") == pytest.approx(doses.max(axis=0))
    curves = 100 * (doses[:, PTV, None] >= found.dvh_dose).mean(axis=1)
    band = np.array([curves[0], curves.min(axis=0), curves.max(axis=0)])
    # A level lies on the highest nominal dose, where rounding decides.
    assert np.delete(found.dvh["PTV"] - band, 500, axis=1) == pytest.approx(0)
    assert found.dvh_dose[-1] > doses.max() and found.r == plan.r


def test_each_goal_is_judged_on_the_voxelwise_extreme_that_it_guards_against(workspace, tmp_path):
    text = """
        constraint = [
            { structure = "PTV", min_mean = 50, delta = 0.25 },
            { structure = "Near", max_mean = 20 },
        ]
        objective = [{ structure = "PTV", minimize = "rms_deviation", threshold = 52 }]
        [uncertainty]
        shift_mm = 3
        relative = 0.02
        relative_by_structure = { Near = 0.1 }
    """
    goals, out = ["PTV D95>=46", "Near V30<=40%"], tmp_path / "out.mat"
    run(W, workspace=workspace, protocol=parse_protocol(text, "p"), goals=goals, out=out)
    found, nominal = load_evaluation(out), true_dose(W)
    doses = np.array([true_dose(W, sign * 3 * axis) for axis in np.eye(3) for sign in (1, -1)])
    least = np.minimum(nominal, 0.98 * doses.min(axis=0))[PTV]
    most = np.maximum(nominal, 1.02 * doses.max(axis=0))[PTV]
    near = np.maximum(nominal, 1.1 * doses.max(axis=0))[VOXELS["Near"]]
    deviation = np.sqrt(np.mean(np.maximum(52 - least, most - 52) ** 2))
    expected = [least.mean(), near.mean(), np.percentile(least, 5), 100 * np.mean(near >= 30)]
    assert [goal.voxelwise for goal in found.goals] == pytest.approx([*expected, deviation])
    assert found.goals[1].voxelwise > found.goals[1].worst + 0.1
    assert found.goals[0].voxelwise_miss == pytest.approx(50.25 - least.mean())
    heads, rows = found.table()
    assert rows[1][heads.index("Voxel-wise")] == f"{near.mean():.2f} Gy"
    assert f"by {near.mean() - 20:.2f} Gy" in found.summary()[2]


def test_no_error_costs_one_dose_and_names_the_highest(workspace):
    formula, dose = Formula(), true_dose(W)
    found = run(W, "none", workspace=workspace, goals="Near max<=1", r=0.5, session=formula)
    assert len(formula.requests) == 1 and found.scenarios == ("no error",) and found.r is None
    assert found.table()[0] == ["Goal", "No error", "Missed by"]
    _, highest, verdict = found.summary()
    assert f"{dose.max():.1f} Gy, at x = 15, y = 15, z = 10 mm" in highest
    assert f"by {dose[VOXELS['Near']].max() - 1:.2f} Gy" in verdict


@pytest.mark.parametrize(
    ("ct_mm", "width", "dij_mm", "expected"),
    [(1, 5.0, 5, 2.5), (1, 10.0, 5, 3), (1, "field", 5, 3), (1, 10.0, 2, 2), (5, 5.0, 10, 5)],
)
def test_the_fine_grid_resolves_the_beamlets_over_the_ct(tmp_path, ct_mm, width, dij_mm, expected):
    class Recording:
        def _cube(self, files, request, quantity):
            grids.append(request["doseGrid"])
            return np.ones(len(axis) ** 3)

    case, grids, axis = variables(bixelWidth=width), [], np.arange(0.0, 61, ct_mm)
    case["ct"] = dict.fromkeys("xyz", axis)
    case["dij"] = {"doseGrid": dict.fromkeys("xyz", np.arange(10.0, 41, dij_mm))}
    options = {"workspace": save(tmp_path / "case.mat", case), "session": Recording()}
    options["out"] = tmp_path / "out.mat"
    fine, old = run(W, "none", **options), run(W, "none", dose_grid="dij", **options)
    assert grids[0]["z"] == pytest.approx(np.arange(0, 61, expected))
    assert grids[1]["x"].tolist() == list(range(10, 41, dij_mm))
    assert f"a fine grid of {expected} mm" in fine.summary()[0]
    assert f"own dose grid of {dij_mm} mm" in old.summary()[0]
    opened = load_evaluation(options["out"])
    assert (opened.dose_grid, opened.dose_grid_mm) == ("dij", (dij_mm,) * 3)


def test_the_usual_sets_have_their_sizes(workspace):
    def errors(kind, **sizes):
        return run(W, kind, workspace=workspace, **sizes).errors[1:, :5]

    both = errors("diagonals, Axes", shift_mm=3, range_percent=2, range_mm=1, scale=2)
    assert len(np.unique(both, axis=0)) == 28
    assert np.linalg.norm(both[:, :3], axis=1) == pytest.approx(6)
    assert set(map(tuple, both[:, 3:])) == {(4, 2), (-4, -2)}
    assert errors("axes", shift_mm=[1, 0, 3])[:, :3].tolist() == [
        *([1, 0, 0], [-1, 0, 0], [0, 0, 3], [0, 0, -3])
    ]
    assert errors("axes", range_percent=3)[:, 3].tolist() == [3, -3]


def test_a_sample_is_seeded_and_has_an_exact_interval(workspace):
    least = np.floor(true_dose(W)[PTV].min()) - 2
    options = {"workspace": workspace, "shift_mm": [1, 2, 3], "goals": f"PTV min>={least}"}
    found = run(W, "random", samples=150, seed=4, range_mm=0.5, **options)
    drawn = found.errors[1:, :5]
    assert drawn.std(axis=0) == pytest.approx([1, 2, 3, 0, 0.5], rel=0.2)
    again = run(W, "random", samples=3, seed=4, range_mm=0.5, **options)
    assert again.errors.tolist() == found.errors[:4].tolist()
    passed = sum(true_dose(W, e[:3], 0, e[4])[PTV].min() >= least for e in drawn)
    assert 0 < passed < 150 and (found.pass_rate.passed, found.pass_rate.count) == (passed, 150)
    assert found.pass_rate.interval == pytest.approx(binomtest(passed, 150).proportion_ci())


def test_memory_does_not_grow_with_the_scenarios(tmp_path):
    class Flat:
        def _cube(self, *_):
            return np.ones(40**3)

    large = variables()
    large["ct"] = {axis: np.arange(40.0) for axis in "xyz"}
    path, peaks = save(tmp_path / "large.mat", large), []
    for samples in (2, 2, 40):
        tracemalloc.start()
        run(W, "random", workspace=path, shift_mm=1, samples=samples, session=Flat())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 8 * 40**3


def test_a_planned_shift_and_dose_error_come_together(tmp_path):
    path = save_spots(tmp_path / "photons.mat", scenarios=False)
    text = protocol_text(2, "shift_mm = [2, 4, 0]\nrelative = 0.04")
    found = run(W, workspace=path, protocol=parse_protocol(text, "p"), scale=0.5)
    shifts = [(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 2, 0), (0, -2, 0)]
    doses = np.array([true_dose(W, shift) for shift in shifts])
    assert found.goals[0].figures[1:] == pytest.approx(0.98 * doses[1:, PTV].min(axis=1))
    assert found.goals[1].figures[1:] == pytest.approx(1.02 * doses[1:].max(axis=1))
    assert found.scenarios[3] == "shift 0, 2, 0 mm, dose off by 2 %"

    formula = Formula()
    alone = run(planned(path, "relative = 0.03", 0.5), measure_r=True, session=formula)
    assert len(formula.requests) == 1 and alone.measured_r >= alone.r
    with pytest.raises(InputError, match="no planned errors"):
        run(W, workspace=path)


def test_the_goals_of_cst_an_rbe_and_each_phases_own_contours(tmp_path):
    moving = variables()
    del moving["dij"]
    moving["cst"][0, 3] = cell(PTV[:, None] + 1.0, VOXELS["Near"][:, None] + 1.0)
    moving["cst"][0, 5] = cell(goal("DoseConstraints.matRad_MinMaxDose", 45.0, np.inf, 2.0))
    moving["ct"]["cubeHU"] = cell(np.zeros(SHAPE), np.zeros(SHAPE))
    table = np.array([[1.0, 0, 0, 0, 0, 0], [2, 0, 0, 0, 0, 0]])
    moving["pln"] |= {"multScen": {"scenForProb": table}, "bioModel": "constRBE"}
    path, dose = save(tmp_path / "moving.mat", moving), 1.1 * true_dose(W)
    found = run(W, workspace=path)
    assert (found.quantity, found.scenarios) == ("RBExDose", ("no error", "CT phase 2"))
    assert found.goals[0].figures == pytest.approx([dose[PTV].min(), dose[VOXELS["Near"]].min()])
    # The voxels of one contour never meet the dose of the other phase.
    assert found.goals[0].voxelwise == pytest.approx(found.goals[0].worst)
    with pytest.raises(InputError, match="over CT phases"):
        run(W, workspace=path, measure_r=True)


def test_only_the_phases_that_were_planned_for_are_planned_errors(tmp_path):
    moving = variables()
    del moving["dij"]
    moving["ct"]["cubeHU"] = cell(*[np.zeros(SHAPE)] * 3)
    moving["pln"]["multScen"] = {"scenForProb": np.c_[[1.0, 2, 3], np.zeros((3, 5))]}
    protocol = parse_protocol('[uncertainty]\nscenarios = "each"\nphases = [1, 3]', "p")
    found = run(W, workspace=save(tmp_path / "moving.mat", moving), protocol=protocol)
    assert found.scenarios == ("no error", "CT phase 3")


LEAST = round(true_dose(W)[PTV].min() - 0.5, 1)


def worst_miss(scale):
    doses = [true_dose(W, scale * s, scale * p, scale * mm) for s, p, mm in PLANNED]
    return max(LEAST - dose[PTV].min() for dose in doses)


@pytest.fixture
def measure(workspace):
    given = {"workspace": workspace, "goals": [f"PTV min>={LEAST}"], "measure_r": True, "r": 0.83}
    return lambda **options: run(W, **given | options)


@pytest.mark.parametrize("tolerance", [0.001, 0.5])
def test_the_measured_r_is_that_of_a_sweep(measure, tolerance):
    found = measure(dose_tolerance=tolerance)
    holding = itertools.takewhile(lambda s: worst_miss(s) <= tolerance, np.arange(21) / 20)
    assert 0 < found.measured_r < 0.8 and found.measured_r == pytest.approx(max(holding))
    words = " ".join(found.summary())
    assert f"Measured r = {found.measured_r:.2f}" in words and "own r is 0.83" in words
    assert f"PTV min >= {LEAST:g} Gy by {worst_miss(0.83):.2f} Gy" in words and "tighten" in words


def test_a_plan_that_misses_with_no_error_has_no_measured_r(measure):
    found = measure(goals=["PTV min>=99"])
    assert found.measured_r == -1 and "No measured r" in " ".join(found.summary())


def test_a_dip_below_the_plans_own_r_is_named(plan):
    found = run(plan, measure_r=True, dose_tolerance=0.1)
    dip, advice = found.summary()[-2:]
    assert found.measured_r < plan.r and "Smaller errors" in dip and "pick r" not in advice


def test_a_search_that_ends_low_has_seen_a_worse_miss_half_way(measure):
    class Dips(Formula):
        """Each error costs a little, and the last one much more at half of the plan's r."""

        def _cube(self, files, request, quantity):
            size = np.r_[request["shift"], 100 * request["relative"], request["absolute"]]
            loss = 2 * size.any() + 7 * np.allclose(size, np.hstack(PLANNED[-1]) * 0.415)
            none = {"shift": np.zeros(3), "relative": 0, "absolute": 0}
            if np.count_nonzero(request["w"]) == 1:
                return super()._cube(files, request, quantity)
            return super()._cube(files, request | none, quantity) - loss / FRACTIONS

    found = measure(session=Dips())
    worst = LEAST - true_dose(W)[PTV].min() + 9
    assert found.measured_r == 0 and f"by {worst:.2f} Gy" in found.summary()[-2]


def test_the_advice_covers_the_worst_miss_at_any_size_up_to_r(measure):
    found = measure(dose_tolerance=0.001)
    trials = np.array([[0, 0.83, 0.9], [1, 0.1, 0.6], [1, 0.4, 1.7], [0, 1.0, 2.5]])
    at_r, dip, advice = replace(found, _trials=trials).summary()[-3:]
    assert "by 0.90 Gy" in at_r and "by 1.70 Gy" in dip and "tighten" in advice


def measured_level(count, miss, tolerance):
    sizes = dict.fromkeys(range(count), 1.0)
    return Search(Listed(), sizes, lambda trials: map(miss, trials), tolerance, -0.5).level({})


@pytest.mark.parametrize("seed", range(40))
def test_the_search_for_r_finds_the_first_failure_with_few_calculations(seed):
    rng = np.random.default_rng(seed)
    limits, tried = rng.uniform(0, 1.3, 6) ** 0.5, []

    def miss(trial):
        tried.append(trial)
        return (trial[1] - limits[trial[0]]) * (1 + trial[0])

    found = measured_level(6, miss, 0.0)
    assert found == pytest.approx(min(1, np.floor(20 * limits.min()) / 20))
    assert len(set(tried)) == len(tried) <= 36


def test_the_search_for_r_sees_a_dip_half_way():
    assert measured_level(2, lambda t: float(t[0] == 1 and 0.4 < t[1] < 0.7), 0.5) == 0.4


@pytest.mark.parametrize("stop_after", [2, 7])
def test_a_stopped_run_keeps_its_scenarios_and_goes_on(measure, tmp_path, stop_after):
    out, at_once, rest = tmp_path / "out.mat", Formula(), Formula()
    whole = measure(session=at_once)
    with pytest.raises(KeyboardInterrupt):
        measure(out=out, session=Formula(stop_after))
    kept = load_evaluation(out)
    assert len(kept.scenarios) == min(stop_after, 4) and kept.is_complete == (stop_after > 4)
    assert kept.r == 0.83
    measure(out=out, session=rest)
    assert len(rest.requests) == len(at_once.requests) - stop_after
    found = load_evaluation(out)
    assert (found.table(), found.summary()) == (whole.table(), whole.summary())
    assert found.dose_min.tolist() == whole.dose_min.tolist()
    assert found.dvh["Near"].tolist() == whole.dvh["Near"].tolist()
    assert found.structures[0].voxels.tolist() == PTV.tolist()

    anew = Formula()
    measure(scale=0.5, measure_r=False, out=out, session=anew)
    assert len(anew.requests) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "axis"}, 'Did you mean "axes"'),
        ({"errors": "random,axes", "shift_mm": 1}, "go together"),
        ({"errors": "axes"}, "need a shift or a range error"),
        ({"shift_mm": 3}, "sizes of their own"),
        ({"errors": "none", "shift_mm": 3}, "have no sizes"),
        ({"errors": "none", "measure_r": True}, "share of the planned"),
        ({"dose_grid": "coarse"}, 'must be "fine" or "dij"'),
        ({"errors": "axes", "shift_mm": [1, 2]}, "expected 1 or 3"),
        ({"errors": "axes", "range_percent": 100}, "leaves no depth"),
        ({"errors": "axes", "shift_mm": 1, "measure_r": True}, "share of the planned"),
        ({"errors": "random", "shift_mm": 1, "samples": 0}, "samples must number"),
        ({"scale": 0}, "the scale: expected more than 0"),
        ({"goals": ["PTW min>=4"]}, 'Did you mean "PTV'),
        ({"measure_r": True}, "there are none"),
        ({"plan": W[1:]}, "48 weights, but stf has 49"),
        ({"plan": -W}, "negative weight"),
        ({"workspace": None}, "Name the workspace"),
    ],
)
def test_a_mistake_is_named_before_any_dose_is_computed(workspace, options, message):
    with pytest.raises(InputError, match=message):
        run(**{"workspace": workspace, "session": Formula(stop_after=0)} | options)


def test_an_r_of_another_kind_is_not_set_beside_the_scenarios(workspace):
    plan = planned(workspace, "relative = 0.03", 0.5)
    with pytest.warns(InvRobWarning, match="no share of these scenarios"):
        assert run(plan).r is None


def test_the_command_survives_a_failure_of_matrad(octave, plan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_spots("case.mat", failsAt=[-3.0, 0, 0], unless=str(tmp_path / "mended"))
    plan.save("plan.mat")
    words = ["evaluate", "plan.mat", "--workspace", "case.mat", "--matrad-root", str(STAND_IN)]
    words += ["--workers", "1"]
    assert "is an input" in CliRunner().invoke(main, [*words, "--out", "case.mat"]).output
    failed = CliRunner().invoke(main, [*words, "--out", "out.mat"])
    assert "the dose engine failed" in failed.stderr and failed.exit_code == 2
    (tmp_path / "mended").touch()
    shown = CliRunner().invoke(main, [*words, "--out", "out.mat"])
    assert shown.exit_code == 0, shown.output
    assert "going on after 2" in shown.stderr and "scenario 4 of 4 (range +2 %" in shown.stderr
    doses = np.array([true_dose(plan.w, *error) for error in PLANNED])
    assert f"{doses[:, PTV].min():.2f} Gy" in shown.stdout
    saved = scipy.io.loadmat("out.mat")
    assert saved["formatVersion"] == 2 and saved["doseMin"].shape == SHAPE
    assert saved["doseMin"].ravel("F") == pytest.approx(doses.min(axis=0))


def test_the_plugin_computes_the_dose_in_its_own_matrad(octave, plan, workspace, tmp_path):
    (tmp_path / "p.toml").write_text(protocol_text(2, "").replace("'Near'", f"'''{AWKWARD}'''"))
    scipy.io.savemat(tmp_path / "plan.mat", {"w": plan.w[:, None], "r": 0.6})
    code = f"""
        load({quoted(workspace)}); cst{{2,2}} = {quoted(AWKWARD)}; resultGUI = load('plan.mat');
        pln.multScen = 'impScen'; pln.propOpt.invRob.protocol = 'p.toml';
        found = matRad_invRobEvaluate(ct,cst,stf,pln,resultGUI,'measureR',true,'out','kept.mat');
        assert(found.goalNames{{end}},[cst{{2,2}} ' mean']);
        pln.propOpt.invRob = struct('shift',[0 2 0]);
        other = matRad_invRobEvaluate(ct,cst,stf,pln,resultGUI.w,'goals','PTV min>=40','scale',2);
        pln.propOpt.invRob = struct('setup',2);
        drawn = matRad_invRobEvaluate(ct,cst,stf,pln,resultGUI.w,'samples',1,'doseGrid','dij');
        assert({{norm(drawn.errors(2,1:3)),drawn.doseGrid}},{{2,'dij'}},1e-9);
        save -v6 out.mat -struct other doseMax errors passRate
    """
    output = run_octave(octave, tmp_path, code)
    assert "[info] scenario 3 of 3 (shift -3, 0, 0 mm)" in output and "own r is 0.60" in output
    assert not list((tmp_path / "tmp").iterdir())
    found, other = load_evaluation(tmp_path / "kept.mat"), scipy.io.loadmat(tmp_path / "out.mat")
    doses = np.array([true_dose(plan.w, *error) for error in PLANNED[:3]])
    assert found.dose_min.ravel("F") == pytest.approx(doses.min(axis=0)) and found.measured_r > 0
    doses = np.array([true_dose(plan.w, (0, y, 0)) for y in (0, 4, -4)])
    assert other["doseMax"].ravel("F") == pytest.approx(doses.max(axis=0))
    assert other["passRate"] == (doses[:, PTV].min(axis=1) >= 40).mean()


def test_a_criterion_that_a_sheet_gave_up_has_its_figure_and_no_verdict(workspace):
    ranked = [
        {"structure": "PTV", "min": 45, "rank": 1},
        {"structure": "PTV", "max": 30, "rank": 2},
    ]
    plan = optimize(load_case(workspace), Protocol(constraints=ranked))
    kept, lost = run(plan, "none").goals
    assert kept.pass_rate is not None and lost.pass_rate is None and "given up" in lost.label
    assert lost.worst == pytest.approx(true_dose(plan.w, np.zeros(3), 0, 0)[PTV].max())
