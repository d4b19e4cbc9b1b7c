"""A sheet through the commands: its plan, its files, its front, its delivery and a cohort."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

import matrad_invrob as invrob
from matrad_invrob.cli import main
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.views.navigator.messages import Messages
from matrad_invrob.views.navigator.session import Session
from tests.support.beam_case import VOXELS, Phantom, is_met
from tests.support.sheets import MET, TEXT
from tests.support.workspaces import save

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

PHANTOM, ERRORS = Phantom(), {"relative": 0.02}
UNCERTAIN = TEXT + "[uncertainty]\nrelative = 0.02\n"


def run(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == status, result.output
    return " ".join(result.output.split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sheets")
    PHANTOM.save(folder / "case.mat")
    (folder / "sheet.toml").write_text(TEXT)
    return folder


@pytest.fixture(scope="module")
def case(folder):
    return invrob.load_case(folder / "case.mat")


@pytest.fixture(scope="module")
def printed(folder):
    return run("optimize", folder / "case.mat", folder / "sheet.toml", "--out", folder / "plan.mat")


@pytest.fixture(scope="module")
def plan(folder, printed):
    return invrob.load_plan(folder / "plan.mat")


@pytest.fixture(scope="module")
def front(case):
    return invrob.compute_front(case, parse_protocol(UNCERTAIN, "sheet"), tolerance=0.2)


def test_a_miss_is_no_error_and_says_how_much_and_why(printed, plan):
    mean = (PHANTOM.dose @ plan.w)[VOXELS["Organ"]].mean()
    assert "2 of 3 criteria met." in printed and "The sheet's sum is" in printed
    assert (
        f"Organ mean <= 4 Gy, rank 3: Missed by {mean - 4:.2f} Gy. In its way: PTV D98" in printed
    )
    assert plan.goals()[2].obstacle in printed and "roved" in plan.goals()[2].obstacle


def test_the_file_names_what_was_given_up(folder, printed):
    stored = scipy.io.loadmat(folder / "plan.mat", simplify_cells=True)
    assert (stored["missedNumbers"], stored["missedNames"]) == (3, "Organ mean <= 4 Gy")


@pytest.mark.parametrize("change", [{"missedNumbers": 7.0}, {"sheetCriteria": 1.5}])
def test_a_damaged_settlement_is_refused(folder, printed, tmp_path, change):
    stored = {k: v for k, v in scipy.io.loadmat(folder / "plan.mat").items() if k[0] != "_"}
    scipy.io.savemat(tmp_path / "changed.mat", stored | change)
    with pytest.raises(invrob.InputError, match="is damaged"):
        invrob.load_plan(tmp_path / "changed.mat")


def test_all_criteria_hard_show_the_plan_that_keeps_the_others(folder, tmp_path):
    (hard := tmp_path / "hard.toml").write_text(
        "\n".join(s for s in TEXT.split("\n") if "rank" not in s)
    )
    output = run("optimize", folder / "case.mat", hard, "--out", tmp_path / "none.mat", status=3)
    assert output.count("MISSED") == 2 and "keeps the other 2 bounds" in output
    assert "In the way: Organ mean <= 4 Gy." in output and not (tmp_path / "none.mat").exists()


def test_the_front_keeps_what_the_plan_met_and_opens_there(front, plan, tmp_path):
    assert front.objective_names == ("Organ mean",) and front.r.max() > 0.5 and front.gap <= 0.2
    for w, r in zip(front.w.T, front.r, strict=True):
        assert not PHANTOM.missed(w, r, ERRORS, MET)
    front.save(tmp_path / "front.mat")
    again = invrob.load_front(tmp_path / "front.mat")
    for opened in (front.pick(), again.pick(), Session(again).plan()):
        np.testing.assert_allclose(PHANTOM.dose @ opened.w, PHANTOM.dose @ plan.w, atol=0.3)
        assert opened.goals()[2].obstacle == plan.goals()[2].obstacle
    assert "the sheet's sum" in again.gap_scope


def test_its_axes_are_the_objectives_if_it_has_any(case):
    text = TEXT + '[[objective]]\nstructure = "Body"\nminimize = "mean"\n'
    front = invrob.compute_front(case, parse_protocol(text, "sheet"), tolerance=0.5)
    assert front.objective_names == ("Body mean",)


def test_the_front_is_refined_bounded_checked_and_reported(front, case, tmp_path):
    protocol = parse_protocol(UNCERTAIN, "sheet")
    finer = invrob.compute_front(case, protocol, tolerance=0.1, resume=front)
    assert finer.gap <= 0.1 and np.array_equal(finer.w[:, : len(front)], front.w)
    bounded = front.pick(0.3, ["Body max<=53"])
    assert not PHANTOM.missed(bounded.w, 0.3, ERRORS, [*MET, "Body max <= 53"])
    bounded.save(tmp_path / "plan.mat")
    assert invrob.load_plan(tmp_path / "plan.mat").objective_names == front.objective_names
    picked = front.pick(0.3)
    assert picked.reoptimize().objectives[0] <= picked.objectives[0] + 1e-4
    assert "no worse in the sheet's sum" in picked.check().reason
    invrob.save_report(front, tmp_path / "page.html")
    assert "2 of 3 criteria met." in (tmp_path / "page.html").read_text("utf-8")


def test_the_navigator_has_the_scorecard(front):
    card = Messages(Session(front)).details()["scorecard"]
    assert card["lines"][0] == "2 of 3 criteria met." and "CI" in card["tables"][1]["heads"]


def test_a_front_that_was_stopped_before_its_last_rank_starts_afresh(case):
    protocol = parse_protocol(TEXT, "sheet")
    stopped = invrob.compute_front(case, protocol, time_limit=1e-9)
    assert stopped.stopped_by == "time limit"
    with pytest.warns(invrob.InvRobWarning, match="Starting afresh"):
        front = invrob.compute_front(case, protocol, resume=stopped, tolerance=0.5)
    assert "In its way" in front.pick().goals()[2].obstacle


def test_a_time_limit_leaves_a_plan_that_keeps_the_hard_bounds(case):
    protocol = parse_protocol(TEXT.replace("rank = 2\n", ""), "sheet")
    plan = invrob.optimize(case, protocol, time_limit=1e-9)
    assert plan.stopped_by == "time limit" and is_met(MET[1], PHANTOM.dose @ plan.w)
    assert plan.lower_bound is None and "stopped" in plan.goals()[2].obstacle


@pytest.mark.parametrize("limit", [[], ["--time-limit", "1e-9"]])
def test_delivery_keeps_what_was_met(folder, printed, tmp_path, limit):
    out = tmp_path / "final.mat"
    output = run("deliver", folder / "plan.mat", "--segments", 20, "--out", out, *limit)
    assert not PHANTOM.missed(invrob.load_plan(out).w, 0, {}, MET)
    assert "2 of 3 criteria met." in output and ("time limit" in output) == bool(limit)


def test_a_ranked_miss_does_not_void_the_r_of_a_plan_from_elsewhere(case, front):
    picked, protocol = front.pick(0.5), parse_protocol(UNCERTAIN, "sheet")
    for beside in (None, front):
        found = invrob.assess(case, protocol, picked.w, beside)
        assert found.r >= 0.5 - 1e-6 and found.scorecard.met == 2


def test_the_relaxation_refuses_a_sheet(case):
    with pytest.raises(invrob.InputError, match="takes no ranks"):
        invrob.compute_front(case, parse_protocol(TEXT, "sheet"), method="sdp")


def test_inspect_writes_out_what_is_implied(folder, tmp_path):
    draft = tmp_path / "draft.toml"
    output = run("inspect", folder / "case.mat", folder / "sheet.toml", "--draft", draft)
    assert "PTV min >= 37.5 Gy" in output and "PTV min >= 37.5 Gy" in draft.read_text()
    assert 'floor = "75%"' in draft.read_text()
    assert invrob.load_protocol(draft) == invrob.load_protocol(folder / "sheet.toml")


def test_a_drafts_targets_can_be_uncommented(folder, tmp_path):
    run("inspect", folder / "case.mat", "--draft", tmp_path / "draft.toml")
    block = (tmp_path / "draft.toml").read_text().split("# [targets]")[1].split("\n\n")[0]
    sheet = parse_protocol("[targets]" + block.replace("\n# ", "\n"), "draft")
    assert sheet == invrob.Protocol(targets={"PTV": 60})


def test_inspect_names_faint_voxels(folder, case, tmp_path):
    variables = PHANTOM.variables()
    variables["dij"]["physicalDose"].flat[0].data[
        variables["dij"]["physicalDose"].flat[0].indices == VOXELS["PTV"][7]
    ] *= 0.01
    assert "1 in PTV" in run("inspect", save(tmp_path / "skin.mat", variables))
    assert "neighbours" not in run("inspect", folder / "case.mat")


def test_a_cohort_gets_a_plan_each_and_one_column_for_each_criterion(tmp_path):
    for name, organ in [("a", "Organ"), ("b", "Risk"), ("c", "Other")]:
        variables = PHANTOM.variables()
        variables["cst"][1, 1] = organ
        save(tmp_path / f"{name}.mat", variables)
    files, out = sorted(tmp_path.glob("?.mat")), tmp_path / "plans"
    sheet = parse_protocol(f'missing = "skip"\n{TEXT}[aliases]\nOrgan = "Risk"', "sheet")
    first = invrob.optimize_cohort(files, sheet, out)
    with (out / "summary.csv").open(encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["Organ mean <= 4 Gy: verdict"] for row in rows] == ["missed", "missed", "skipped"]
    assert [row["criteria met"] for row in rows] == ["2", "2", "1"]
    dose = PHANTOM.dose @ invrob.load_plan(out / "b.plan.mat").w
    assert float(rows[1]["Organ Dmean (Gy)"]) == pytest.approx(dose[VOXELS["Organ"]].mean())
    assert not [head for head in rows[0] if "Risk" in head]
    again = invrob.optimize_cohort(files, sheet, out)
    assert [replace(own, seconds=0, notes=(), status="computed") for own in again] == [
        replace(own, seconds=0, notes=()) for own in first
    ]
    assert {own.status for own in again} == {"skipped"}


def test_a_cohorts_plan_is_made_again_unless_it_is_finished_and_the_same(folder, tmp_path):
    files, sheet = [folder / "case.mat"], parse_protocol(TEXT, "sheet")
    other = parse_protocol(TEXT.replace("= 50", "= 49"), "sheet")
    calls = [(sheet, {"time_limit": 1e-9}), (sheet, {}), (other, {}), (other, {"robustness": 0.1})]
    found = [invrob.optimize_cohort(files, own, tmp_path, **more)[0].status for own, more in calls]
    assert found == ["unfinished", "computed", "computed", "computed"]


def test_batch_makes_plans(folder, tmp_path):
    words = "batch", folder / "sheet.toml", folder / "case.mat", "--out", tmp_path
    assert "is for --plans" in run(*words, "--robustness", 1, status=2)
    assert "case computed 2 of 3 0.000 Organ mean <= 4 Gy" in run(*words, "--plans", "--workers", 1)
