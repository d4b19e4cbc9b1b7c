"""A pool on an executor, such as Dask's, whose workers have Octave and see the same files."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import contextmanager, suppress
from typing import Any
from uuid import uuid4

from matrad_invrob.errors import InvRobError, warn
from matrad_invrob.matrad.session.pool import LOOK_SECONDS, Member, Pool, Result, Session, cores
from matrad_invrob.monitor import Monitor

_IDLE_SECONDS = 3.0  # for which a worker keeps its Octave, in case a further job comes
_lock = threading.Lock()
_idle: dict[Member, tuple[str, threading.Timer]] = {}  # in a worker: with the name of its pool


class ExecutorPool(Pool[Session]):
    """``start`` is called in the workers, and must be picklable."""

    def __init__(self, executor: Executor, start: Callable[[], Session]) -> None:
        self._executor, self._start, self._name = executor, start, uuid4().hex

    def width(self, bytes_each: float = 0.0) -> int:
        client = getattr(self._executor, "_client", None)  # only Dask's executor can be asked
        threads = sum(client.nthreads().values()) if client else cores()
        return max(2, threads)  # more workers may come

    def close(self) -> None:
        """Each worker ends its own Octave, once that is idle."""

    @contextmanager
    def run(
        self, jobs: Sequence[Callable[[Session], Result]], bytes_each: float = 0.0
    ) -> Iterator[Iterator[tuple[int, Result]]]:
        pending: dict[Future[Any], int] = {}
        try:
            for number, job in enumerate(jobs):
                # Dask would take a task that it has seen before for done.
                token = uuid4().hex
                future = self._executor.submit(_run_job, job, self._start, self._name, token)
                pending[future] = number
            yield _results(pending)
        finally:
            for future in pending:
                future.cancel()


def _results(pending: "dict[Future[Any], int]") -> Iterator[tuple[int, Any]]:
    """An executor cannot tell which jobs have begun, so a failure waits for none of them."""
    noted: set[str] = set()
    while pending:
        failure: BaseException | None = None
        for future in wait(pending, LOOK_SECONDS, FIRST_COMPLETED).done:
            number = pending.pop(future)
            if error := CancelledError() if future.cancelled() else future.exception():
                failure = failure or error
                continue
            result, notes = future.result()
            for note in notes:
                if note not in noted:
                    noted.add(note)
                    warn(note)
            yield number, result
        if isinstance(failure, InvRobError | KeyboardInterrupt):
            raise failure
        if failure:
            raise InvRobError(
                "A worker could not finish its calculation, or was lost "
                f"({type(failure).__name__}: {failure}). Check that the workers have this package "
                "and enough memory, and run again."
            ) from failure


def _run_job(
    job: Callable[[Any], Result], start: Callable[[], Member], pool: str, _token: str
) -> tuple[Result, list[str]]:
    """In a worker: the result of a job, and its notes."""
    notes: list[str] = []
    with Monitor(on_note=notes.append, hides_notes=True):
        session = _take_idle(pool) or start()
        try:
            with _closed_if_cancelled(session):
                result = job(session)
        except BaseException:
            session.close()
            raise
    timer = threading.Timer(_IDLE_SECONDS, _close_if_idle, [session])
    timer.daemon = True
    with _lock:
        _idle[session] = pool, timer
        timer.start()
    return result, notes


def _take_idle(pool: str) -> Member | None:
    with _lock:
        for session, (owner, timer) in _idle.items():
            if owner == pool and session._is_open:
                timer.cancel()
                del _idle[session]
                return session
    return None


def _close_if_idle(session: Member) -> None:
    with _lock:
        is_idle = _idle.pop(session, None)
    if is_idle:
        session.close()


@contextmanager
def _closed_if_cancelled(session: Member) -> Iterator[None]:
    """Dask only marks a running task that nobody waits for any more, so look for that mark."""
    task, done = _dask_task(), threading.Event()

    def watch() -> None:
        while not done.wait(LOOK_SECONDS):
            if task.state == "cancelled":
                session.close()

    if task is not None:
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _dask_task() -> Any:
    """What Dask's worker knows of the task that this thread runs, if it runs one."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with suppress(ValueError, KeyError, AttributeError):
            worker = get_worker()
            return worker.state.tasks[worker.get_current_task()]
    return None
