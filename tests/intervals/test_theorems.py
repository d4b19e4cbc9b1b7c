"""Each definition and theorem of the paper, against brute force or SciPy's HiGHS."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from matrad_invrob.errors import InfeasibleError
from matrad_invrob.intervals import QCQP, Interval, IntervalProblem, is_strong_solution, split
from tests.support.intervals import random_data

# x[0] + x[1] >= 1 and x >= 0.2, with x[2] in no objective. Only x[2] makes the last row robust.
ROWS = Interval([[-1, -1, 0], [0, 0, -1]], [[0, 0, 0], [0, 0, 0.5]])
CORNER = IntervalProblem(np.eye(2, 3), ROWS, [-1, -1], lower=0.2, upper=[2, 2, 3])


def corners(interval):
    for signs in product([-1, 1], repeat=interval.centre.size):
        yield interval.centre + np.reshape(signs, interval.shape) * interval.offset


def small_system(seed):
    rng = np.random.default_rng(seed)
    A = Interval(rng.normal(size=(3, 2)), rng.random((3, 2)))
    return A, Interval(rng.normal(size=3) + 0.5, 0.3 * rng.random(3))


def unsolvable_member(A, b):
    """A matrix of A with y' A = 0 for some y >= 0 with y' b < 0, or None."""
    found = linprog(b.lower, np.r_[A.lower.T, -A.upper.T], np.zeros(4), bounds=(0, 1))
    if found.fun > -1e-9:
        return None
    return A.centre - A.offset * (found.x @ A.centre) / (found.x @ A.offset)


def test_a_system_has_a_strong_solution_unless_a_member_is_unsolvable():
    outcomes = set()
    for seed in range(12):
        A, b = small_system(seed)
        problem, member = IntervalProblem([0, 0], A, b, -np.inf), unsolvable_member(A, b)
        outcomes.add(member is None)
        if member is None:
            x = problem.weighted_sum([1], 1).x
            assert all(np.all(one @ x <= b.lower + 1e-6) for one in corners(A))
            continue
        assert np.all(np.abs(member - A.centre) <= A.offset + 1e-9)
        assert not linprog([0, 0], member, b.lower, bounds=(-1e4, 1e4)).success
        with pytest.raises(InfeasibleError):
            problem.weighted_sum([1], 1)
    assert outcomes == {True, False}


def test_rohns_three_conditions_are_equivalent():
    outcomes = set()
    for seed in range(12):
        A, b = small_system(seed)
        lp = IntervalProblem([0, 0], A, b, -np.inf).lp(1)
        for x in np.random.default_rng(seed).normal(0, 0.5, size=(10, 2)):
            strong = all(np.all(one @ x <= right) for one in corners(A) for right in corners(b))
            assert is_strong_solution(A, b, x) == strong
            assert np.all(lp.A @ np.concatenate(split(x)) <= lp.b) == strong
            outcomes.add(strong)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("x", "kind", "epsilon", "wanted"),
    [
        ([0.5, 0.5, 1], "pareto", 0, True),
        ([0.5, 0.5, 1], "strict", 0, False),
        ([0.2, 1.5, 1], "weak", 0, True),
        ([0.2, 1.5, 1], "pareto", 0, False),
        ([0.7, 0.7, 1], "weak", 0.19, False),
        ([0.7, 0.7, 1], "weak", 0.2, True),
        ([0.7, 0.7, 1], "pareto", 0.19, False),
        ([0.7, 0.7, 1], "pareto", 0.21, True),
        ([0.3, 1.5, 1], "weak", 0.1, True),
        ([0.3, 1.5, 1], "pareto", 0.1, False),
    ],
)
def test_the_kinds_of_efficiency(x, kind, epsilon, wanted):
    assert CORNER.is_efficient(x, 0, kind, epsilon) is wanted


def test_strict_efficiency_is_about_x_and_not_about_its_split():
    problem = IntervalProblem(np.eye(2), [[-1, -1]], [0], -np.inf)
    assert problem.is_efficient([-1, 1], 0, "strict")
    assert not IntervalProblem([1, 1], [[-1, -1]], [0], -np.inf).is_efficient([-1, 1], 0, "strict")


@pytest.mark.parametrize("seed", range(4))
def test_a_rank_one_optimum_solves_the_qcqp(seed):
    rng = np.random.default_rng(seed)
    Q, q = rng.normal(size=(2, 2)) - 2 * np.eye(2), rng.normal(size=2)
    found = QCQP((Q, q, 1), [(np.eye(2), 0, -1)]).relax()
    angles = np.linspace(0, 2 * np.pi, 20_000)
    disc = np.c_[np.cos(angles), np.sin(angles)]  # the optimum is on the rim, as Q is not convex
    values = np.sum(disc @ Q * disc, axis=1) + 2 * disc @ q + 1
    assert found.is_rank_one and found.value == pytest.approx(values.min(), abs=1e-5)
    np.testing.assert_allclose(found.x, disc[values.argmin()], atol=1e-3)


def test_the_relaxation_has_rank_one_where_the_projection_loses_nothing():
    data, weights = random_data(1), np.array([0.3, 0.7, 0.5])
    assert not data.problem().relax(weights).is_rank_one
    data = replace(data, dA=0 * data.dA)
    found = data.problem().relax(weights)
    assert found.is_rank_one and found.r >= found.r_relaxed
    for r in np.linspace(0, 1, 11):
        assert found.value <= weights @ np.r_[data.G @ data.best(weights[:2], r), -r] + 1e-6


def test_an_optimum_of_higher_rank_is_only_a_bound():
    found = QCQP((np.ones((3, 3)) - np.eye(3), 0, 0), magnitude=1).relax()
    assert not found.is_rank_one
    assert found.value == pytest.approx(-3, abs=1e-5)  # the corners of the cube reach -2


@pytest.mark.parametrize("seed", range(6))
def test_the_projection_of_a_relaxed_point_exists_and_is_weakly_epsilon_efficient(seed):
    data = random_data(seed)
    problem = data.problem()
    found = problem.relax([0.5, 0.5, 1.5])
    assert data.miss(found.x, found.r) < 1e-6
    epsilon = problem.check(found).epsilon
    assert epsilon == pytest.approx(data.margin(found.objectives, found.r), rel=0.03, abs=1e-4)
    for r in np.linspace(found.r, 1, 8):
        assert data.margin(found.objectives, r) <= epsilon + 1e-7


def test_epsilon_is_in_the_callers_units():
    data = random_data(1)
    x = (data.best(np.array([1, 0]), 0.6) + data.best(np.array([0, 1]), 0.6)) / 2
    for units in ([1, 1e4], [1e3, 1e-3], [30, 1]):
        scaled = replace(data, G=np.array(units)[:, None] * data.G)
        wanted = scaled.margin(scaled.G @ x, 0.3)
        assert wanted * 0.9999 <= scaled.problem().check(x, 0.3).epsilon <= wanted * 1.03


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5])
def test_strictly_efficient_at_its_level_is_efficient_with_r(seed):
    data = random_data(seed)
    problem, x = data.problem(), data.best(np.array([0.5, 0.5]), 0.4)
    assert problem.is_efficient(x, kind="strict")
    verdict = problem.check(x)
    assert verdict.efficient and "strictly efficient" in verdict.reason
    r = problem.project(x)
    assert r < 1 and data.margin(data.G @ x, r) < 1e-5 and data.margin(data.G @ x, r + 0.01) < 0


def test_merely_efficient_at_its_level_is_not_enough():
    x = [0.5, 0.5, 1.25]  # holds up to r = 0.4, and a larger x[2] up to r = 1
    assert CORNER.project(x) == 0.4 and CORNER.is_efficient(x)
    assert not CORNER.check(x).efficient
    assert CORNER.check([0.5, 0.5, 2.5]).efficient
    assert not CORNER.check([0.5, 0.5, 2.5], r=0.9).efficient


def test_efficiency_with_r_is_also_found_without_strictness():
    problem = IntervalProblem(np.eye(2, 3), Interval([[-1, -1, 0]], [[0.5, 0.5, 0]]), [-1], 0, 2)
    assert not problem.is_efficient([0.6, 0.6, 1], kind="strict")
    assert problem.check([0.6, 0.6, 1]).efficient


def test_reoptimising_a_weakly_efficient_point_makes_it_efficient():
    better = CORNER.reoptimize([0.2, 1.5, 1])
    np.testing.assert_allclose(better.objectives, [0.2, 0.8], atol=1e-4)


@pytest.mark.parametrize("form", ["literal", "decomposed"])
@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_a_relaxed_optimum_at_r_0_is_weakly_efficient_with_the_same_value(seed, form):
    data, weights = random_data(seed), np.array([0.3, 0.7, 1e-3])  # b is uncertain: r is not free
    found = data.problem().relax(weights, form)
    assert found.r_relaxed < 1e-3 and found.r < 1e-3
    nominal = weights[:2] @ data.G @ data.best(weights[:2], 0.0)
    assert found.value == pytest.approx(nominal, abs=1e-5)
    assert data.margin(found.objectives, 0.0) < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_at_r_1_the_relaxation_loses_nothing(seed):
    data, weights = random_data(seed), np.array([0.3, 0.7])
    assert data.miss(data.problem().relax([0, 0, 1], "literal").x, 1.0) < 1e-4
    found = data.problem().relax([*weights, 1e4])
    assert found.r_relaxed > 1 - 1e-6 and found.r > 0.99
    worst_case = weights @ data.G @ data.best(weights, 1.0)
    assert weights @ found.objectives == pytest.approx(worst_case, abs=5e-3)


def test_the_verdict_names_the_cases_r_0_and_r_1():
    problem = random_data(1).problem()
    inner = (problem.weighted_sum([1, 0], 1).x + problem.weighted_sum([0, 1], 1).x) / 2
    verdict = problem.check(inner)
    assert not verdict.efficient and "weakly efficient outright" in verdict.reason
    nominal = (problem.weighted_sum([1, 0], 0).x + problem.weighted_sum([0, 1], 0).x) / 2
    relaxed = replace(problem.weighted_sum([1, 0], 0), x=nominal, r_relaxed=0.0)
    assert "relaxation is exact" in problem.check(relaxed).reason


@pytest.mark.parametrize("seed", range(4))
def test_an_efficient_point_at_r_1_lifts_to_an_efficient_point_of_the_sdp(seed):
    import cvxpy as cp

    data, weights = random_data(2 * seed), np.array([0.3, 0.7])
    problem = data.problem()
    z = np.r_[1, problem.weighted_sum(weights, 1).x, 1]
    objective, *rows, _ = (matrix.toarray() for matrix in problem.qcqp([*weights, 0]).matrices())
    assert max(z @ row @ z for row in rows) < 1e-6
    # Whatever dominates z z' has r = 1 too. With Z[r, r] <= 1 its last row then equals its first.
    Y, repeat = cp.Variable((7, 7), PSD=True), np.eye(7)[[*range(7), 0]]
    Z = repeat @ Y @ repeat.T
    kept = [Y[0, 0] == 1, cp.diag(Y)[1:] <= data.upper**2, *(cp.trace(M @ Z) <= 0 for M in rows)]
    least = cp.Problem(cp.Minimize(cp.trace(objective @ Z)), kept).solve("CLARABEL")
    assert least == pytest.approx(z @ objective @ z, abs=1e-5)
