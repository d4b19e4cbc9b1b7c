"""Importing quickly."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCH = 2e-4  # seconds that another thread waits for the interpreter; by default 25 times that


@contextmanager
def importing() -> Iterator[None]:
    """What imports create lasts as long as the process, so it is never searched for garbage.

    Doing so, during the imports and again at exit, would take a tenth of the time of a small front.
    """
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        sys.setswitchinterval(interval)
