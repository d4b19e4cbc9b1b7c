"""The two forms of the SDP against each other, and the relaxation of planning problems."""

import json
import sys
import types

import numpy as np
import pytest
from scipy import sparse

from matrad_invrob import load_case, load_protocol
from matrad_invrob.errors import InputError
from matrad_invrob.intervals import QCQP, Interval, IntervalProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.relaxation.decomposed import Relaxation
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.external.conic import mosek_obstacle
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver
from tests.support.intervals import random_data

WEIGHTS = np.array([0.4, 0.6, 0.7])


def assert_feasible(data, found, weights):
    """Z against the paper's constraints, read off its entries."""
    negative = np.flatnonzero(data.lower < 0)
    magnitude = np.maximum(np.abs(data.lower), np.abs(data.upper))
    scale = np.r_[1, magnitude, magnitude[negative], 1]
    scaled = found.Z / np.outer(scale, scale)
    assert np.linalg.eigvalsh(scaled).min() >= -1e-7 and scaled[0, 0] == pytest.approx(1)
    assert np.diag(scaled).max() <= 1 + 1e-7 and scaled[[0, -1]].min() >= -1e-7
    count, r = len(magnitude), found.Z[0, -1]
    x, y = found.Z[0, 1 : 1 + count].copy(), found.Z[-1, 1 : 1 + count].copy()
    x[negative] -= found.Z[0, 1 + count : -1]
    y[negative] += found.Z[-1, 1 + count : -1]
    assert np.max(data.A @ x + data.dA @ y + r * data.db - data.b) <= 1e-6
    assert np.all((data.lower - 1e-6 <= x) & (x <= data.upper + 1e-6))
    assert weights @ np.r_[data.G @ x, -r] == pytest.approx(found.value, abs=1e-6)


@pytest.mark.parametrize("linear_cut", [False, True])
@pytest.mark.parametrize("seed", range(18))
def test_both_forms_have_one_optimum(seed, linear_cut):
    rng = np.random.default_rng(seed)
    data = random_data(seed, 2 + seed % 2, 3 + seed, 5 + 2 * seed, room=rng.choice([0.2, 1.5]))
    weights, problem = rng.random(len(data.G) + 1) * [*[1] * len(data.G), 4], data.problem()
    literal, decomposed = (
        problem.relax(weights, form, linear_cut=linear_cut) for form in ("literal", "decomposed")
    )
    assert decomposed.value == pytest.approx(literal.value, rel=1e-5)
    for found in (literal, decomposed):
        assert_feasible(data, found, weights)
        assert data.miss(found.x, found.r) < 1e-5


@pytest.mark.parametrize("form", ["literal", "decomposed"])
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_does_not_depend_on_units(seed, form):
    data = random_data(seed)
    scaled, _, units = data.rescaled(np.random.default_rng(seed), decades=8)
    found = scaled.problem().relax(WEIGHTS / np.r_[units, 1], form)
    assert found.value == pytest.approx(data.problem().relax(WEIGHTS).value, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_relaxation_is_a_bound_that_the_cut_tightens(seed):
    data = random_data(seed)
    plain, cut = (data.problem().relax(WEIGHTS, linear_cut=cut).value for cut in (False, True))
    levels = np.linspace(0, 1, 11)
    true = min(WEIGHTS @ np.r_[data.G @ data.best(WEIGHTS[:2], r), -r] for r in levels)
    assert plain + 1e-4 < cut <= true + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_signs_on_all_of_z_change_nothing(seed):
    problem = random_data(seed).problem()
    found, completed = problem.qcqp(WEIGHTS).relax(all_signs=True), problem.relax(WEIGHTS)
    assert found.value == pytest.approx(completed.value, rel=1e-5)
    assert min(found.Z.min(), completed.Z.min()) >= -1e-7


def test_the_matrices_are_the_papers():
    A, b = Interval([[1, 2]], [[3, 4]]), Interval([5], [6])
    matrices = IntervalProblem([7, 8], A, b, [-np.inf, -np.inf]).qcqp([1, 9]).matrices()
    objective, row, corner = (2 * matrix.toarray() for matrix in matrices)
    assert objective[0].tolist() == objective[:, 0].tolist() == [0, 7, 8, -7, -8, -9]
    assert row[0].tolist() == row[:, 0].tolist() == [-10, 1, 2, -1, -2, 6]
    assert row[-1].tolist() == row[:, -1].tolist() == [6, 3, 4, 3, 4, 0]
    assert not objective[1:, 1:].any() and not row[1:-1, 1:-1].any()
    assert corner[0, 0] == corner.sum() == 2


def test_the_matrices_of_a_general_qcqp_give_its_functions():
    rng = np.random.default_rng(0)
    (Q, P), (q, x) = rng.normal(size=(2, 4, 4)), rng.normal(size=(2, 4))
    matrices = QCQP((Q, q, 2), [(sparse.csr_array(P), 0, -1), (None, q, 0)]).matrices()
    z = np.r_[1, x]
    wanted = [x @ Q @ x + 2 * q @ x + 2, x @ P @ x - 1, 2 * q @ x, 1]
    np.testing.assert_allclose([z @ matrix @ z for matrix in matrices], wanted)
    assert all((matrix != matrix.T).nnz == 0 for matrix in matrices)


def test_sign_constraints_of_a_general_qcqp():
    product = (np.diag([1, 0], 1), 0, 0)  # x[0] * x[1], which the last row of Z does not hold
    qcqp = QCQP(product, magnitude=[2, 3, 1], nonnegative=True)
    assert qcqp.relax().value == pytest.approx(-6, abs=1e-5)
    assert qcqp.relax(all_signs=True).value == pytest.approx(0, abs=1e-5)
    with pytest.raises(InputError, match="unbounded"):
        QCQP((-np.eye(2), 0, 0)).relax()


@pytest.mark.parametrize("solver", ["clarabel", "scs", "mosek"])
def test_each_sdp_solver(solver):
    if solver == "mosek" and mosek_obstacle():
        pytest.skip(mosek_obstacle())
    problem = random_data(1).problem()
    found = problem.relax(WEIGHTS, "literal", solver=solver)
    assert found.value == pytest.approx(problem.relax(WEIGHTS).value, rel=1e-5)


def test_too_large_a_literal_problem_points_to_the_other_form(monkeypatch):
    count = 1200
    rows = Interval.relative(sparse.eye_array(count), 0.1)
    problem = IntervalProblem(-np.ones(count), rows, 1, 0, 1)
    monkeypatch.setitem(sys.modules, "cvxpy", None)  # it is refused before any work
    for call in (lambda: problem.relax([1, 1], "literal"), problem.qcqp([1, 1]).relax):
        with pytest.raises(InputError, match=r'order 1202 .* form = "decomposed"'):
            call()


@pytest.fixture(params=["not installed", "no valid licence"])
def obstacle(request, monkeypatch):
    import cvxpy  # noqa: F401  It must look for solvers before it could find the stand-in.

    def unlicensed():
        raise LookupError("rescode.err_missing_license_file(1008)")

    stand_in = types.SimpleNamespace(Env=unlicensed, Error=LookupError)
    monkeypatch.setitem(sys.modules, "mosek", None if "installed" in request.param else stand_in)
    mosek_obstacle.cache_clear()
    yield request.param
    mosek_obstacle.cache_clear()


def test_mosek_is_refused_with_the_reason_and_never_needed(obstacle):
    data = random_data(0)
    problem = data.problem()
    for call in (
        lambda: problem.relax(WEIGHTS, "literal", solver="mosek"),
        lambda: problem.relax(WEIGHTS, solver="MOSEK"),
        lambda: data.problem(solver="mosek"),
        lambda: backend_named("mosek"),
    ):
        with pytest.raises(InputError, match=f"{obstacle}.*the default needs none"):
            call()
    literal = problem.relax(WEIGHTS, "literal")
    assert literal.value == pytest.approx(problem.relax(WEIGHTS).value, rel=1e-5)


def test_the_livers_relaxation_reaches_the_reference(shared):
    cases = shared / "cases"
    problem = Problem.of(load_case(cases / "liver.mat"), load_protocol(cases / "liver.toml"))
    program, hints = Relaxation(problem.program).program, []
    for point in json.loads((cases / "liver.sdp.json").read_text())["points"]:
        weights = np.array(point["weights"])
        found = Solver().solve(program, weights, 0.0, Accuracy(5e-4), hints)
        assert weights @ found.values == pytest.approx(point["value"], abs=1e-3)
        hints = [(found.x, 0.0)]
