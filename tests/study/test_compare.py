"""Scorecards and comparisons, on doses whose figures are known by construction."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest

import matrad_invrob as invrob
from matrad_invrob.protocol.file import parse_protocol
from tests.study.test_sheets import run
from tests.support.beam_case import AXES, FRACTIONS, PLACES, SHAPE, VOXELS, Phantom, figure
from tests.support.sheets import TEXT
from tests.support.workspaces import cell, save

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

PHANTOM, PTV, SHEET = Phantom(), VOXELS["PTV"], parse_protocol(TEXT, "sheet")


def cube(dose):
    return dose.reshape(SHAPE, order="F")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    plan = invrob.optimize(invrob.load_case(PHANTOM.save(folder / "case.mat")), SHEET)
    plan.save(folder / "plan.mat")
    dose, ct = cube(PHANTOM.dose @ plan.w), AXES | {"cubeHU": cell(np.zeros(SHAPE))}
    save(folder / "result.mat", {"resultGUI": {"physicalDose": dose / FRACTIONS, "w": 0 * plan.w}})
    save(folder / "weights.mat", {"w": plan.w[:, None]})
    other = {"dose": 1.1 * dose, "half": dose / 2, "flat": dose[:, :, 0], "bad": np.nan * dose}
    save(folder / "other.mat", {"ct": ct, "cst": PHANTOM.variables()["cst"], **other})
    (folder / "sheet.toml").write_text(TEXT)
    return folder


@pytest.fixture(scope="module")
def plan(folder):
    return invrob.load_plan(folder / "plan.mat")


def card_of(plan, dose, protocol=SHEET):
    return invrob.compare([cube(dose)], protocol, workspace=plan._problem.case).scorecards[0]


def test_the_figures_of_a_plan_follow_their_definitions(plan):
    dose, card = PHANTOM.dose @ plan.w, plan.scorecard()
    low, median, high = (figure(name, dose[PTV]) for name in ("D98", "D50", "D2"))
    covered, enclosed = np.sum(dose[PTV] >= 47.5), np.sum(dose >= 47.5)
    assert card.targets["PTV"] == pytest.approx(
        {"Prescription": 50, "D98": low, "D50": median, "D2": high, "Coldest": dose[PTV].min()}
        | {"CI": covered / len(PTV) * covered / enclosed, "HI": (high - low) / median}
        | {"GI": np.sum(dose >= 25) / np.sum(dose >= 50)},
        rel=1e-4,
    )
    assert card.organs["Organ"]["Dmean"] == pytest.approx(dose[VOXELS["Organ"]].mean())
    assert [own.rank for own in card.criteria] == [1, 2, 3] and not card.warnings
    assert sum(card.parts["The sheet's sum"].values()) == pytest.approx(plan.value)


def test_the_indices_of_a_perfect_dose_with_a_boost(plan):
    case, dose = plan._problem.case, np.zeros(len(PLACES))
    dose[PTV[:30]], dose[PTV[30:]] = 50, 70
    parts = (invrob.Structure(name, own) for name, own in [("Low", PTV[:30]), ("High", PTV[30:])])
    case = replace(case, structures=tuple(parts))
    protocol = invrob.Protocol(targets={"High": 70, "Low": 50})
    targets = invrob.compare([cube(dose)], protocol, workspace=case).scorecards[0].targets
    assert [(own["CI"], own["HI"]) for own in targets.values()] == [(1, 0), (1, 0)]


@pytest.mark.parametrize(
    ("voxel", "gy", "words"),
    [
        (PTV[3], 35.0, "Cold spot: PTV has 1 voxel under 75 % of 50 Gy, and falls to 35.0 Gy"),
        (PTV[3], 66.0, "Hot spot: the highest dose is 66.0 Gy"),
        (0, 54.0, "Stray dose: 54.0 Gy lies more than 20 mm from all targets"),
    ],
)
def test_a_spot_is_warned_of_with_its_place(plan, voxel, gy, words):
    dose = PHANTOM.dose @ plan.w
    dose[voxel] = gy
    (warning,) = card_of(plan, dose).warnings
    assert warning.startswith(words) and f"y = {PLACES[voxel][0]:g}" in warning


def test_a_plan_with_criteria_alone_is_handed_out_with_a_warning(plan):
    tables = [{"structure": "PTV", "dose_volume": "D70 >= 95%"}]
    wish = [{"structure": "Organ", "minimize": "mean"}]
    protocol = invrob.Protocol(prescription=50, constraints=tables, objectives=wish)
    with pytest.warns(invrob.InvRobWarning, match="Cold spot: PTV"):
        invrob.optimize(plan._problem.case, protocol)


def test_organs_without_a_goal_can_be_shown_and_a_sum_shows_its_parts(plan, tmp_path):
    parts = [{"structure": "PTV", "minimize": "rms_deviation", "threshold": 50, "penalty": 800}]
    parts.append({"structure": "Organ", "minimize": "mean", "penalty": 2})
    protocol = invrob.Protocol(objectives=[{"name": "=All", "sum": parts}], show=["body"])
    own = invrob.optimize(plan._problem.case, protocol)
    dose, card = PHANTOM.dose @ own.w, own.scorecard()
    wanted = [np.sqrt(np.mean((dose[PTV] - 50) ** 2)), dose[VOXELS["Organ"]].mean()]
    assert list(card.parts["=All"].values()) == pytest.approx(wanted)
    assert list(card.organs) == ["Organ", "Body"] and card.targets["PTV"]["Prescription"] == 50
    invrob.save_scorecard_csv(own, tmp_path / "card.csv")
    with (tmp_path / "card.csv").open(encoding="utf-8-sig") as stream:
        rows = {row["name"]: row["value"] for row in csv.DictReader(stream)}
    assert float(rows["'=All: Organ mean, penalty 2"]) == pytest.approx(wanted[1])


def test_every_kind_of_file_gives_its_dose(folder, plan):
    names = ["plan.mat", "result.mat", "weights.mat", "other.mat", "other.mat:half"]
    found = invrob.compare([f"{folder / name}" for name in names])
    assert found.names == tuple(names) and found.r == (0, None, None, None, None)
    for dose, factor in zip(found.doses, [1, 1, 1, 1.1, 0.5], strict=True):
        np.testing.assert_allclose(dose, factor * cube(PHANTOM.dose @ plan.w), atol=1e-9)
    assert [card.met for card in found.scorecards[:3]] == [2, 2, 2]
    assert not found.scorecards[4].criteria[1].met[0]


@pytest.mark.parametrize(
    ("wish", "name", "gy"),
    [("PTV D95=70", "D95", 70), ("ptv mean = 100%", "mean", 50), ("Organ max=4000 cGy", "max", 40)],
)
def test_normalising(folder, wish, name, gy):
    found = invrob.compare([folder / "plan.mat", folder / "other.mat"], normalize=wish)
    voxels = VOXELS["Organ" if name == "max" else "PTV"]
    assert [figure(name, dose.ravel("F")[voxels]) for dose in found.doses] == pytest.approx(
        [gy] * 2
    )
    assert found.factors[0] == pytest.approx(1.1 * found.factors[1]) and found.r == (None, None)


def test_cubes_need_no_dij(folder):
    files = folder / "other.mat", f"{folder / 'other.mat'}:half"
    output = run("compare", *files, "--protocol", folder / "sheet.toml")
    assert "PTV CI" in output and "other.mat:half: Cold spot" in output


def test_the_page_has_the_scorecard_the_dvhs_and_the_difference(folder, plan, tmp_path):
    odd = tmp_path / "a&b.mat"
    odd.write_bytes((folder / "other.mat").read_bytes())
    page, figures = tmp_path / "page.html", tmp_path / "figures"
    output = run("compare", folder / "plan.mat", odd, "--out", page, "--figures", figures)
    mean = 0.1 * (PHANTOM.dose @ plan.w)[PTV].mean()
    assert "a&b.mat less plan.mat (Gy) Mean Least Most" in output and f"PTV {mean:.2f}" in output
    html = page.read_text("utf-8")
    assert re.findall(r'<img class="(\w+)"', html) == ["dvh", "dose", "difference"]
    assert "a&amp;b.mat" in html and "a&b.mat" not in html and f"{mean:.2f}" in html
    assert {"scorecard.csv", "dvh.csv", "difference.png"} <= {own.name for own in figures.iterdir()}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["plan.mat", "other.mat:flat"], "the CT is 13 x 15 x 5"),
        (["plan.mat", "other.mat:bad"], "NaN"),
        (["plan.mat", "other.mat:hlaf"], 'Did you mean "half"'),
        (["plan.mat", "case.mat"], "has no plan, no resultGUI"),
        (["plan.mat", "absent.mat"], "cannot be read"),
        (["result.mat"], "--workspace"),
        (["other.mat", "result.mat"], "numOfFractions"),
        (["other.mat", "weights.mat"], "has weights and no dose"),
        (["plan.mat", "--normalize", "PTV D95"], "cannot normalise"),
        (["plan.mat", "--normalize", "PTV V50=95%"], "cannot normalise"),
        (["plan.mat", "--normalize", "PTV D95=0"], "D95"),
        (["plan.mat", "--normalize", "PVT D95=50"], "no structure"),
        (["plan.mat", "--out", "case.mat", "--force"], "is an input"),
    ],
)
def test_bad_input_is_named(folder, monkeypatch, words, cause):
    monkeypatch.chdir(folder)
    assert cause in run("compare", *words, status=2)
