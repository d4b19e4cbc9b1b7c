"""Solves that run beside the page, so that it stays live."""

import threading
import time
from collections.abc import Callable
from typing import Any

from matrad_invrob.errors import InvRobError
from matrad_invrob.solvers.linear import Answer, LinearProgram, Task
from matrad_invrob.solvers.tuned import InteriorPoint
from matrad_invrob.solvers.working_set import Solver


class _StoppedError(Exception):
    """The user stopped the job."""


class Job:
    """Work with a solver, in a thread of its own. The work returns a sentence for the user."""

    def __init__(self, title: str, work: Callable[[Solver], str]) -> None:
        self._title, self._work, self._start = title, work, time.monotonic()
        self._rounds, self._stopped = 0, False
        self._outcome = "The solver failed; the terminal says why."
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        """Whether the work is still going on."""
        return self._thread.is_alive()

    def status(self) -> dict[str, Any]:
        """Whether it runs, and in words how far it is or how it ended."""
        if not self.running:
            return {"running": False, "text": self._outcome}
        seconds = time.monotonic() - self._start
        return {"running": True, "text": f"{self._title}: round {self._rounds}, {seconds:.0f} s"}

    def stop(self) -> None:
        """End the work at the solver's next round."""
        self._stopped = True

    def wait(self, seconds: float) -> None:
        """Return when the work has ended, or after that long."""
        self._thread.join(seconds)

    def _run(self) -> None:
        job = self

        class Watched(InteriorPoint):
            def solve(self, lp: LinearProgram, task: Task) -> Answer:
                if job._stopped:
                    raise _StoppedError
                job._rounds += 1
                return super().solve(lp, task)

        try:
            self._outcome = self._work(Solver(Watched))
        except _StoppedError:
            self._outcome = "Stopped."
        except InvRobError as error:
            self._outcome = f"{self._title} failed: {error}"
        except MemoryError:
            self._outcome = f"{self._title} failed: out of memory."
