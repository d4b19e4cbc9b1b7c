"""Other people's solvers can be stopped, and their failures end no run."""

import _thread
import os
import subprocess
import sys
import threading
import time
import types

import cvxpy
import numpy as np
import psutil
import pytest
import scipy.sparse as sp

from matrad_invrob import InvRobWarning, SolverError
from matrad_invrob.solvers import backends
from matrad_invrob.solvers.backend import Status
from matrad_invrob.solvers.external import conic, highs, scaling, worker
from matrad_invrob.solvers.working_set.results import OutOfTimeError
from matrad_invrob.solvers.working_set.solver import Solver
from tests.solvers.test_solver import TIGHT, assert_agrees, program_of, random_lp

FOR_EVER = 10**5


def deaf(*_):
    """A solver in a phase in which it heeds nothing."""
    time.sleep(FOR_EVER)


@pytest.fixture
def apart(monkeypatch):
    """Every program counts as large. Gives the process that the next one goes to."""
    monkeypatch.setattr(scaling, "_SMALL", 0)
    yield psutil.Process(worker.call_apart(FOR_EVER, os.getpid))
    worker._end_idle()


def test_large_programs_give_the_same_in_a_process_that_is_kept(apart):
    for name in ("highs", "clarabel"):
        assert_agrees(random_lp(1), np.array([0.3, 0.7]), 0.5, Solver(backends.backend_named(name)))
    assert worker.call_apart(FOR_EVER, os.getpid) == apart.pid != os.getpid()
    with pytest.raises(ValueError, match="invalid literal"):
        worker.call_apart(FOR_EVER, int, "x")
    with pytest.raises(SolverError, match="died"):
        worker.call_apart(FOR_EVER, os._exit, 1)


@pytest.mark.parametrize(("name", "function"), [("highs", "_by_highs"), ("mosek", "_by_cvxpy")])
@pytest.mark.parametrize("stop", [OutOfTimeError, KeyboardInterrupt])
def test_a_solver_that_heeds_nothing_is_stopped(apart, monkeypatch, name, function, stop):
    monkeypatch.setattr(highs if name == "highs" else conic, function, deaf)
    if stop is KeyboardInterrupt:
        call = worker._Worker.call

        def interrupted(*arguments):
            threading.Timer(0.1, _thread.interrupt_main).start()
            return call(*arguments)

        monkeypatch.setattr(worker._Worker, "call", interrupted)
    deadline = time.time() + (1 if stop is OutOfTimeError else FOR_EVER)
    with pytest.raises(stop):
        solver = Solver(backends.BACKENDS[name], deadline)
        solver.solve(program_of(*random_lp(1)), np.ones(2), 0.5, TIGHT)
    assert not apart.is_running()


def test_a_worker_does_not_outlive_a_killed_parent():
    code = (
        "import os, time; from matrad_invrob.solvers.external.worker import call_apart as call;"
        "print(call(99, os.getpid), flush=True); call(999, time.sleep, 999)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(1000):
        try:
            if child.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.05)
    child.kill()
    pytest.fail("the worker lives on")


def test_highs_takes_over_when_mosek_fails_in_mid_run(monkeypatch):
    mosek = types.SimpleNamespace(Error=type("Error", (Exception,), {}))

    def lose_licence(*_, **__):
        raise mosek.Error("err_license_server(1015)")

    monkeypatch.setitem(sys.modules, "mosek", mosek)
    monkeypatch.setattr(cvxpy.Problem, "solve", lose_licence)
    with pytest.warns(InvRobWarning, match="err_license_server"):
        assert_agrees(random_lp(1), np.array([0.3, 0.7]), 0.5, Solver(backends.BACKENDS["mosek"]))


@pytest.mark.parametrize(("entry", "bound"), [(1.0, np.nan), (1e20, 1.0)])
def test_rows_that_highs_refuses_are_not_left_out(entry, bound):
    one = np.ones(1)
    model = highs.highs_model(-one, sp.csr_array([[entry]]), bound * one, 0 * one, 5 * one)
    assert highs.highs_answer(model).status is Status.STALLED
