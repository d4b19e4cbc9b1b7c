"""Solves side by side give fronts that hold, and that do not depend on timing."""

import random
import threading
import time
from unittest import mock

import numpy as np
import pytest

from matrad_invrob import Protocol, compute_front
from matrad_invrob.monitor import Monitor, tell
from matrad_invrob.pareto.search import solves as search
from matrad_invrob.pareto.search.solve_pool import SolvePool
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program import operators
from matrad_invrob.solvers.interior.backend import InteriorPoint
from matrad_invrob.solvers.working_set import near_active as near_active
from matrad_invrob.solvers.working_set.results import Accuracy, OutOfTimeError
from matrad_invrob.solvers.working_set.solver import Solver
from tests.pareto.test_fronts import SHIFTS, assert_certified
from tests.support.curved_oracle import CurvedOracle
from tests.support.oracle import BOUNDS, OBJECTIVES, Oracle, protocol, random_case, settings

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")


@pytest.fixture(autouse=True)
def small_programs_too(monkeypatch):
    monkeypatch.setattr(search, "_THREADS_FROM", 0)
    monkeypatch.setattr(operators, "_NARROWED_FROM", 0)
    monkeypatch.setattr(near_active, "_PARTED_FROM", 0)


def job(work, seconds):
    def run(solver):
        for _ in range(4):
            time.sleep(seconds / 4)
            solver.worked(work / 4)
        return work

    return run


def endless(solver):
    while True:
        time.sleep(0.005)
        tell()


def test_results_come_by_their_work_and_not_by_the_clock():
    lanes, solver = SolvePool(None, True), Solver()
    lanes.start("quick but much", job(10, 0), solver)
    lanes.start("slow but little", job(6, 0.1), solver)
    assert lanes.is_full and lanes.take(solver) == ("slow but little", 6)
    lanes.start("later", job(5, 0), solver)
    assert [lanes.take(solver)[0] for _ in range(2)] == ["quick but much", "later"]


def test_a_round_is_told_of_before_it_is_worked_on():
    told, solve = [], InteriorPoint.solve

    def noted(self, lp, task):
        told.append(None)
        return solve(self, lp, task)

    program = Problem.of(random_case(0), protocol()).program
    with mock.patch.object(InteriorPoint, "solve", noted):
        Solver(worked=told.append).solve(program, np.ones(2), 0.0, Accuracy(1e-4))
    before, rounds, after = (told[k::3] for k in range(3))
    assert set(rounds) == {None} and 0 <= sum(after) < 0.1 * sum(before)


def test_the_time_limit_ends_a_wait_and_closing_ends_the_threads():
    lanes, before = SolvePool(None, True), set(threading.enumerate())
    lanes.start("endless", endless, Solver())
    with pytest.raises(OutOfTimeError):
        lanes.take(Solver(deadline=time.time() + 0.05))
    lanes.close()
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("uncertainty", [{"relative": 0.05}, {"scenarios": "each"}])
def test_a_front_holds_and_is_the_same_however_its_solves_are_delayed(uncertainty):
    case, data = random_case(2, shifts=SHIFTS), settings(2, uncertainty=uncertainty)
    front = assert_certified(case, data, 0.04, levels=5, directions=2)
    delays, threads = random.Random(0), set()

    def dawdle(_):
        threads.add(threading.get_ident())
        time.sleep(0.01 * delays.random() ** 4)

    with Monitor(dawdle):
        again = compute_front(case, protocol(2, uncertainty=uncertainty), tolerance=0.04)
    assert len(threads) > 1
    np.testing.assert_array_equal(again.w, front.w)


def test_a_curved_staircase_is_climbed_by_two_solves_and_no_rung_twice():
    bounds = [*BOUNDS, {"structure": "Right", "max_rms_overdose": {"threshold": 10, "dose": 99}}]
    data = settings(OBJECTIVES[1:2], bounds, {"scenarios": "each"})
    case, start, started = random_case(2, shifts=SHIFTS), search.Search.start, []

    def noted(self, request):
        started.append((request.level, len(self.running)))
        start(self, request)

    with mock.patch.object(search.Search, "start", noted):
        front = compute_front(case, Protocol(**data), tolerance=0.04)
    levels, beside = np.array([own for own in started if 0 < own[0] < front.r.max()]).T
    assert len(set(levels)) == len(levels) > 10 and beside.mean() > 0.7
    assert front.gap <= 0.04
    CurvedOracle(case, data).assert_valid(front)


def test_ctrl_c_among_threads_keeps_the_plans_so_far():
    def progress(plans, _):
        if plans == 3:
            raise KeyboardInterrupt

    case, before = random_case(2), set(threading.enumerate())
    front = compute_front(case, protocol(3), progress=progress)
    assert front.stopped_by == "interrupt" and len(front.r) == 3
    Oracle(case, settings(3)).assert_valid(front)
    assert set(threading.enumerate()) <= before
