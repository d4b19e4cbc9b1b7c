"""Curved goals on each back end, and what is left when one fails."""

import logging

import cvxpy as cp
import numpy as np
import pytest

from matrad_invrob import InvRobWarning, Protocol, SolverError, compute_front, optimize
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.proofs.cuts import prove
from matrad_invrob.solvers.backend import STALLED
from matrad_invrob.solvers.external.conic import Clarabel
from matrad_invrob.solvers.interior.backend import InteriorPoint
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver
from tests.planning.test_curved_goals import DEVIATION, GOALS, LEFT, WIDE
from tests.support.curved_oracle import CurvedOracle
from tests.support.oracle import BOUNDS, FRACTIONS, random_case, settings

CASE = random_case(2)


def assert_solved(data, solver, case=CASE, level=0.5):
    oracle, program = CurvedOracle(case, data), Problem.of(case, Protocol(**data)).program
    weights = np.ones(len(program.objectives))
    best = oracle.least(lambda w: weights @ oracle.objectives(w, level), level)
    solution = solver.solve(program, weights, level, Accuracy(1e-3))
    assert oracle.miss(solution.x, level) <= 1e-6
    assert solution.values.sum() == pytest.approx(best, abs=2e-3)
    assert best - 3e-3 <= solution.cut.own[1] <= best + 1e-4


@pytest.mark.parametrize("goal", [goal for goal in GOALS if "mean_distance" not in goal.values()])
def test_clarabel_takes_over_from_a_stalled_solver(goal, monkeypatch, caplog):
    monkeypatch.setattr(InteriorPoint, "solve", lambda *_: STALLED)
    with caplog.at_level(logging.DEBUG, "matrad_invrob.solvers"):
        assert_solved(settings([goal, {"structure": "Body", "minimize": "mean"}], WIDE), Solver())
    assert "fallback clarabel" in caplog.messages


@pytest.mark.parametrize("seed", range(6))
def test_a_norm_that_ends_at_zero_needs_no_fallback(seed, monkeypatch):
    """Its weight is so high that the optimum lies at the apex of its cone."""
    monkeypatch.setattr(Clarabel, "solve", lambda *_: pytest.fail("the fallback ran"))
    under = {"structure": "Target", "minimize": "rms_underdose", "threshold": 40}
    goals = [under, {"sum": [LEFT | {"penalty": 1e-4}]}]
    assert_solved(settings(goals, WIDE[1:]), Solver(), random_case(seed))


def test_bounds_that_meet_at_the_last_level_need_no_fallback(monkeypatch):
    """49 and 51 Gy meet at an error of 2 %, where only an even dose keeps both."""
    monkeypatch.setattr(Clarabel, "solve", lambda *_: pytest.fail("the fallback ran"))
    window = {"structure": "Target", "min_mean": 49, "max_eud": {"exponent": 3.5, "dose": 51}}
    data = settings([LEFT], [window], {"relative": 0.02})
    front = compute_front(random_case(0, beamlets=60), Protocol(**data))
    assert front.gap <= 0.04 and front.r.max() > 0.99


@pytest.mark.parametrize("solver", ["highs", "clarabel"])
def test_optimize_takes_a_linear_protocol_with_each_solver(solver):
    goals = [{"structure": name, "minimize": "mean", "penalty": 2} for name in ("Left", "Back")]
    oracle = CurvedOracle(CASE, data := settings(goals, BOUNDS))
    best = oracle.least(lambda w: 2 * cp.sum(oracle.objectives(w, 0.5)) / FRACTIONS, 0.5)
    plan = optimize(CASE, Protocol(**data), robustness=0.5, solver=solver)
    assert oracle.miss(plan.w, 0.5) <= 1e-6 and plan.value == pytest.approx(best, rel=1e-3)


def test_optimize_takes_squared_goals_with_clarabel():
    protocol = Protocol(**settings([DEVIATION, LEFT], WIDE))
    ours, theirs = (
        optimize(CASE, protocol, robustness=1, solver=s) for s in ("interior", "clarabel")
    )
    assert ours.lower_bound <= theirs.value and theirs.lower_bound <= ours.value
    assert theirs.value == pytest.approx(ours.value, rel=2e-3)


def test_a_valid_plan_is_handed_over_when_every_solver_fails(monkeypatch):
    solve, calls = InteriorPoint.solve, iter(range(2))
    monkeypatch.setattr(Clarabel, "solve", lambda *_: STALLED)
    monkeypatch.setattr(
        InteriorPoint,
        "solve",
        lambda *given: STALLED if next(calls, None) is None else solve(*given),
    )
    data = settings([DEVIATION, LEFT], [{"structure": "Body", "max": 500}])
    with pytest.warns(InvRobWarning, match="Stopped early.*This plan is valid"):
        plan = optimize(CASE, Protocol(**data), robustness=1, tolerance=1e-6)
    assert plan.stopped_by == "solver" and CurvedOracle(CASE, data).miss(plan.w, 1.0) <= 0
    with pytest.raises(SolverError, match="no solver reached"):  # now there is none to hand over
        optimize(CASE, Protocol(**data), robustness=1)


def test_multipliers_that_reward_an_unbounded_weight_still_prove_a_bound():
    data = settings([{"structure": "Body", "minimize": "mean"}], BOUNDS[:1])
    program = Problem.of(CASE, Protocol(**data)).program
    solution = Solver().solve(program, np.ones(1), 0.0, Accuracy(1e-6))
    given = [own.scaled(1.01 if own.objective is None else 1) for own in solution.multipliers]
    assert program.unbounded.all()
    assert 0.99 * solution.values[0] <= prove(program, 0.0, given).own[1] <= solution.values[0]
