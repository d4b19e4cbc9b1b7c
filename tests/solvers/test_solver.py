"""The working set and its back ends against HiGHS on all rows."""

import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from matrad_invrob import InputError
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Stored
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.cuts import prove
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.reductions import Excess, Largest, Tail
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.backend import Answer, Backend, Status, Task
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.external import highs as highs_backend
from matrad_invrob.solvers.external.conic import mosek_obstacle
from matrad_invrob.solvers.external.highs import Highs
from matrad_invrob.solvers.working_set import solver as working_set
from matrad_invrob.solvers.working_set.results import Accuracy, OutOfTimeError
from matrad_invrob.solvers.working_set.solver import Solver

TIGHT = Accuracy(1e-6)


def reduction_of(name, parameter):
    return {"max": Largest(), "tail": Tail(parameter), "excess": Excess(threshold=parameter)}[name]


def program_of(G, A, perturbation, b, upper, typical=None):
    first, everything = np.zeros(1, int), np.arange(len(b))
    objectives = tuple((Term(((Stored(row[None]), 1.0),), first),) for row in G)
    rows = Term(((Stored(A), 1.0),), everything, (((Stored(perturbation), 1.0),),), b)
    typical = np.ones(len(upper)) if typical is None else typical
    return Program(objectives, (rows,), np.zeros(len(upper)), upper, typical)


def random_lp(seed, count=2, rows=400, columns=25):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.5)
    perturbation = 0.05 * rng.random(A.shape) * np.abs(A)
    b = (A + perturbation) @ rng.random(columns) + rng.random(rows)
    return rng.normal(size=(count, columns)), A, perturbation, b, np.full(columns, 2.0)


def highs(weights, level, G, A, perturbation, b, upper):
    return linprog(weights @ G, A + level * perturbation, b, bounds=[(0, most) for most in upper])


def assert_agrees(data, weights, level, solver=None, program=None):
    _, A, perturbation, b, _ = data
    program = program or program_of(*data)
    solution = (solver or Solver()).solve(program, weights, level, TIGHT)
    optimum = highs(weights, level, *data).fun
    assert np.max((A + level * perturbation) @ solution.x - b) <= 1e-6
    assert weights @ solution.values == pytest.approx(optimum, abs=2e-5)
    assert optimum - 2e-5 <= solution.cut.own[1] <= optimum + 1e-8


@pytest.mark.parametrize("seed", range(16))
def test_agrees_with_highs_for_two_to_five_objectives(seed):
    count, rng = 2 + seed % 4, np.random.default_rng(seed)
    assert_agrees(random_lp(seed, count), rng.dirichlet(np.ones(count)), rng.random())


@pytest.mark.parametrize("name", ["highs", "clarabel", "mosek"])
def test_other_back_ends_give_the_same(name):
    if name == "mosek" and mosek_obstacle():
        pytest.skip(mosek_obstacle())
    assert_agrees(random_lp(1), np.array([0.3, 0.7]), 0.5, Solver(backend_named(name)))


def test_unknown_back_end_is_answered_with_a_suggestion():
    with pytest.raises(InputError, match='Did you mean "highs"'):
        backend_named("higs")


def test_many_columns_are_priced_in_and_single_precision_is_refined():
    data = random_lp(2, rows=120, columns=3100)
    assert_agrees(data, np.array([0.5, 0.5]), 1.0)


@pytest.mark.parametrize("reduction", ["max", "tail", "excess"])
def test_far_more_columns_than_rows_need_no_fall_back(reduction, monkeypatch):
    """Pencil beams along a line: the target's dose is raised against a bound on all voxels."""
    rng, voxels = np.random.default_rng(0), np.arange(150)
    apart = voxels[:, None] - rng.uniform(0, 150, 4000)
    dose = np.exp(-((apart / rng.uniform(1, 4, 4000)) ** 2)).round(3) * rng.uniform(0.5, 1, 4000)
    cost = -dose[50:100].mean(axis=0) + 0.3 * dose[:60].mean(axis=0)
    program = program_of(cost[None], dose, 0 * dose, np.ones(150), np.full(4000, 5.0))
    term = replace(program.constraints[0], bound=1.0, reduction=reduction_of(reduction, 0.2))
    program = replace(program, constraints=(term,), typical=np.full(4000, 0.01))

    # The further variables are a threshold and each voxel's excess over it.
    each = np.c_[dose, -np.ones(150), -np.eye(150)]
    threshold, weight = {"max": ((1, 1), 0), "tail": ((0, 9), 5), "excess": ((0.2, 0.2), 1)}[
        reduction
    ]
    total = np.r_[np.zeros(4000), reduction == "tail", np.full(150, weight / 150)]
    box = [(0, 5)] * 4000 + [threshold] + [(0, None if weight else 0)] * 150
    best = linprog(np.r_[cost, np.zeros(151)], [*each, total], np.r_[np.zeros(150), 1], bounds=box)

    monkeypatch.delattr(working_set._Rounds, "_fall_back")
    solution = Solver().solve(program, np.ones(1), 0.0, Accuracy(1e-5))
    assert solution.values[0] == pytest.approx(best.fun, abs=1e-4)
    assert best.fun - 1e-4 <= solution.cut.own[1] <= best.fun + 1e-7


@pytest.mark.parametrize("name", ["highs", "clarabel"])
def test_the_deadline_ends_a_round_of_another_solver(name):
    statuses = []

    class Late(Backend):
        def solve(self, lp, task):
            time.sleep(task.seconds)
            answer = backend_named(name)().solve(lp, Task(task.accuracy, 0, False, 1e-9))
            statuses.append(answer.status)
            return answer

    with pytest.raises(OutOfTimeError):
        Solver(Late, time.time() + 2).solve(program_of(*random_lp(1)), np.ones(2), 0.5, TIGHT)
    assert statuses == [Status.STALLED]


def test_ctrl_c_ends_a_round_of_highs(monkeypatch):
    models, make = [], highs_backend.highs_model

    def interrupting(*arguments):
        def once(_):
            if not models:
                models.append(model)
                signal.raise_signal(signal.SIGINT)
            time.sleep(0.2)

        model = make(*arguments)
        model.cbSimplexInterrupt.subscribe(once)
        return model

    monkeypatch.setattr(highs_backend, "highs_model", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Solver(Highs).solve(program_of(*random_lp(1)), np.ones(2), 0.5, TIGHT)
    finally:
        signal.signal(signal.SIGINT, before)
    assert models[0].getModelStatus().name == "kInterrupt"


@pytest.mark.parametrize("seed", range(4))
def test_degenerate_programs(seed):
    """Twin rows and columns, empty ones, a fixed variable, and equalities with no interior."""
    G, A, perturbation, b, upper = random_lp(seed, rows=60, columns=12)
    A[:, 1], perturbation[:, 1], G[:, 1] = A[:, 0], perturbation[:, 0], G[:, 0]
    A[:, 2] = perturbation[:, 2] = G[:, 2] = A[0] = perturbation[:4] = upper[3] = 0
    x = np.minimum(upper, 0.5)
    b = (A + perturbation) @ x + (np.arange(60) > 20)
    A, perturbation, b = (
        np.r_[A, A, -A[:4]],
        np.r_[perturbation, perturbation, perturbation[:4]],
        np.r_[b, b, -b[:4]],
    )
    assert_agrees((G, A, perturbation, b, upper), np.array([0.5, 0.5]), 1.0)


@pytest.mark.parametrize("name", ["interior", "highs"])
@pytest.mark.parametrize("seed", range(4))
def test_badly_scaled_programs(seed, name):
    G, A, perturbation, b, upper = data = random_lp(seed)
    rng, weights = np.random.default_rng(seed), np.array([0.5, 0.5])
    rows, columns = 10 ** rng.uniform(-3, 4, (len(b), 1)), 10 ** rng.uniform(-6, 6, len(upper))
    scaled = G * columns, rows * A * columns, rows * perturbation * columns, rows[:, 0] * b
    program = replace(program_of(*scaled, upper / columns, 1 / columns), tolerance=1e-9)
    solution = Solver(backend_named(name)).solve(program, weights, 0.5, TIGHT)
    assert np.max((A + 0.5 * perturbation) @ (solution.x * columns) - b) <= 1e-6
    assert weights @ solution.values == pytest.approx(highs(weights, 0.5, *data).fun, abs=2e-5)


@pytest.mark.parametrize("name", ["interior", "highs", "clarabel"])
@pytest.mark.parametrize("by", [1.0, 1e-4])
def test_infeasible_programs_are_proved_so(name, by):
    G, A, perturbation, b, upper = random_lp(3)
    data = G, np.r_[A, -A[:1]], np.r_[perturbation, perturbation[:1]], np.r_[b, -b[0] - by], upper
    program, solver = program_of(*data), Solver(backend_named(name))
    assert highs(np.ones(2), 0.0, *data).status == 2
    assert solver.solve(program, np.ones(2), 0.0, TIGHT) is None
    assert solver.loosen(program, 0.0).cut.own[1] > 0


def test_variables_without_upper_bounds_may_grow_far_beyond_their_typical_size():
    G, A, perturbation, b, upper = random_lp(4)
    assert_agrees((1e-4 * G, 1e-4 * A, 1e-4 * perturbation, b, upper * np.inf), np.ones(2), 0.5)


def test_an_unbounded_objective_is_named():
    program = program_of(-np.eye(2), -np.eye(2), np.zeros((2, 2)), np.zeros(2), np.full(2, np.inf))
    with pytest.raises(InputError, match="without end"):
        Solver().solve(program, np.ones(2), 0.0, TIGHT)


def test_a_stall_falls_back_to_highs(monkeypatch):
    calls = []

    def stall(self, lp, task):
        calls.append(lp)
        return Answer.failed(Status.STALLED)

    monkeypatch.setattr(working_set.InteriorPoint, "solve", stall)
    assert_agrees(random_lp(5), np.ones(2), 0.5)
    assert calls


def test_the_interior_point_method_needs_no_fall_back_on_ordinary_programs(monkeypatch):
    monkeypatch.delattr(Highs, "solve")
    for seed in range(6):
        assert_agrees(random_lp(seed), np.ones(2), 0.5)


def test_epsilon_constraints_agree_with_highs():
    G, A, perturbation, b, upper = data = random_lp(6, count=3)
    limits = G @ highs(np.ones(3), 1.0, *data).x + [np.inf, 0.1, 0.1]
    bounded = G, np.r_[A, G[1:]], np.r_[perturbation, 0 * G[1:]], np.r_[b, limits[1:]], upper
    assert_agrees(bounded, np.eye(3)[0], 1.0, program=program_of(*data).bounded(limits))


@pytest.mark.parametrize("reduction", ["max", "tail", "excess"])
def test_any_multipliers_give_a_valid_bound(reduction):
    rng = np.random.default_rng(7)
    G, A, perturbation, b, upper = random_lp(7, count=1, rows=8, columns=3)
    program = program_of(G, A, perturbation, b, upper)
    rows = replace(program.constraints[0], bound=0.5, reduction=reduction_of(reduction, 0.3))
    program = replace(program, constraints=(rows,))
    points = [x for x in 2 * rng.random((200, 3)) ** 2 if program.admits(x, 0.5)]
    assert len(points) > 10
    own = Multipliers(program.objectives[0][0], 0, 0, np.zeros(1, int), np.ones(1), 1.0)
    for _ in range(30):
        wild = Multipliers(rows, None, 0, np.arange(8), rng.normal(size=8) ** 3, 3 * rng.random())
        weights, bound = prove(program, 0.5, [own, wild]).own
        assert min(weights @ program.values(Products(x), 0.5) for x in points) >= bound
