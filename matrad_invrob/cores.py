"""How solves use the cores.

BLAS is kept to one thread: its threads wait for each other by spinning, so that one busy core
doubles their time. Work that runs alone may hand half of a large product to a helper instead.
The halves are the same whoever computes them, so no result depends on that.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

_T = TypeVar("_T")
_In = TypeVar("_In")

_lock, _limit = threading.Lock(), ExitStack()
_solvers: list[int] = []  # the thread of each solve that runs
_libraries = cache(ThreadpoolController)


@contextmanager
def solving() -> Iterator[None]:
    """For the length of a solve."""
    with _lock:
        if not _solvers:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _solvers.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _solvers.remove(threading.get_ident())
            if not _solvers:
                _limit.close()


@cache
def _helper(_process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork has none of its parent's threads."""
    return ThreadPoolExecutor(1)


def both(first: Callable[[], _T], second: Callable[[], _T]) -> tuple[_T, _T]:
    """The results of two calls; side by side, unless other solves take the cores."""
    if len(set(_solvers) | {threading.get_ident()}) > 1:
        return first(), second()
    handed = _helper(os.getpid()).submit(np.errstate(all="ignore")(second))
    return first(), second() if handed.cancel() else handed.result()


def each(work: Callable[[_In], _T], items: Sequence[_In], is_large: bool) -> list[_T]:
    """The result for each item; in two halves as by ``both``, if the work is large."""
    if not (middle := len(items) // 2 * is_large):
        return list(map(work, items))
    first, rest = both(lambda: [*map(work, items[:middle])], lambda: [*map(work, items[middle:])])
    return first + rest
