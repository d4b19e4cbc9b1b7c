"""Independent matRad calculations side by side: on this machine's cores, or on an executor.

A job is a picklable callable that takes a session. The caller takes the results as they finish:

    with session._pool.run(jobs) as results:
        for number, result in results:
            ...

The notes and the progress of the jobs are given in the caller's thread, each note once. After a
job has failed no further one begins; those under way are still handed over, and then the failure
is raised. Leaving the block ends the work that is left.
"""

import os
import queue
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, Generic, Protocol, TypeVar

from matrad_invrob.errors import warn
from matrad_invrob.monitor import Monitor, tell
from matrad_invrob.planning.memory import available_bytes

LOOK_SECONDS = 0.2  # on Windows, a wait with no end is deaf to Ctrl-C
_OCTAVE_BYTES = 0.5e9  # Octave with matRad, its base data and a small patient


class Member(Protocol):
    """What a pool needs of a session."""

    _progress: Callable[[str], None]

    def close(self) -> None: ...

    @property
    def _is_open(self) -> bool: ...


Session = TypeVar("Session", bound=Member)
Result = TypeVar("Result")


class Pool(ABC, Generic[Session]):
    """Where jobs run."""

    @abstractmethod
    def run(
        self, jobs: Sequence[Callable[[Session], Result]], bytes_each: float = 0.0
    ) -> AbstractContextManager[Iterator[tuple[int, Result]]]:
        """Each job's place in ``jobs`` and its result. The jobs begin in their order.

        ``bytes_each`` is the memory that a job needs beyond that of an idle Octave.
        """

    @abstractmethod
    def width(self, bytes_each: float = 0.0) -> int:
        """How many such jobs would run at a time."""

    @abstractmethod
    def close(self) -> None:
        """End the Octaves that the pool started."""


def cores() -> int:
    """Those that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


class LocalPool(Pool[Session]):
    """A session, and further ones that are started when there is work for them, and then kept."""

    def __init__(self, own: Session, start: Callable[[], Session], workers: int | None) -> None:
        self._own, self._start, self._workers = own, start, workers
        self._helpers: dict[int, Session] = {}

    def width(self, bytes_each: float = 0.0) -> int:
        room = available_bytes() + _OCTAVE_BYTES * (1 + len(self._helpers))
        return self._workers or max(1, min(cores(), int(room // (_OCTAVE_BYTES + bytes_each))))

    def close(self) -> None:
        for helper in list(self._helpers.values()):
            helper.close()

    @contextmanager
    def run(
        self, jobs: Sequence[Callable[[Session], Result]], bytes_each: float = 0.0
    ) -> Iterator[Iterator[tuple[int, Result]]]:
        waiting = deque(enumerate(jobs))
        events: queue.Queue[tuple[str, Any]] = queue.Queue()
        count = min(self.width(bytes_each), len(jobs))
        lanes = [_Lane(self._member, place, waiting, events) for place in range(count)]
        progress = self._own._progress
        try:
            for lane in lanes:
                lane.start()
            yield _results(events, count, progress)
        except BaseException as error:
            if not isinstance(error, Exception):  # Ctrl-C closes a session, as in any of its steps
                waiting.clear()
                self._own.close()
            raise
        finally:
            waiting.clear()
            self._end(lanes)

    def _member(self, place: int) -> Session:
        if place == 0:
            return self._own
        if place not in self._helpers or not self._helpers[place]._is_open:
            self._helpers[place] = self._start()
        return self._helpers[place]

    def _end(self, lanes: Sequence["_Lane"]) -> None:
        """Stop the helpers that are at work. The caller's own session may finish, and so lasts."""
        try:
            for lane in lanes[1:]:
                lane.abandon()
            for lane in lanes:
                while lane.is_alive():
                    lane.join(LOOK_SECONDS)
        except BaseException:
            self._own.close()
            raise
        finally:
            if not self._own._is_open:
                self.close()


class _Lane(threading.Thread):
    """Gives one session the waiting jobs, one after another, and reports through ``events``."""

    def __init__(
        self,
        member: Callable[[int], Member],
        place: int,
        waiting: "deque[tuple[int, Any]]",
        events: "queue.Queue[tuple[str, Any]]",
    ) -> None:
        super().__init__(daemon=True)
        self._member, self._place, self._waiting, self._events = member, place, waiting, events
        self._lock = threading.Lock()
        self._busy: Member | None = None

    def run(self) -> None:
        try:
            session = self._member(self._place)
            before, session._progress = session._progress, self._sender("progress")
            try:
                with Monitor(self._sender("words"), on_note=self._sender("note"), hides_notes=True):
                    while taken := self._take(session):
                        result = taken[1](session)
                        self._busy = None
                        self._events.put(("result", (taken[0], result)))
            finally:
                self._busy, session._progress = None, before
        except BaseException as error:
            self._waiting.clear()
            self._events.put(("failure", error))
        finally:
            self._events.put(("end", None))

    def abandon(self) -> None:
        """End the session if it is at work. No job may be waiting any more."""
        with self._lock:
            if session := self._busy:
                session.close()

    def _take(self, session: Member) -> tuple[int, Any] | None:
        with self._lock, suppress(IndexError):
            taken = self._waiting.popleft()
            self._busy = session
            return taken
        return None

    def _sender(self, kind: str) -> Callable[[str], None]:
        return lambda text: self._events.put((kind, text))


def _results(
    events: "queue.Queue[tuple[str, Any]]", lanes: int, progress: Callable[[str], None]
) -> Iterator[tuple[int, Any]]:
    failure: BaseException | None = None
    noted: set[str] = set()
    while lanes:
        try:
            kind, value = events.get(timeout=LOOK_SECONDS)
        except queue.Empty:
            continue
        if kind == "result":
            yield value
        elif kind == "progress":
            progress(value)
        elif kind == "words":
            tell(value)
        elif kind == "note" and value not in noted:
            noted.add(value)
            warn(value)
        elif kind == "failure":
            failure = failure or value
        elif kind == "end":
            lanes -= 1
    if failure:
        raise failure
