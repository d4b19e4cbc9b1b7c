"""How work tells of its progress and gives its notes, and how it is told to stop.

The work calls ``tell``, ``tell_front`` and ``errors.warn``. A public callback becomes a monitor.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Self

_active: ContextVar[tuple["Monitor", ...]] = ContextVar("monitors", default=())  # innermost first


@dataclass(eq=False)
class Monitor:
    """Watches the work in its ``with`` block, and in the threads that take its context."""

    on_words: Callable[[str], None] | None = None
    on_front: Callable[[int, float], None] | None = None  # the number of plans, and their gap
    on_note: Callable[[str], None] | None = None
    hides_notes: bool = False  # from the monitors further out, and from the user
    stage: str = ""
    is_stopping: bool = False

    def __enter__(self) -> Self:
        self._before = _active.set((self, *_active.get()))
        return self

    def __exit__(self, *_: object) -> None:
        _active.reset(self._before)

    def stop(self) -> None:
        """From any thread: act as one Ctrl-C does, when the work next tells of progress."""
        self.is_stopping = True


@contextmanager
def noted() -> Iterator[list[str]]:
    """Collects the notes that are given in its block."""
    notes: list[str] = []
    with Monitor(on_note=notes.append):
        yield notes


def quietly() -> Monitor:
    """A monitor for work whose notes the user has had already."""
    return Monitor(hides_notes=True)


@contextmanager
def stage(words: str) -> Iterator[None]:
    """Name a part of the work, such as "reading liver.mat"."""
    with Monitor(stage=words):
        tell()
        yield
    tell()


def tell(*words: str) -> None:
    """Say how far the present stage is."""
    stages = [monitor.stage for monitor in reversed(_active.get()) if monitor.stage]
    for monitor in _active.get():
        if monitor.on_words:
            monitor.on_words(", ".join((*stages, *words)) or "working")
        if monitor.is_stopping:
            monitor.is_stopping = False
            raise KeyboardInterrupt


def tell_front(plans: int, gap: float) -> None:
    """Say that a front has grown."""
    for monitor in _active.get():
        if monitor.on_front:
            monitor.on_front(plans, gap)


def passes_on(note: str) -> bool:
    """Give a note to the monitors. Returns whether the user is to have it too."""
    for monitor in _active.get():
        if monitor.on_note:
            monitor.on_note(note)
        if monitor.hides_notes:
            return False
    return True
