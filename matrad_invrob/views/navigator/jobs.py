"""Solves that run beside the page, so that it stays live."""

import itertools
import math
import threading
import time
from collections.abc import Callable
from typing import Any

from matrad_invrob.errors import InvRobError
from matrad_invrob.monitor import Monitor
from matrad_invrob.views.navigator.wording import for_the_page

_numbers = itertools.count(1)


class Job:
    """Work in a thread of its own, which returns a sentence for the user."""

    def __init__(self, title: str, work: Callable[[], str], stamp: Callable[[], int]) -> None:
        """``stamp`` tells which state of the session the outcome is said of."""
        self._stamp, self._said_of = stamp, -1
        self._title, self._work, self._start = title, work, time.monotonic()
        self._failed, self._words, self._front = True, "", ""
        self._outcome = "The solver failed; the terminal says why."
        self._monitor = Monitor(self._hear, self._count)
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
            is_current = self._said_of == self._stamp()
            return status | {
                "text": for_the_page(self._outcome),
                "failed": self._failed,
                "isCurrent": is_current,
            }
        how_far = f"{self._front}{self._words}{time.monotonic() - self._start:.0f} s"
        return status | {"text": f"{self._title}: {how_far}"}

    def stop(self) -> None:
        """End the work at the solver's next round."""
        self._monitor.stop()

    def wait(self, seconds: float) -> None:
        """Return when the work has ended, or after that long."""
        self._thread.join(seconds)

    def _hear(self, words: str) -> None:
        self._words = f"{words}, "

    def _count(self, plans: int, gap: float) -> None:
        self._front = f"{plans} plan{'s' * (plans != 1)}, " + f"gap {100 * gap:.2g} %, " * (
            gap < math.inf
        )

    def _run(self) -> None:
        try:
            with self._monitor:
                self._outcome, self._failed = self._work(), False
        except KeyboardInterrupt:
            self._outcome, self._failed = "Stopped.", False
        except InvRobError as error:
            self._outcome = f"{self._title} failed: {error}"
        except MemoryError:
            self._outcome = f"{self._title} failed: out of memory."
        finally:
            self._said_of = self._stamp()
