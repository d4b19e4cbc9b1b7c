"""Certificates of fronts against Pareto points from SciPy's HiGHS, and picking from fronts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from matrad_invrob.errors import InfeasibleError
from tests.support.intervals import random_data, unbounded


def pareto_points(data, count):
    """(objectives, r) at random levels and at both ends, with even and with extreme weights."""
    rng, top = np.random.default_rng(0), data.top()
    for number in range(count):
        r = top * np.clip(rng.uniform(-0.1, 1.1), 0, 1)
        weights = rng.dirichlet(np.full(len(data.G), [1.0, 0.15][number % 2])) + 1e-5
        yield data.G @ data.best(weights, r), r


def shortfall(data, front, values, r):
    """In ranges, how far the best mix that truly holds at level r stays behind the values."""
    count, parts = len(front), np.abs(front.x)
    rows = np.block(
        [
            [data.G @ front.x, -front.ranges[:-1, None]],
            [data.A @ front.x + r * data.dA @ parts, np.zeros((len(data.b), 1))],
        ]
    )
    right = np.r_[values, data.b - r * data.db + 1e-6]
    bounds = [(0, None)] * count + [(None, None)]
    found = linprog(np.eye(count + 1)[-1], rows, right, [np.r_[np.ones(count), 0]], [1], bounds)
    return found.fun if found.status == 0 else np.inf


def assert_valid(data, front):
    np.testing.assert_allclose(front.objectives, data.G @ front.x, atol=1e-9)
    assert max(data.miss(x, r) for x, r in zip(front.x.T, front.r, strict=True)) < 1e-6


def assert_certified(data, front, samples=80):
    assert_valid(data, front)
    allowance = front.gap * front.ranges[-1]
    points = pareto_points(data, samples)
    worst = max(shortfall(data, front, values, max(0, r - allowance)) for values, r in points)
    assert worst <= front.gap + 1e-6


@pytest.mark.parametrize(
    ("method", "seed", "objectives", "room", "tolerance"),
    [
        ("exact", 1, 2, 1.5, 0.05),
        ("exact", 2, 2, 0.4, 0.1),
        ("exact", 3, 3, 1.5, 0.15),
        ("exact", 5, 4, 1.5, 0.25),
        ("exact", 7, 5, 1.5, 0.35),
        ("levels", 1, 2, 1.5, 0.05),
        ("levels", 1, 3, 0.2, 0.15),
        ("levels", 1, 4, 0.1, 0.25),
        ("levels", 1, 5, 0.1, 0.35),
    ],
)
def test_every_pareto_point_is_within_the_proved_gap(method, seed, objectives, room, tolerance):
    data = random_data(seed, objectives, room=room)
    front = data.problem().front(method, tolerance)
    # The fixed steps of "levels" leave a gap of their own in r.
    assert front.gap <= tolerance + (method == "levels") * 0.04 / front.r.max()
    assert front.r.max() == pytest.approx(data.top(), abs=2e-3)
    assert_certified(data, front)


def test_the_check_of_a_certificate_can_fail():
    data = random_data(1)
    front = data.problem().front(tolerance=0.3)
    front.gap /= 20
    with pytest.raises(AssertionError):
        assert_certified(data, front, samples=30)


def test_a_front_with_only_b_uncertain():
    data = replace(random_data(1), dA=np.zeros((10, 6)))
    assert_certified(data, data.problem().front(tolerance=0.02))


def test_a_front_of_free_variables():
    data = unbounded(random_data(5, room=0.4))
    assert_certified(data, data.problem().front(tolerance=0.1), samples=40)


def test_a_front_in_wild_units():
    data = random_data(7)
    scaled, x_units, units = data.rescaled(np.random.default_rng(0), decades=8)
    front = scaled.problem().front(tolerance=0.1)
    front.x, front.objectives = front.x / x_units[:, None], front.objectives / units[:, None]
    front.ranges = front.ranges / np.r_[units, 1]
    assert front.gap <= 0.1
    assert_certified(data, front, samples=40)


@pytest.mark.parametrize("linear_cut", [False, True])
def test_the_relaxed_front_bounds_the_true_one_and_its_projections_hold(linear_cut):
    data = random_data(1)
    front = data.problem().front("sdp", 0.05, linear_cut=linear_cut)
    assert_valid(data, front)
    assert front.gap <= 0.05 and np.any(front.r < front.r_relaxed - 0.02)
    assert np.sum(front.r == 1) >= 2  # the worst-case front that it was seeded with
    for x, r in zip(front.x.T, front.r, strict=True):
        assert r == 1 or data.miss(x, r + 1e-4) > 0
    relaxed = np.r_[front.objectives, [-front.r_relaxed]] / front.ranges[:, None]
    directions = np.random.default_rng(0).dirichlet(np.ones(3), 200)
    for values, r in pareto_points(data, 30):
        reached = (directions @ relaxed).min(axis=1)
        assert np.all(reached <= directions @ (np.r_[values, -r] / front.ranges) + front.gap)


@pytest.mark.parametrize("method", ["exact", "levels", "sdp"])
def test_navigation_check_and_reoptimisation(method):
    data = random_data(5)
    problem = data.problem()
    front = problem.front(method, 0.1)
    limits = np.array([front.pick(1.0).objectives[0] - 0.01, np.inf])
    for relaxed in {False, method == "sdp"}:
        picked = front.pick(0.5, limits, relaxed=relaxed)
        assert (picked.r_relaxed if relaxed else picked.r) >= 0.5 - 1e-9
        assert picked.objectives[0] <= limits[0] + 1e-7 and data.miss(picked.x, picked.r) < 1e-6
        margin = data.margin(picked.objectives, picked.r)
        assert margin - 1e-7 <= problem.check(picked).epsilon <= 1.05 * margin + 1e-4
        better = problem.reoptimize(picked)
        assert better.r >= picked.r and np.all(better.objectives <= picked.objectives + 1e-7)
        assert data.margin(better.objectives, better.r) < 1e-4
    with pytest.raises(InfeasibleError, match="can go down to"):
        front.pick(limits=-1e3)
    with pytest.raises(InfeasibleError, match="r can be at most"):
        front.pick(1.0, [front.objectives[0].min() + 1e-6, np.inf])
