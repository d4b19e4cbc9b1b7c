"""matRad's own kinds of goal, as bounds and as objectives, against a plain CVXPY model."""

from dataclasses import replace
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest

from matrad_invrob import InputError, Protocol, compute_front, load_front, optimize
from matrad_invrob.pareto.search.sandwich import Sandwich
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver
from tests.support.curved_oracle import CurvedOracle
from tests.support.oracle import numbered, random_case, settings

UNCERTAINTIES = [
    {},
    {"relative": 0.05},
    {"relative": 0.02, "relative_by_structure": {"Left": 0.08}},
    {"scenarios": "each"},
    {"scenarios": "each", "relative": 0.02},
    {"scenarios": "hull"},
    {"lower": "low", "upper": "high"},
]
DEVIATION = {"structure": "Target", "minimize": "rms_deviation", "threshold": 50}
LEFT = {"structure": "Left", "minimize": "rms_overdose", "threshold": 10}
BACK = {"structure": "Back", "minimize": "rms_overdose", "threshold": 15}
GOALS = [
    DEVIATION,
    LEFT,
    {"structure": "Target", "minimize": "rms_underdose", "threshold": 55},
    {"structure": "Target", "minimize": "mean_distance", "threshold": 48},
    {"structure": "Left", "minimize": "eud", "exponent": 6},
    {"structure": "Right", "minimize": "eud", "exponent": 1.5},
    {"structure": "Target", "maximize": "eud", "exponent": -8},
    {"structure": "Target", "maximize": "eud", "exponent": 0.5},
    {"structure": "Left", "minimize": "eud_distance", "threshold": 0, "exponent": 4},
    {"sum": [DEVIATION | {"penalty": 30}, LEFT | {"penalty": 3}, BACK]},
    {"sum": [LEFT | {"penalty": 4}, {"structure": "Back", "minimize": "hottest", "volume": 20}]},
]
WIDE = [{"structure": "Target", "min": 25}, {"structure": "Body", "max": 75}]


def case_for(seed):
    case = random_case(seed, shifts=(0.3, -0.3), coarse=seed % 2 == 1)
    return replace(case, matrices={"low": 0.96 * case.dose, "high": 1.07 * case.dose})


def assert_optimal(case, data, weights, level):
    oracle, program = CurvedOracle(case, data), Problem.of(case, Protocol(**data)).program
    best = oracle.least(lambda w: weights @ oracle.objectives(w, level), level)
    solution = Solver().solve(program, weights, level, Accuracy(1e-4))
    assert (solution is None) == np.isinf(best)
    if solution is not None:
        assert oracle.miss(solution.x, level) <= 1e-6
        np.testing.assert_allclose(solution.values, oracle.values(solution.x, level), atol=1e-8)
        assert weights @ solution.values == pytest.approx(best, abs=3e-4)
        assert best - 1e-3 <= solution.cut.own[1] <= best + 1e-4
    return solution


@pytest.mark.parametrize(("seed", "goal", "uncertainty"), numbered(GOALS, UNCERTAINTIES))
def test_as_an_objective(seed, goal, uncertainty):
    data = settings([goal, {"structure": "Body", "minimize": "mean"}], WIDE, uncertainty)
    assert assert_optimal(case_for(seed), data, np.array([1.0, 0.5]), 0.6)


@pytest.mark.parametrize(("seed", "goal", "uncertainty"), numbered(GOALS[:8], UNCERTAINTIES))
def test_as_a_bound_that_binds(seed, goal, uncertainty):
    case, level, is_upper = case_for(seed), 0.6, "minimize" in goal
    opposed = {"structure": "Body", "minimize": "mean"}
    if goal["structure"] != "Target":
        opposed = {"structure": "Target", "maximize": "mean"}
    free = CurvedOracle(case, settings([goal, opposed], WIDE, uncertainty))
    ends = [free.weighted(level)(weights)[0] for weights in ([1, 1e-3], [1e-3, 1])]
    keys = {key: goal[key] for key in ("threshold", "exponent") if key in goal}
    word = f"max_{goal['minimize']}" if is_upper else f"min_{goal['maximize']}"
    bound = {"structure": goal["structure"], word: keys | {"dose": abs(np.mean(ends))}}
    data = settings([opposed], [*WIDE, bound], uncertainty)
    solution = assert_optimal(case, data, np.ones(1), level)

    # The level that it is said to hold up to is the last at which it does.
    alone = settings([opposed], [bound], uncertainty)
    held = Problem.of(case, Protocol(**alone, beamlets={"max_weight": 1e4})).program
    top, oracle = held.project(Products(solution.x)), CurvedOracle(case, alone)
    assert oracle.miss(solution.x, top) <= 1e-6
    assert top == 1 or oracle.misses(cp.Constant(solution.x), top + 1e-3).value.max() > 0


def test_a_bound_that_cannot_be_met_is_proved_so():
    bound = {"structure": "Target", "max_rms_deviation": {"threshold": 50, "dose": 0.5}}
    assert assert_optimal(case_for(0), settings([LEFT], [bound]), np.ones(1), 1.0) is None


FRONTS = [
    ([DEVIATION, LEFT], []),
    ([{"sum": [DEVIATION | {"penalty": 9}, GOALS[2]]}, {"sum": [LEFT, BACK]}], WIDE),
    ([GOALS[6], GOALS[4]], WIDE),
    ([GOALS[3], GOALS[10]], [{"structure": "Target", "min_eud": {"exponent": -5, "dose": 38}}]),
    ([LEFT, BACK], [{"structure": "Target", "max_rms_deviation": {"threshold": 50, "dose": 9}}]),
]


@pytest.mark.parametrize(
    ("seed", "goals", "uncertainty"),
    [(seed, FRONTS[seed % 5], UNCERTAINTIES[(2, 3, 6)[seed % 3]]) for seed in (0, 2, 3, 4, 6)],
)
def test_no_point_of_a_sweep_lies_beyond_the_gap(seed, goals, uncertainty):
    case, data = case_for(seed), settings(*goals, uncertainty, beamlets={"max_weight": 30})
    front, oracle = compute_front(case, Protocol(**data), tolerance=0.08), CurvedOracle(case, data)
    assert front.gap <= 0.08 and front.gap_scope == ""
    oracle.assert_valid(front)
    assert oracle.true_gap(front, levels=4, directions=5) <= front.gap + 1e-4


def test_one_cut_serves_many_levels_of_a_curved_staircase():
    case = case_for(0)
    data = settings([DEVIATION, LEFT], [], {"scenarios": "each"}, beamlets={"max_weight": 30})
    front, oracle = compute_front(case, Protocol(**data)), CurvedOracle(case, data)
    oracle.assert_valid(front)
    assert oracle.true_gap(front, levels=11, directions=3) <= front.gap + 1e-4 <= 0.0401
    with mock.patch.object(Sandwich, "_lowest_serving", lambda _, normal, high: high):
        level_by_level = compute_front(case, Protocol(**data))
    assert len(front.r) < 0.7 * len(level_by_level.r)


@pytest.mark.parametrize(("kind", "is_linear"), [(0, False), (1, True), (3, True), (3, False)])
def test_limited_trade_offs_are_proved_within_their_limits(kind, is_linear, tmp_path):
    uncertainty = UNCERTAINTIES[kind]
    objectives = [DEVIATION | {"penalty": 20}, LEFT | {"penalty": 3}, BACK]
    data = settings(3 if is_linear else objectives, WIDE, uncertainty, tradeoff_limit=8)
    case, rng = case_for(4), np.random.default_rng(0)
    compute_front(case, Protocol(**data), tolerance=0.1).save(tmp_path / "front.mat")
    front, oracle = load_front(tmp_path / "front.mat", case), CurvedOracle(case, data)
    archive = front._archive
    assert front.gap <= 0.1 and "factor of 8" in front.gap_scope
    oracle.assert_valid(front)
    for point in archive.points:  # none lies at an end where an objective has almost no weight
        shares = point.weights / archive.edges.diagonal()
        assert shares.max() <= 12 * shares.min()
    for level in (0.0, 0.4, 1.0):
        best, granted = oracle.weighted(level), max(0.0, level - front.gap)
        behind = oracle.shortfall(front.w, granted, archive.edges @ archive.ranges, archive.edges)
        for mix in [*np.eye(3), *rng.dirichlet(np.full(3, 0.5), 5)]:
            assert behind(best(mix @ archive.edges)) <= front.gap + 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_every_cut_holds_at_every_level(seed):
    """Cuts are carried from their own level to others, also where two sides share a root."""
    objectives = [{"sum": [DEVIATION | {"penalty": 9}, LEFT]}, GOALS[3], GOALS[4]]
    data = settings(objectives, WIDE, {"relative": 0.2, "relative_by_structure": {"Left": 0.1}})
    case, rng = case_for(seed), np.random.default_rng(seed)
    program, oracle = Problem.of(case, Protocol(**data)).program, CurvedOracle(case, data)
    cut = Solver().solve(program, rng.dirichlet(np.ones(3)), 0.5, Accuracy(1e-5)).cut
    for level in (0.0, 0.3, 0.5, 0.9):
        weights, bound = cut.at(level)
        best = oracle.least(lambda w, r=level, y=weights: y @ oracle.objectives(w, r), level)
        assert best - 0.5 <= bound <= best + 1e-5


@pytest.mark.parametrize("settings_", [{"method": "sdp"}, {"solver": "highs"}])
def test_what_cannot_take_them_says_so(settings_):
    protocol = Protocol(**settings([DEVIATION, LEFT], WIDE, beamlets={"max_weight": 30}))
    with pytest.raises(InputError, match=r"linear goals only|not all linear"):
        compute_front(case_for(0), protocol, **settings_)


def test_an_eud_that_is_not_convex_in_that_direction_is_refused():
    with pytest.raises(InputError, match=r'EUD\(-3\) is not convex.*maximize = "eud"'):
        Protocol(objectives=[{"structure": "Left", "minimize": "eud", "exponent": -3}])


def test_a_picked_plan_can_be_checked_and_improved():
    case, data = case_for(2), settings([DEVIATION, {"sum": [LEFT, BACK]}], WIDE)
    oracle = CurvedOracle(case, data)
    plan = compute_front(case, Protocol(**data), tolerance=0.2).pick(0.7)
    better = plan.reoptimize()
    assert plan.r == better.r == 0.7 and np.all(better.objectives <= plan.objectives + 1e-6)
    for own in (plan, better):
        margin = -oracle.least(
            lambda w, f=own.objectives: cp.max(oracle.objectives(w, 0.7) - f), 0.7
        )
        assert margin - 1e-5 <= own.check().epsilon <= 1.05 * margin + 1e-3
    assert better.check().epsilon <= 1e-3


def test_the_front_holds_the_plan_of_optimize_and_opens_there():
    case = case_for(3)
    protocol = Protocol(**settings([DEVIATION | {"penalty": 20}, LEFT], [], {"relative": 0.05}))
    with pytest.warns(UserWarning, match="counts only if"):
        nominal = optimize(case, protocol)
    front = compute_front(case, protocol)
    assert front.pick().r == 0
    np.testing.assert_allclose(front.pick().objectives, nominal.objectives, rtol=0.01)
    robust = optimize(case, protocol, robustness=0.5)
    np.testing.assert_allclose(front.pick(0.5).objectives, robust.objectives, rtol=0.02)
