"""The peers of ``optimize`` race on the same objective, with a true gradient."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from matrad_invrob import Protocol
from matrad_invrob.planning.preferences.penalised_sum import penalised_sum
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from tests.support.oracle import random_case

GOALS = [
    ("Target", "rms_deviation", {}),
    ("Body", "rms_overdose", {}),
    ("Left", "rms_underdose", {}),
    ("Left", "mean_distance", {}),
    ("Right", "squared_mean_distance", {}),
    ("Back", "eud_distance", {"exponent": 3}),
    ("Back", "dvh_overdose", {"volume": 10}),
    ("Body", "dvh_underdose", {"volume": 90}),
]


@pytest.mark.parametrize("grid", ["ct", "dose"])
def test_the_peers_objective_is_ours(grid, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    goals = [
        {"structure": name, "minimize": kind, "threshold": 20, "penalty": 1 + number, **more}
        for number, (name, kind, more) in enumerate(GOALS)
    ]
    problem = Problem.of(
        random_case(0, coarse=True), Protocol(grid=grid, objectives=[{"sum": goals}])
    )
    objective = importlib.import_module("descent").Objective(problem)
    w, direction = np.random.default_rng(0).random((2, 12)) * 2
    value, gradient = objective(w)
    assert value == pytest.approx(
        penalised_sum(problem, 0.0, False).value(Products(w), 0.0), rel=1e-9
    )
    ahead, behind = (objective(w + step * direction)[0] for step in (1e-7, -1e-7))
    assert gradient @ direction == pytest.approx((ahead - behind) / 2e-7, rel=1e-5)
