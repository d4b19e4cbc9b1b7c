"""tests/data/format2 was written by release 2c67c45. Never write it again.

figures.json has what that release said of each file, in the shape of ``figures_of``.
"""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from scipy import sparse

from matrad_invrob import (
    assess,
    compute_front,
    load_case,
    load_evaluation,
    load_front,
    load_plan,
    load_protocol,
)
from matrad_invrob.cli import main
from tests.support import DATA
from tests.support.figures import figures_of
from tests.support.nested import differences

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
FIGURES = json.loads((DATA / "format2" / "figures.json").read_text("utf-8"))
# That release kept one side of these bounds, or a stricter one, so its figures are not held to.
NOT_CONVEX = ["min_eud_front", "eud_distance_front"]
ASSESSED = [name for name, own in FIGURES["protocols"].items() if "assessment" in own]
LOADERS = {"fronts": load_front, "plans": load_plan, "evaluations": load_evaluation}
EACH_FILE = [(kind, name) for kind in LOADERS for name in FIGURES[kind]]
TOLERANCE = 1e-6
# That release showed a stand-in's figure here. test_as_written.py checks the goal's own.
FIGURES["plans"]["local_optimum_plan"]["objectives"][1] = 3.669440


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shutil.copytree(DATA / "format2", tmp_path_factory.mktemp("format2") / "moved")


def kept_bounds(plan):
    goals = plan.goals()
    return bool(goals) and all(goal.met == (True, True) for goal in goals)


@pytest.mark.parametrize(("kind", "name"), EACH_FILE)
def test_a_file_opens_with_the_figures_of_its_release(folder, kind, name):
    opened = LOADERS[kind](folder / f"{name}.mat")
    stored = scipy.io.loadmat(folder / f"{name}.mat")["w"]
    np.testing.assert_allclose(opened.w.reshape(stored.shape), stored, rtol=1e-12)
    assert not differences(figures_of(opened), FIGURES[kind][name], TOLERANCE)


@pytest.mark.parametrize(("kind", "name"), EACH_FILE)
def test_a_file_that_is_saved_again_loses_nothing(folder, kind, name, tmp_path):
    LOADERS[kind](folder / f"{name}.mat").save(again := tmp_path / "again.mat")
    assert not differences(figures_of(LOADERS[kind](again)), FIGURES[kind][name], TOLERANCE)


def test_an_evaluation_has_its_cubes_and_bands(folder):
    path = folder / "evaluation.mat"
    opened, stored = load_evaluation(path), scipy.io.loadmat(path)
    ours = [opened.dose, opened.dose_min, opened.dose_max, *np.stack([*opened.dvh.values()], 1)]
    names = ["doseNominal", "doseMin", "doseMax", "dvhNominal", "dvhMin", "dvhMax"]
    for own, name in zip(ours, names, strict=True):
        np.testing.assert_array_equal(own, stored[name], name)


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_a_front_with_a_bound_that_is_not_convex_opens_with_all_its_weights(folder, name):
    stored = scipy.io.loadmat(folder / f"{name}.mat")["w"]
    np.testing.assert_array_equal(load_front(folder / f"{name}.mat").w, stored)


@pytest.mark.parametrize("name", [*FIGURES["fronts"], "min_eud_front"])
def test_a_front_can_be_picked_from(folder, name):
    front = load_front(folder / f"{name}.mat")
    plan = front.pick(robustness=(level := front.r.max() / 2))
    assert plan.r >= level - 1e-9 > 0 and kept_bounds(plan)


def test_a_front_of_matrads_goals_still_leads_to_its_optimum(folder):
    stored = scipy.io.loadmat(folder / "matrad_front.mat")
    home = stored["w"][:, int(stored["searchHome"].item()) - 1]
    assert load_front(folder / "matrad_front.mat").pick().w == pytest.approx(home, abs=1e-9)


def test_a_relaxed_front_can_be_picked_from(folder):
    plan = load_front(folder / "sdp_front.mat").pick(0.5, relaxed=True)
    assert plan.r_relaxed == pytest.approx(0.5, abs=1e-6) and kept_bounds(plan)


@pytest.mark.parametrize("name", FIGURES["fronts"])
def test_a_front_can_be_refined_and_keeps_its_plans(folder, name):
    front = load_front(path := folder / f"{name}.mat")
    options = {"method": front.method, "linear_cut": front.method == "sdp"}
    tolerance = 0.8 * front.gap
    finer = compute_front(front.case, front.protocol, tolerance=tolerance, resume=path, **options)
    # The steps of "levels" may leave more than the tolerance.
    assert finer.gap <= (front.gap + 1e-9 if front.method == "levels" else tolerance)
    assert finer.gap_scope == front.gap_scope
    assert np.abs(finer.w[:, :, None] - front.w[:, None]).max(axis=0).min(axis=0).max() < 1e-9


def test_the_commands_take_the_files(folder, monkeypatch):
    monkeypatch.chdir(folder)
    for line in [
        "pick dose_volume_front.mat --robustness 0.4 --check --out picked.mat",
        "deliver picked_plan.mat --segments 15 --out delivered.mat",
        "assess photons.mat protocols/bounds.toml --plan segments_plan.mat",
    ]:
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == 0, result.output
    assert kept_bounds(load_plan("picked.mat")) and len(load_plan("delivered.mat").segments) <= 15


@pytest.mark.parametrize("name", FIGURES["protocols"])
def test_a_protocol_reads_as_in_its_release(folder, name, tmp_path):
    protocol, then = load_protocol(folder / "protocols" / name), FIGURES["protocols"][name]
    assert not differences(json.loads(json.dumps(protocol.model_dump())), then["fields"], 1e-12)
    (tmp_path / "as_stored.toml").write_text(then["text"], "utf-8")
    assert load_protocol(tmp_path / "as_stored.toml") == protocol


@pytest.mark.parametrize("name", ASSESSED)
def test_a_protocol_judges_weights_as_in_its_release(folder, name):
    case, protocol = load_case(folder / "photons.mat"), load_protocol(folder / "protocols" / name)
    found = assess(case, protocol, scipy.io.loadmat(folder / "picked_plan.mat")["w"])
    assert not differences(figures_of(found), FIGURES["protocols"][name]["assessment"], TOLERANCE)


def test_a_plan_that_ignored_dark_voxels_keeps_the_voxels_that_its_goals_had(folder, tmp_path):
    case = load_case(folder / "photons.mat")
    share, target = np.ones(case.dose.shape[0]), case.structures[0].voxels
    share[target[:2]] = 0, 0.25  # that release left out the first alone, and only of the minimum
    case = replace(case, dose=sparse.csr_array(case.dose.toarray() * share[:, None]), scenarios=())
    load_plan(folder / "skin_plan.mat", case).save(tmp_path / "again.mat")
    for path in (folder / "skin_plan.mat", tmp_path / "again.mat"):
        figures = [goal.figures[0] for goal in load_plan(path, case).goals()]
        assert figures == pytest.approx([10.000270, 30.000593], abs=TOLERANCE)
