"""Leaving far rows out of the checks between must not change a result."""

import numpy as np
import pytest

from matrad_invrob.planning.problem import Problem
from matrad_invrob.program import operators
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import Part, Term
from matrad_invrob.solvers.working_set.near_active import NearActiveRows
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver
from tests.solvers.test_solver import highs, program_of
from tests.support.oracle import protocol, random_case


@pytest.fixture(autouse=True)
def small_matrices_too(monkeypatch):
    monkeypatch.setattr(operators, "_NARROWED_FROM", 0)


@pytest.mark.parametrize("parted_from", [0, np.inf])
@pytest.mark.parametrize("seed", range(6))
def test_a_screen_that_hides_the_binding_rows_does_no_harm(seed, parted_from, monkeypatch):
    monkeypatch.setattr("matrad_invrob.solvers.working_set.near_active._PARTED_FROM", parted_from)
    rng = np.random.default_rng(seed)
    A = rng.random((900, 20)) ** 8
    data = -rng.random((1, 20)), A, 0.1 * A, np.ones(900), np.full(20, 5.0)
    program = program_of(*data, typical=np.full(20, 0.1))
    near_active = NearActiveRows(program)
    near_active.learn(Products(np.eye(20)[0]), 1.0)
    near_active.join(near_active.fork())
    monkeypatch.setattr(NearActiveRows, "patience", 1000)
    best = highs(np.ones(1), 1.0, *data)
    (rows,) = program.constraints
    assert (len(rows.part(near_active.look(best.x)).term) < 450) == (parted_from == 0)
    seen, true = (rows.rows(look(best.x), 1.0) for look in (near_active.look, Products))
    assert np.any((seen == 0) & (true > 1 - 1e-7))
    solution = Solver().solve(program, np.ones(1), 1.0, Accuracy(1e-6), (), near_active)
    assert np.max(1.1 * A @ solution.x) <= 1 + 1e-6
    assert solution.values[0] == pytest.approx(best.fun, abs=2e-5)
    assert solution.cut.own[1] <= best.fun + 1e-8


def test_a_part_has_the_rows_and_the_limits_of_the_whole():
    rng = np.random.default_rng(0)
    A, x, bound, by = rng.random((9, 4)), rng.random(4), rng.random(9), rng.random(9)
    index, positions = rng.permutation(9), np.array([1, 4, 5])
    whole = Term(((operators.Stored(A), 1.0),), index, bound=bound, tightening=by)
    part = Part.of(whole, positions)
    misses = (A @ x)[index] - bound + 0.3 * by
    assert part.term.value(Products(x), 0.3) == pytest.approx(misses[positions].max())
    found, rows = part.find(np.array([8, 5, 0, 1, 2]))
    assert found.tolist() == [False, True, False, True, False]
    assert part.in_whole(rows).tolist() == [5, 1]


@pytest.mark.parametrize("grid", ["ct", "dose"])
@pytest.mark.parametrize("widened", [False, True])
def test_a_narrowed_operator_is_right_in_the_wanted_rows(grid, widened):
    operator = Problem.of(random_case(0, coarse=True), protocol(grid=grid)).model.nominal
    operator = operators.Widened(operator, 3, 20) if widened else operator
    x = np.random.default_rng(0).random(operator.shape[1])
    wanted = np.isin(np.arange(operator.shape[0]), [7, 8, 23])
    narrow, whole = operator.narrowed(wanted).apply(x), operator.apply(x)
    np.testing.assert_allclose(narrow[wanted], whole[wanted])
    assert whole[wanted].all() and narrow.sum() < 0.7 * whole.sum()
    assert operator.narrowed(np.ones_like(wanted)) is operator
