"""Solves side by side, whose results come in an order that does not depend on timing.

Each solve counts its work, and the next result is that of the solve which is done after the least
work. So a thread seldom stands idle, and a front is the same however busy the machine is.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from matrad_invrob.monitor import Monitor
from matrad_invrob.solvers.external.worker import POLL
from matrad_invrob.solvers.working_set.solver import Solver

Tag = TypeVar("Tag")
Job = Callable[[Solver], Any]

# More threads would need more memory, and would start more solves that others make needless.
_THREADS, _ON_AN_EXECUTOR = 2, 4


@dataclass(eq=False)
class _Running(Generic[Tag]):
    tag: Tag
    clock: float  # the work done before it started, and its own since
    future: Future[Any] = field(default_factory=Future)
    thread: threading.Thread | None = None
    monitor: Monitor = field(default_factory=Monitor)


class SolvePool(Generic[Tag]):
    """Jobs on an executor, whose results come in turn; or on threads; or else one at a time."""

    def __init__(self, executor: Executor | None, use_threads: bool) -> None:
        self._executor = executor
        self.width = _ON_AN_EXECUTOR if executor else _THREADS if use_threads else 1
        self._running: list[_Running[Tag]] = []
        self._now, self._moved = 0.0, threading.Event()

    @property
    def running(self) -> list[Tag]:
        """The tags of the jobs whose results are yet to be taken."""
        return [solve.tag for solve in self._running]

    @property
    def is_full(self) -> bool:
        """Whether a result must be taken before another job starts."""
        return len(self._running) >= self.width

    def start(self, tag: Tag, job: Job, solver: Solver) -> None:
        """Have a job called with a solver."""
        solve = _Running(tag, self._now)
        if self._executor:
            solve.future = self._executor.submit(job, solver)
        elif self.width == 1:
            solve.future.set_result(job(solver))
        else:
            arguments = self._work, solve, job, solver
            solve.thread = threading.Thread(target=copy_context().run, args=arguments)
            solve.thread.start()
        self._running.append(solve)

    def _work(self, solve: _Running[Tag], job: Job, solver: Solver) -> None:
        def worked(amount: float) -> None:
            solve.clock += amount
            self._moved.set()

        try:
            with solve.monitor:
                solve.future.set_result(job(replace(solver, worked=worked)))
        except BaseException as error:
            solve.future.set_exception(error)
        self._moved.set()

    def take(self, solver: Solver) -> tuple[Tag, Any]:
        """Wait for the next result, for as long as the solver has time."""
        while True:
            self._moved.clear()
            done = [solve.future.done() for solve in self._running]  # before the clocks are read
            first = min(range(len(done)), key=lambda number: self._running[number].clock)
            if done[first]:
                solve = self._running.pop(first)
                self._now = max(self._now, solve.clock)
                return solve.tag, solve.future.result()
            solver.check_time()
            if self._executor:
                wait([self._running[first].future], POLL)
            else:
                self._moved.wait(POLL)

    def close(self) -> None:
        """Call off the jobs that are left. A thread ends when it next tells of progress."""
        solves, self._running = self._running, []
        for solve in solves:
            solve.monitor.stop()
            if solve.thread is None:
                solve.future.cancel()
        for solve in solves:
            if solve.thread:
                solve.thread.join()
