"""Intervals, the LP of a level, the projection and the scalarisations, against SciPy's HiGHS."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from matrad_invrob.errors import InfeasibleError, InputError
from matrad_invrob.intervals import QCQP, Interval, IntervalProblem, dominates, split
from tests.support import ROOT
from tests.support.intervals import random_data, unbounded

SQUARE = IntervalProblem(np.eye(2), Interval([[-1, -1]], 0.1), [-1], 0, 2)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.coo_array])
def test_ends_and_centre_describe_the_same_interval(form):
    lower, upper = np.array([[1, 0], [-4, 0]]), np.array([[3, 0], [2, 1]])
    interval = Interval.between(form(lower), form(upper))
    found = [interval.centre, interval.offset, interval.lower, interval.at(0.5).upper]
    assert all(sparse.issparse(part) == (form is not np.array) for part in found)
    wanted = [[[2, 0], [-1, 0.5]], [[1, 0], [3, 0.5]], lower, [[2.5, 0], [0.5, 0.75]]]
    np.testing.assert_array_equal([sparse.csr_array(part).toarray() for part in found], wanted)


def test_a_relative_offset_is_positive_for_negative_entries():
    np.testing.assert_allclose(Interval.relative([50, -100], 0.02).offset, [1, 2])


def test_split():
    np.testing.assert_array_equal(split([2, -3, 0]), [[2, 0, 0], [0, 3, 0]])


def test_the_callers_arrays_are_neither_kept_nor_changed():
    G, A, b = np.eye(2), sparse.csr_array([[-1.0, -1.0]]), np.array([-1.0])
    problem = IntervalProblem(G, A, b)
    assert A.toarray().tolist() == [[-1, -1]]
    G *= 7
    A.data *= 2
    b *= 5
    problem.lp(0).G[:] = 0
    np.testing.assert_allclose(problem.weighted_sum([1, 2], 0).objectives, [1, 0], atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_lp_of_a_level_has_the_robust_optimum(seed):
    data, weights = random_data(seed), np.array([0.3, 0.7])
    problem = data.problem()
    lp = problem.lp(0.6)
    assert lp.A.shape[1] == 6 + np.sum(data.lower < 0)
    found = linprog(weights @ lp.G, lp.A, lp.b, bounds=np.c_[lp.lower, lp.upper])
    assert data.miss(lp.join @ found.x, 0.6) < 1e-7
    assert found.fun == pytest.approx(weights @ data.G @ data.best(weights, 0.6))
    A, b = problem.uncertainty_set(0.6)
    np.testing.assert_allclose(A.upper, data.A + 0.6 * data.dA)
    np.testing.assert_allclose(b.lower, data.b - 0.6 * data.db)


@pytest.mark.parametrize("seed", range(6))
def test_the_projection_is_the_largest_level(seed):
    data = random_data(seed)
    x = 0.5 * data.best(np.array([1.0, 0]), 0.2) + 0.5 * data.best(np.array([0.8, 0.2]), 0.5)
    r = data.problem().project(x)
    assert data.miss(x, r) < 1e-6 < data.miss(x, r + 1e-4)


def test_what_is_not_even_nominally_feasible_has_no_level():
    assert SQUARE.project([0.4, 0.4]) is None
    assert SQUARE.project([2.5, 0]) is None
    assert SQUARE.project([0.5, 0.5]) == 0
    assert SQUARE.project([2, 2]) == 1


@pytest.mark.parametrize("solver", ["interior", "highs", "clarabel"])
@pytest.mark.parametrize("seed", range(4))
def test_scalarisations(seed, solver):
    data, weights = random_data(seed, objectives=3), np.array([0.2, 0.5, 0.3])
    problem, best = data.problem(solver=solver), data.G @ data.best(weights, 0.5)
    found = problem.weighted_sum(weights, 0.5)
    assert weights @ found.objectives == pytest.approx(weights @ best, abs=1e-5)
    np.testing.assert_allclose(found.objectives, data.G @ found.x)
    assert found.r >= 0.5 and data.miss(found.x, found.r) < 1e-6

    limits = np.array([best[0] + 0.1, np.inf, best[2] + 0.2])
    found = problem.epsilon_constraint(1, limits, 0.5)
    wanted = data.G[1] @ data.best(np.eye(3)[1], 0.5, limits)
    assert found.objectives[1] == pytest.approx(wanted, abs=1e-5)
    assert np.all(found.objectives <= limits + 1e-6)
    assert problem.most_robust(best + 1e-7).r == pytest.approx(0.5, abs=2e-4)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("trouble", ["units", "free", "huge bounds", "slack rows", "sparse"])
def test_awkward_data_give_the_same_optimum(seed, trouble):
    data = changed = random_data(seed, room=0.5)
    weights, x_units, units = np.array([0.6, 0.4]), 1.0, 1.0
    if trouble == "units":
        changed, x_units, units = data.rescaled(np.random.default_rng(seed), decades=8)
    elif trouble == "sparse":
        changed = replace(data, **{k: sparse.csc_array(getattr(data, k)) for k in ("G", "A", "dA")})
    elif trouble == "slack rows":
        more = {key: np.r_[getattr(data, key), getattr(data, key)] for key in ("A", "dA", "db")}
        changed = replace(data, **more, b=np.r_[data.b, np.full(10, 1e9)])
    else:
        most = np.full(6, np.inf if trouble == "free" else 1e9)
        changed = replace(unbounded(data), lower=-most, upper=most)
    problem = changed.problem()
    for r in (0.0, 0.4):
        x = problem.weighted_sum(weights / units, r).x / x_units
        assert data.miss(x, r) < 1e-6
        assert weights @ data.G @ (x - data.best(weights, r)) < 1e-5
    assert problem.most_robust().r == pytest.approx(data.top(), abs=1e-4)


def test_an_uncertain_objective_through_its_epigraph():
    rows = Interval([[2e6, 1e6, -1], [-1, -1, 0]], [[0, 3e6, 0], [0, 0, 0]])
    problem = IntervalProblem([0, 0, 1], rows, [0, -1], lower=[0, 0, -np.inf])
    values = [problem.weighted_sum([1], r).objectives[0] for r in (0, 0.2, 1)]
    np.testing.assert_allclose(values, [1e6, 1.6e6, 2e6], rtol=1e-6)


def test_rows_that_can_have_any_amount_of_room():
    problem = IntervalProblem([1, 1], Interval([[-1, 0]], [[2, 0]]), [-1])
    assert problem.weighted_sum([1], 0.25).objectives[0] == pytest.approx(2, abs=1e-5)
    with pytest.raises(InfeasibleError, match=r"at r = 0\.6\. most_robust"):
        problem.weighted_sum([1], 0.6)


def test_no_rows_and_no_point_and_no_end():
    boxed = IntervalProblem([1, -1], np.zeros((0, 2)), [], -1, 1)
    np.testing.assert_allclose(boxed.front().pick().x, [-1, 1], atol=1e-3)
    empty = IntervalProblem([1, 1], [[1, 1]], [-1], 0, 1)
    for call in (empty.front, empty.most_robust, lambda: empty.relax([1, 1], "literal")):
        with pytest.raises(InfeasibleError):
            call()
    with pytest.raises(InputError, match="without end"):
        IntervalProblem([-1, 1], [[0, 1]], [1]).front()


@pytest.mark.parametrize(
    ("first", "settings", "wanted"),
    [
        ([1, 2], {}, False),
        ([0, 3], {}, False),
        ([0, 2], {}, True),
        ([0, 2], {"strictly": True}, False),
        ([0, 1], {"strictly": True}, True),
        ([0, 1], {"epsilon": 1}, False),
        ([0, 0], {"epsilon": 1}, True),
        ([0, 0], {"epsilon": 1, "strictly": True}, False),
    ],
)
def test_dominance(first, settings, wanted):
    assert dominates(first, [1, 2], **settings) is wanted


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Interval([1, -1], [0.02, -0.02]), "negative in 1 entries"),
        (lambda: Interval([1, 2], [1, 2, 3]), r"shape \(2,\), but the offset \(3,\)"),
        (lambda: Interval([1, np.nan]), "the centre holds NaN"),
        (lambda: Interval([1j]), "real numbers"),
        (lambda: Interval([[1, 2], [3]]), "rows of equal length"),
        (lambda: Interval(sparse.eye_array(2), 0.1), "would fill a sparse matrix"),
        (lambda: Interval.between([1, 2], [2, 1]), "above the upper end in 1"),
        (lambda: IntervalProblem([1, 2, 3], [[1, 1]], [1]), r"G has shape \(1, 3\)"),
        (lambda: IntervalProblem([1, 2], [1, 1], [1]), "A must be a matrix"),
        (lambda: IntervalProblem([1, 2], [[1, 1]], [1, 2]), "b must be a vector of length 1"),
        (lambda: IntervalProblem([1, 2], [[1, 1]], [np.inf]), "b must be finite"),
        (lambda: IntervalProblem([1, 2], [[1, 1]], [1], [0, 3], 2), r"no x\[1\]"),
        (lambda: IntervalProblem([1, 2], [[1, 1]], [1], None), "lower must be real numbers"),
        (lambda: IntervalProblem([1, 2], [[1, 1]], [1], solver="high"), 'mean "highs"'),
        (lambda: IntervalProblem([1, 2], [[1, 1]], [1]).front("sdp"), r"x\[0\] lacks one"),
        (lambda: IntervalProblem([1], [[1]], [1], 0, 1e9).relax([1, 1], "literal"), "Tighten"),
        (lambda: SQUARE.lp(1.5), "r must be a number from 0 to 1"),
        (lambda: SQUARE.weighted_sum([1, -1], 0), "at least 0"),
        (lambda: SQUARE.relax([1, 1]), "then one for r"),
        (lambda: SQUARE.relax([1, 1, 1], "litteral"), 'mean "literal"'),
        (lambda: SQUARE.epsilon_constraint(2, 1, 0), "from 0 to 1"),
        (lambda: SQUARE.front("exakt"), 'mean "exact"'),
        (lambda: SQUARE.front(tolerance="fine"), "tolerance"),
        (lambda: SQUARE.front().pick(relaxed=True), 'method "sdp"'),
        (lambda: SQUARE.check([0.5, 0.5], 0.5), "holds up to r = 0"),
        (lambda: SQUARE.reoptimize([3, 3]), "at no level"),
        (lambda: SQUARE.is_efficient([1, 0], 0, "strict", 0.1), "epsilon belongs"),
        (lambda: QCQP((np.eye(2), [1, 1])), r"\(Q, q, gamma\)"),
        (lambda: QCQP((None, [1, 1], 0), [(np.eye(3), 0, 0)]), "Q of constraint 1"),
        (lambda: dominates([1, 2], [1, 2, 3]), "length 2"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_the_manuals_examples_print_what_it_says(capsys):
    page = (ROOT / "docs" / "intervals.md").read_text(encoding="utf-8")
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.S))
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.M)
    exec(code, {})
    assert promised and capsys.readouterr().out.splitlines() == promised
