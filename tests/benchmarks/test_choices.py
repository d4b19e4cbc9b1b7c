"""A few cases of the comparison with HiGHS's mixed-integer optimum."""

import importlib

import pytest

from tests.support import ROOT


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_the_choice_of_voxels_against_the_mixed_integer_optimum(seed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    margin, verdict, excess = importlib.import_module("choices").outcome(seed)
    assert verdict != ("found" if margin < 0 else "impossible")
    assert excess is None or -1e-3 < excess < 0.15
    assert verdict == "found" or margin < 0.1
