"""The commands as a user runs them: results, exit statuses and messages."""

import shutil

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from matrad_invrob.cli import main
from tests.support.small_case import (
    FRACTIONS,
    LEAST,
    RELATIVE,
    VOXELS,
    dose_matrix,
    protocol_text,
    save_case,
)


def run(*words):
    result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    return result.exit_code, result.output


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_case(tmp_path / "case.mat")
    (tmp_path / "goals.toml").write_text(protocol_text())
    status, output = run("front", "case.mat", "goals.toml", "--out", "front.mat")
    assert status == 0, output
    assert "Proved gap" in output
    return tmp_path


def test_front_pick_and_assess(folder):
    assert sorted(p.name for p in folder.iterdir()) == ["case.mat", "front.mat", "goals.toml"]
    near = np.median(scipy.io.loadmat("front.mat")["objectives"][1])
    wish = ["--robustness", 0.8, "--bound", f"Near<={near}"]
    status, output = run("pick", "front.mat", *wish, "--check", "--out", "plan.mat")
    assert (status, "epsilon" in output, "2.4 % dose error" in output) == (0, True, True)
    plan = scipy.io.loadmat("plan.mat", squeeze_me=True)
    dose = FRACTIONS * dose_matrix() @ plan["w"]
    assert plan["r"] >= 0.8
    assert dose[VOXELS["PTV"]].min() * (1 - RELATIVE * plan["r"]) >= LEAST - 1e-6
    assert dose[VOXELS["Near"]].mean() == pytest.approx(plan["objectives"][1])
    assert plan["objectives"][1] <= near + 1e-6

    scipy.io.savemat("result.mat", {"resultGUI": {"w": plan["w"][:, None] * 1.002}})
    given = ["--plan", "result.mat", "--front", "front.mat", "--out", "better.mat"]
    status, output = run("assess", "case.mat", "goals.toml", *given)
    assert status == 0
    assert "Limited by Body max <= 60 Gy" in output
    assert scipy.io.loadmat("better.mat")["r"] >= 0.7


def test_a_moved_or_changed_workspace(folder):
    (folder / "away").mkdir()
    shutil.move("case.mat", "away/other name.mat")
    status, output = run("pick", "front.mat", "--out", "plan.mat")
    assert (status, "--workspace" in output) == (2, True)
    assert (
        run("pick", "front.mat", "--workspace", "away/other name.mat", "--out", "plan.mat")[0] == 0
    )
    save_case(folder / "case.mat", seed=1)
    status, output = run("pick", "front.mat", "--out", "plan.mat")
    assert (status, "checksum" in output) == (2, True)


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("front none.mat goals.toml --out front.mat", 2, "none.mat"),
        ("front goals.toml goals.toml --out front.mat", 2, "goals.toml"),
        ("front case.mat typo.toml --out front.mat", 2, 'Did you mean "Near"'),
        ("front case.mat --out front.mat", 2, "--draft"),
        ("front case.mat goals.toml --out case.mat", 2, "is an input"),
        ("front case.mat goals.toml --out no/front.mat", 2, "does not exist"),
        ("front case.mat goals.toml --tolerance -1 --out front.mat", 2, "tolerance"),
        ("front case.mat goals.toml --method best --out front.mat", 2, "levels"),
        ("front case.mat hard.toml --out front.mat", 3, "least loosening"),
        ("front case.mat hard.toml --refine front.mat --out front.mat", 2, "another protocol"),
        ("pick case.mat --out front.mat", 2, "no front or plan file"),
        ("pick front.mat --out front.mat", 2, "is an input"),
        ("pick front.mat --out case.mat", 2, "is an input"),
        ("pick front.mat --bound Near<=0 --out goals.toml", 3, "can go down to"),
        ("assess case.mat goals.toml --plan case.mat", 2, "resultGUI"),
    ],
)
def test_failures_name_their_cause_and_damage_nothing(folder, command, status, words):
    (folder / "typo.toml").write_text(protocol_text().replace("Near", "Naer"))
    (folder / "hard.toml").write_text(protocol_text().replace("max = 60.0", "max = 30.0"))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    found, output = run(*command.split())
    assert (found, words in output) == (status, True), output
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "[bold]Nière \U0001f9e0[/x]"
    save_case(tmp_path / "case.mat", names={"Near": name})
    (tmp_path / "goals.toml").write_text(protocol_text().replace("Near", name), encoding="utf-8")
    assert name in run("front", "case.mat", "goals.toml", "--out", "front.mat")[1]
    assert name in run("pick", "front.mat", "--bound", f"{name}<=99", "--out", "plan.mat")[1]
