"""Importing quickly."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_THREADS = "OPENBLAS_NUM_THREADS"
_SWITCH = 2e-4  # seconds that another thread waits for the interpreter; by default 25 times that


@contextmanager
def importing() -> Iterator[None]:
    """What imports create lasts as long as the process, so it is never searched for garbage.

    Doing so, during the imports and again at exit, would take a tenth of the time of a small front.
    Nor does BLAS start threads of its own, which no solve uses, and which spin on a busy machine.
    """
    interval, is_set = sys.getswitchinterval(), _THREADS in os.environ
    os.environ.setdefault(_THREADS, "1")
    sys.setswitchinterval(_SWITCH)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        sys.setswitchinterval(interval)
        if not is_set:
            del os.environ[_THREADS]
