"""Any mix's own figures are a wish that pick meets, and what it refuses no mix has."""

import functools
import re

import cvxpy as cp
import numpy as np
import pytest

from matrad_invrob import InfeasibleError, Protocol, assess, compute_front
from matrad_invrob.pareto.navigation.true_mixes import plane_of
from matrad_invrob.program.products import Products
from tests.support.curved_oracle import CurvedOracle
from tests.support.oracle import BOUNDS, OBJECTIVES, random_case, settings

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

EACH = {"scenarios": "each"}
TAILS = [
    {"structure": "Back", "minimize": "hottest", "volume": 25},
    {"structure": "Left", "minimize": "overdose", "threshold": 10},
]
SPARE = {"minimize": "rms_overdose", "threshold": 10}
CURVED = [
    {"structure": "Target", "minimize": "rms_deviation", "threshold": 50, "penalty": 30},
    {"name": "Rest", "sum": [SPARE | {"structure": name} for name in ("Left", "Back")]},
    {"structure": "Right", "minimize": "eud", "exponent": 6},
]
KINDS = {
    "means": settings(2),
    "extremes": settings(OBJECTIVES[2:], [BOUNDS[0] | {"delta": 1}, BOUNDS[1]]),
    "narrow": settings(3, uncertainty={"relative": 0.3}),
    "tails": settings(TAILS, uncertainty=EACH),
    "hull": settings(3, uncertainty={"scenarios": "hull"}),
    "curved": settings(CURVED, [], EACH),
    "curved bounds": settings(CURVED[:2], BOUNDS),
    "sdp": settings(2),
}


@functools.cache
def solved(kind):
    case, data = random_case(1, shifts=(-0.4, 0.4)), KINDS[kind]
    method = "sdp" if kind == "sdp" else "exact"
    front = compute_front(case, Protocol(**data), method=method, tolerance=0.2)
    return front, CurvedOracle(case, data)


def random_shares(rng, count):
    used = rng.choice(count, min(count, rng.integers(2, 5)), replace=False)
    return np.bincount(used, rng.dirichlet(np.ones(len(used))), count)


@pytest.mark.parametrize("kind", KINDS)
def test_the_figures_of_any_stored_plan_and_any_mix_are_met(kind):
    (front, oracle), rng = solved(kind), np.random.default_rng(0)
    stored = rng.permutation(len(front))[:4]
    wishes = [(front.r[p], front.objectives[:, p]) for p in stored]
    for shares in [
        *np.eye(len(front))[stored],
        *(random_shares(rng, len(front)) for _ in range(8)),
    ]:
        own = assess(front.case, front.protocol, front.w @ shares)
        wishes.append((own.r, own.objectives))
    for number, (r, values) in enumerate(wishes):
        level = None if number % 5 == 4 else r
        plan = front.pick(level, dict(zip(front.objective_names, values, strict=True)))
        assert plan.r >= (level or 0) and oracle.miss(plan.w, plan.r) <= 1e-6
        assert np.all(oracle.values(plan.w, plan.r) <= oracle.signs * values + 1e-6)


@pytest.mark.parametrize("uncertainty", [{"relative": 0.05}, EACH])
def test_the_figures_of_a_mix_that_lets_other_voxels_go_are_met(uncertainty):
    goals = [
        {"structure": "Target", "dose_volume": "D90 >= 48"},
        {"structure": "Back", "dose_volume": "V25 <= 30%"},
        BOUNDS[1],
    ]
    case, rng = random_case(1, shifts=(-0.3, 0.3)), np.random.default_rng(0)
    data = settings(OBJECTIVES[:2], goals, uncertainty)
    front, oracle = compute_front(case, Protocol(**data), tolerance=0.2), CurvedOracle(case, data)
    for _ in range(8):
        own = assess(case, front.protocol, front.w @ random_shares(rng, len(front)))
        plan = front.pick(own.r, dict(zip(front.objective_names, own.objectives, strict=True)))
        assert plan.r >= own.r and np.all(oracle.signs * (plan.objectives - own.objectives) <= 1e-6)
        for rows in oracle.matrices(own.r, "Target", -1):
            assert np.percentile(rows @ plan.w, 10) >= 48 - 1e-9
        for rows in oracle.matrices(own.r, "Back", 1):
            assert np.mean(rows @ plan.w >= 25) <= 0.3


@pytest.mark.parametrize("kind", ["extremes", "tails", "hull", "curved"])
def test_the_offer_is_the_best_of_all_mixes(kind):
    front, oracle = solved(kind)
    name, level = front.objective_names[1], 0.6 * front.r.max()
    shares = cp.Variable(len(front), nonneg=True)
    rows = [cp.sum(shares) == 1, oracle.misses(front.w @ shares, level) <= 0]
    best = cp.Problem(cp.Minimize(oracle.objectives(front.w @ shares, level)[1]), rows).solve()
    with pytest.raises(InfeasibleError) as error:
        front.pick(level, {name: best - 0.01})
    offer = float(re.search(r"can go down to (\S+)", str(error.value))[1])
    assert best - 1e-5 <= offer <= best + 1.1e-3
    assert front.pick(level, {name: offer}).objectives[1] <= offer + 1e-6


@pytest.mark.parametrize("kind", ["extremes", "tails", "curved"])
def test_a_plane_touches_its_function_and_lies_below_it_at_every_level(kind):
    front, rng = solved(kind)[0], np.random.default_rng(1)
    for function, _ in front._problem.program.functions():
        shares, level = random_shares(rng, len(front)), rng.random()
        tangents = function.tangents(Products(front.w @ shares), level, -np.inf)
        planes = np.array([plane_of(tangent, front.w, shares, level) for tangent in tangents])
        for number in range(20):
            room = function.value(Products(front.w @ shares), level)
            room -= ((planes[:, 0] + level * planes[:, 1]) @ shares).max()
            assert -1e-9 <= room <= (np.inf if number else 1e-9)
            shares, level = random_shares(rng, len(front)), rng.random()
