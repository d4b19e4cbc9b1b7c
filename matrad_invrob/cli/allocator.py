"""A setting of the C library's allocator, for commands that have the process to themselves."""

import ctypes
import platform
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h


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
