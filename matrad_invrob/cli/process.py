"""Settings that make a command faster, since it has the process to itself."""

import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_THREADS = "OPENBLAS_NUM_THREADS"
_SWITCH = 2e-4  # seconds that another thread waits for the interpreter; by default 25 times that
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h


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


def keep_freed_memory() -> None:
    """Have glibc reuse freed arrays, which it would hand back to the system and fetch again.

    Loading frees as much as the dose matrix takes, and each round of a solve builds new matrices.
    On a virtual machine, fresh pages can cost seconds for each GB.
    """
    if sys.platform != "linux" or platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_ARENA_MAX, 1)  # so that what one thread frees serves the other
    # Older versions refuse more than 32 MB.
    if mallopt(_M_MMAP_THRESHOLD, 2**31 - 1) or mallopt(_M_MMAP_THRESHOLD, 2**25):
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
