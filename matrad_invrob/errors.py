"""The errors and the warning that the library raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from matrad_invrob.names import folded, printable_lines


class InvRobError(Exception):
    """Base of every error whose message is written for the user."""

    exit_status = 1

    def __str__(self) -> str:
        return printable_lines(super().__str__())


class InputError(InvRobError, ValueError):
    """A file, a protocol or an argument cannot be used. The message names the cause."""

    exit_status = 2


class InfeasibleError(InvRobError):
    """The bounds cannot be met. The message says which, and what can be."""

    exit_status = 3


class SolverError(InvRobError):
    """No solver reached an answer that could be checked."""


class InvRobWarning(UserWarning):
    """Something the user should know that does not stop the work."""


_is_quiet = ContextVar("is_quiet", default=False)
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def quietly() -> Iterator[None]:
    """For work whose notes the user has had already. Other threads are still heard."""
    before = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(before)


@contextmanager
def noting() -> Iterator[list[str]]:
    """The notes that are given meanwhile, in this thread, for a page to show them too."""
    notes: list[str] = []
    before = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(before)


@contextmanager
def holding_notes(notes: list[str]) -> Iterator[None]:
    """Put the notes of this thread into a list, to be given later."""
    before = _held.set(notes)
    try:
        yield
    finally:
        _held.reset(before)


def warn(message: str) -> None:
    """Tell the user; the command line prints these as notes."""
    if _is_quiet.get():
        return
    if (held := _held.get()) is not None:
        held.append(message)
    else:
        if (notes := _notes.get()) is not None:
            notes.append(message)
        warnings.warn(printable_lines(message), InvRobWarning, stacklevel=3)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the closest of the known names or, if none is close, with all of them."""
    spelt = {folded(option): option for option in known}
    close = difflib.get_close_matches(folded(name), spelt, n=1)
    if close:
        return f'Did you mean "{spelt[close[0]]}"?'
    return f"Known: {', '.join(spelt.values()) or 'none'}."
