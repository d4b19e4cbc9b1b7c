"""Solves that run beside the page, so that it stays live."""

import itertools
import threading
import time
from collections.abc import Callable
from typing import Any, TypeAlias

from matrad_invrob.errors import InvRobError
from matrad_invrob.solvers.backend import Answer, LinearProgram, Task
from matrad_invrob.solvers.interior.backend import InteriorPoint
from matrad_invrob.solvers.working_set.solver import Solver

# Given a solver, and what to tell how far it is. Returns a sentence for the user.
Work: TypeAlias = Callable[[Solver, Callable[[str], None]], str]
_numbers = itertools.count(1)


class Job:
    """Work with a solver, in a thread of its own."""

    def __init__(self, title: str, work: Work) -> None:
        self._title, self._work, self._start = title, work, time.monotonic()
        self._rounds, self._stopped, self._failed, self._words = 0, False, True, ""
        self._outcome = "The solver failed; the terminal says why."
        self._has_interrupted = False
        self._number = next(_numbers)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        """Whether the work is still going on."""
        return self._thread.is_alive()

    def status(self) -> dict[str, Any]:
        """Whether it runs, and in words how far it is or how it ended."""
        status: dict[str, Any] = {"number": self._number, "running": self.running}
        if not status["running"]:
            return status | {"text": self._outcome, "failed": self._failed}
        rounds = f"round {self._rounds}, " if self._rounds else ""
        how_far = f"{self._words}{rounds}{time.monotonic() - self._start:.0f} s"
        return status | {"text": f"{self._title}: {how_far}"}

    def stop(self) -> None:
        """End the work at the solver's next round."""
        self._stopped = True

    def wait(self, seconds: float) -> None:
        """Return when the work has ended, or after that long."""
        self._thread.join(seconds)

    def _tell(self, words: str) -> None:
        self._words = f"{words}, "
        if not self._has_interrupted:
            self._heed_stop()

    def _heed_stop(self) -> None:
        if self._stopped:
            self._has_interrupted = True
            raise KeyboardInterrupt  # the engine knows what to keep of the work then

    def _run(self) -> None:
        job = self

        class Watched(InteriorPoint):
            def solve(self, lp: LinearProgram, task: Task) -> Answer:
                job._heed_stop()
                job._rounds += 1
                return super().solve(lp, task)

        try:
            self._outcome, self._failed = self._work(Solver(Watched), self._tell), False
        except KeyboardInterrupt:
            self._outcome, self._failed = "Stopped.", False
        except InvRobError as error:
            self._outcome = f"{self._title} failed: {error}"
        except MemoryError:
            self._outcome = f"{self._title} failed: out of memory."
