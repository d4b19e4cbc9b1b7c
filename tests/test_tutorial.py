"""The tutorials' commands, in their order and with their files."""

import os
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from matrad_invrob import load_plan
from matrad_invrob.cli import demo, main
from matrad_invrob.views.navigator import server

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"


def is_printed(line, output):
    """Whether some line has its words, and its figures but for the solver's last digits."""
    parts = re.split(r"(-?\d+\.\d+(?:e-\d+)?)", " ".join(line.split()))
    pattern = r"(-?[\d.]+(?:e-\d+)?)".join(map(re.escape, parts[::2]))
    quoted = pytest.approx([float(own) for own in parts[1::2]], rel=0.03, abs=0.15)
    found = re.finditer(pattern, " ".join(output.split()))
    return any([float(own) for own in match.groups()] == quoted for match in found)


def follow(text):
    output = ""
    for name, kind, block in re.findall(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", text, re.S):
        if kind == "toml":
            Path(name).write_text(block, "utf-8")
        for line in block.splitlines() if kind == "text" else ():
            assert is_printed(line, output), output
        for program, *words in map(shlex.split, block.splitlines() if kind == "sh" else ()):
            if program == "cd":
                os.chdir(*words)
                continue
            result = CliRunner().invoke(main, words)
            assert (program, result.exit_code) == ("matrad-invrob", 0), result.output
            output = result.output


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "_TOLERANCE", 0.5)  # the tutorials need only its workspace


def test_a_wrong_figure_or_word_is_seen():
    assert is_printed("Cord   34.90 Gy met", "Bound\nCord 35.00 Gy met 0.00")
    assert not is_printed("Cord 31.00 Gy met", "Cord 35.00 Gy met")
    assert not is_printed("Cord 35.00 Gy met", "Cord 35.00 Gy MISSED")


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
def test_protons(matrad_root):
    follow(TUTORIAL.with_name("protons.md").read_text("utf-8"))
    assert load_plan("spots.mat").r >= 0.99


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
def test_the_commands_run_and_print_what_it_quotes(monkeypatch):
    opened, text = [], TUTORIAL.read_text("utf-8")
    monkeypatch.setattr(server, "run", lambda navigator, *_: opened.append(navigator.front()))
    follow(text)
    assert opened[0]["beams"] and "MU per fraction" in Path("final.html").read_text("utf-8")
    final = load_plan("final.mat")
    assert final.r >= 0.8 and len(final.segments) <= 30 and final.objectives[1] <= 8.6
    assert not final.scorecard().warnings and all(own.met[0] for own in final.scorecard().limits)
    assert all(goal.met == (True, True) for goal in final.goals())
    assert load_plan("robust.mat").r >= 0.6
    assert all((TUTORIAL.parent / name).is_file() for name in re.findall(r"\((\S+\.png)\)", text))
