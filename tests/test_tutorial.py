"""The tutorial's commands, in its order and with its files."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from matrad_invrob import load_plan
from matrad_invrob.cli import demo, main
from matrad_invrob.views.navigator import server

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"


def without_figures(text):
    return " ".join(re.sub(r"-?\d[\d.]*(e-\d+)?", "0", text).split())


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
def test_the_commands_run_and_print_what_it_quotes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    opened, output, text = [], "", TUTORIAL.read_text("utf-8")
    monkeypatch.setattr(demo, "_TOLERANCE", 0.5)  # the tutorial needs only its workspace
    monkeypatch.setattr(server, "run", lambda navigator, *_: opened.append(navigator.front()))
    for name, kind, block in re.findall(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", text, re.S):
        if kind == "toml":
            Path(name).write_text(block, "utf-8")
        for line in block.splitlines() if kind == "text" else ():
            # Where a hot spot lies, like the figures, may change with the solver's last digits.
            assert without_figures(line.split(", in ")[0]) in without_figures(output)
        for program, *words in map(shlex.split, block.splitlines() if kind == "sh" else ()):
            if program == "cd":
                monkeypatch.chdir(*words)
                continue
            result = CliRunner().invoke(main, words)
            assert (program, result.exit_code) == ("matrad-invrob", 0), result.output
            output = result.output
    assert opened[0]["beams"] and "MU per fraction" in Path("final.html").read_text("utf-8")
    final = load_plan("final.mat")
    assert final.r >= 0.8 and len(final.segments) <= 30 and final.objectives[1] <= 8.6
    assert not final.scorecard().warnings and all(own.met[0] for own in final.scorecard().limits)
    assert all(goal.met == (True, True) for goal in final.goals())
    assert load_plan("robust.mat").r >= 0.6
    assert all((TUTORIAL.parent / name).is_file() for name in re.findall(r"\((\S+\.png)\)", text))
