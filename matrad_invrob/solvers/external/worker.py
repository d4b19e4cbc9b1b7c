"""A process for calls that nothing else can stop.

HiGHS's presolve and one factorisation of Clarabel take up to minutes on a clinical case, and heed
neither a clock nor Ctrl-C meanwhile. ``multiprocessing`` would not do: it runs the user's script
again, and a Dask worker may not use it.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from matrad_invrob.errors import SolverError
from matrad_invrob.monitor import tell

Result = TypeVar("Result")

POLL = 0.1  # seconds; on Windows, Ctrl-C ends no wait
_ORPHAN_POLL = 1.0  # seconds between looks at whether the parent still lives
_idle: dict[int, list["_Worker"]] = {}  # by process, since a fork must not use its parent's


def call_apart(seconds: float, function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function in another process, which Ctrl-C or a ``TimeoutError`` ends at once."""
    idle = _idle.setdefault(os.getpid(), [])
    try:
        worker = idle.pop()
    except IndexError:
        worker = _Worker()
    try:
        result, error = worker.call(time.monotonic() + seconds, function, arguments)
    except BaseException:
        worker.end()
        raise
    idle.append(worker)
    if error is not None:
        raise error
    return result


@atexit.register
def _end_idle() -> None:
    for worker in _idle.pop(os.getpid(), []):
        worker.end()


class _Worker:
    def __init__(self) -> None:
        try:
            self._process: Any = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )
        except OSError as error:
            raise SolverError(f"no process could be started for the solver ({error}).") from error

    def call(self, deadline: float, *request: Any) -> tuple[Any, Exception | None]:
        reply: Future[tuple[Any, Exception | None]] = Future()

        def exchange() -> None:
            try:
                pickle.dump(request, self._process.stdin, pickle.HIGHEST_PROTOCOL)
                self._process.stdin.flush()
                reply.set_result(pickle.load(self._process.stdout))
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                death = "the solver's process died, perhaps for lack of memory."
                reply.set_exception(SolverError(death))
            except Exception as error:
                reply.set_exception(error)

        threading.Thread(target=exchange, daemon=True).start()
        while not wait([reply], POLL).done:
            if time.monotonic() > deadline:
                raise TimeoutError
            tell()
        return reply.result()

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()


def _serve(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # what a solver prints must not get among the replies
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                reply: tuple[Any, Exception | None] = function(*arguments), None
            except Exception as error:
                reply = None, error
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
            del arguments, reply  # an idle worker holds no program


def _end_with(parent: int) -> None:
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_ORPHAN_POLL)
    os._exit(1)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
