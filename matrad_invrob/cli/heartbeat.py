"""Lines on standard error that keep a long command from falling silent."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from matrad_invrob.monitor import Monitor
from matrad_invrob.names import printable

_SILENCE = 3.0  # seconds; one call of a library may keep Python from printing for a few more
_LONGEST_PAUSE = 7.0
_resting = threading.Event()
_last_line = time.monotonic()


def pause_after(seconds: float) -> float:
    """The time between two lines, once a command has run that long."""
    return min(max(_SILENCE / 3, seconds / 2), _LONGEST_PAUSE)


def say(words: str) -> None:
    """Print a line of progress."""
    global _last_line
    _last_line = time.monotonic()
    print(f"Progress: {printable(words)}", file=sys.stderr, flush=True)


def rest() -> None:
    """For a command that only waits from here on, as a server does."""
    _resting.set()


@contextmanager
def heartbeat() -> Iterator[None]:
    """Print what was told last, with the time so far, whenever no line has come for a while."""
    global _last_line
    start = _last_line = time.monotonic()
    latest = ["working"]

    def beat() -> None:
        while not _resting.wait(_SILENCE / 10):
            now = time.monotonic()
            if now - _last_line >= max(_SILENCE, 1.1 * pause_after(_last_line - start)):
                say(f"{latest[0]} ({now - start:.0f} s)")

    _resting.clear()
    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        with Monitor(lambda words: latest.__setitem__(0, words)):
            yield
    finally:
        rest()
        thread.join()
