"""Tail goals under scenarios at barely feasible levels need no fallback, and agree with HiGHS."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from matrad_invrob import compute_front
from matrad_invrob.planning.problem import Problem
from matrad_invrob.solvers.external.highs import Highs
from matrad_invrob.solvers.working_set.solver import Accuracy, Solver

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")


@pytest.fixture
def stalls(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("stalls")


def test_hard_cases_are_solved_by_the_interior_point_method_alone(stalls):
    case, protocol = stalls.hard_case(0, side=7, spots=50)
    program = Problem.of(case, protocol).program
    with stalls.counting() as counts:
        front = compute_front(case, protocol, tolerance=0.5)
        top, ceiling = front.r.max(), front._archive.ceiling
        assert Solver().solve(program, np.ones(2), min(1, ceiling + 0.1), Accuracy(0.01)) is None
    assert front.gap <= 0.5 and counts["solves"] > 8 and not counts["highs"]
    assert Solver(Highs).loosen(program, top).values[0] <= program.tolerance
    assert Solver(Highs).loosen(program, ceiling).values[0] > program.tolerance
