"""How far the work is: told where it is done, and heard by whoever asked for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_T = TypeVar("_T")

_listeners: ContextVar[tuple[Callable[[str], None], ...]] = ContextVar("listeners", default=())
_stages: ContextVar[tuple[str, ...]] = ContextVar("stages", default=())


@contextmanager
def _joined(variable: ContextVar[tuple[_T, ...]], *items: _T) -> Iterator[None]:
    before = variable.set((*variable.get(), *items))
    try:
        yield
    finally:
        variable.reset(before)


@contextmanager
def listening(listener: Callable[[str], None] | None) -> Iterator[None]:
    """Have a function called with the words that are told within."""
    with _joined(_listeners, *filter(None, [listener])):
        yield


@contextmanager
def stage(words: str) -> Iterator[None]:
    """Name a part of the work, such as "reading liver.mat"."""
    with _joined(_stages, words):
        tell()
        yield
    tell()


def tell(*words: str) -> None:
    """Say how far the present stage is."""
    for listener in _listeners.get():
        listener(", ".join((*_stages.get(), *words)) or "working")
