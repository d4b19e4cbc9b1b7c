"""The command that repeats the paper's experiment, and the protocol that comes with it."""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np

from matrad_invrob import Structure, load_case, load_protocol
from matrad_invrob.planning.problem import Problem
from tests.support import ROOT, small_case

BENCHMARKS = ROOT / "benchmarks"


def test_the_experiment_runs_and_no_true_gap_exceeds_the_proved_one(tmp_path):
    small_case.save_case(tmp_path / "case.mat")
    (tmp_path / "goals.toml").write_text(small_case.protocol_text())
    command = [sys.executable, BENCHMARKS / "paper.py", "case.mat", "goals.toml", "--out", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    text = (tmp_path / "out" / "paper.md").read_text(encoding="utf-8")
    gaps = re.findall(r"^\| (?:levels|exact) .*\| ([\d.]+) \| ([\d.]+) \|$", text, re.M)
    assert len(gaps) == 4 and all(0 < float(true) <= float(proved) for proved, true in gaps)
    assert "r projected" in text and "UNREFINED" in text
    assert (tmp_path / "out" / "dvh.png").read_bytes().startswith(b"\x89PNG")
    small_case.checked_front(tmp_path / "out" / "sdp-clustered.mat")


def test_the_papers_protocol_fits_the_names_of_the_cort_liver(tmp_path):
    parts = small_case.VOXELS
    voxels = {
        **dict.fromkeys(("GTV", "CTV"), parts["PTV"][:4]),
        "PTV": parts["PTV"],
        "Liver": np.union1d(parts["PTV"], parts["Near"]),
        "SpinalCord": parts["Back"],
        "Heart": parts["Body"][-5:],
        "Skin": parts["Body"],
    }
    case = load_case(small_case.save_case(tmp_path / "case.mat"))
    case = replace(case, structures=tuple(Structure(*item) for item in voxels.items()))
    problem = Problem.of(case, load_protocol(BENCHMARKS / "paper_liver.toml"))
    assert [bound.dose for bound in problem.bounds] == [40, 50, 20, 40, 10, 50, 45]
    assert not np.isin(problem.voxels("Others"), voxels["Liver"]).any()
