"""A command that works says so, also into a pipe."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support import ROOT
from tests.support.small_case import protocol_text, save_case

# The solver waits for its input to end, as if one solve took very long.
STALLED = """
import sys
from matrad_invrob.cli import heartbeat, main
from matrad_invrob.solvers.working_set.solver import Solver
heartbeat._SILENCE = 0.1
Solver.solve = lambda *_, **__: sys.stdin.read()
main()
"""


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
def test_a_long_solve_is_named_again_and_again_until_ctrl_c(tmp_path):
    protocol, out = tmp_path / "p.toml", tmp_path / "front.mat"
    protocol.write_text(protocol_text() + 'dose_volume = "V30 <= 20%"\n')
    words = ["front", save_case(tmp_path / "case.mat"), protocol, "--out", out]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    command = [sys.executable, "-c", STALLED, *words]
    with subprocess.Popen(command, cwd=ROOT, env=buffered, text=True, **pipes) as run:
        stalled = (line for line in run.stderr if "dose-volume goals, choice 1" in line)
        lines = [next(stalled) for _ in range(3)]
        run.send_signal(signal.SIGINT)
        rest = run.stderr.read()
    assert all(line.startswith("Progress: ") and line.endswith(" s)\n") for line in lines)
    assert run.returncode == 130 and "Traceback" not in rest, rest
    assert out.exists() and "Interrupted" in rest
