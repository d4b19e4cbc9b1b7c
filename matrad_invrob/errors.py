"""The errors and the warning that the library raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable
from typing import Any

from matrad_invrob.monitor import passes_on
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
    """The bounds cannot be met. The message says which, and what can be.

    Where bounds conflict, ``goals`` has a ``GoalStatus`` for each, under the nearest plan.
    """

    exit_status = 3
    goals: tuple[Any, ...] = ()


class SolverError(InvRobError):
    """No solver reached an answer that could be checked."""


class InvRobWarning(UserWarning):
    """Something the user should know that does not stop the work."""


def warn(message: str) -> None:
    """Tell the user; the command line prints these as notes."""
    if passes_on(message):
        warnings.warn(printable_lines(message), InvRobWarning, stacklevel=3)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the closest of the known names or, if none is close, with all of them."""
    spelt = {folded(option): option for option in known}
    close = difflib.get_close_matches(folded(name), spelt, n=1)
    if close:
        return f'Did you mean "{spelt[close[0]]}"?'
    return f"Known: {', '.join(spelt.values()) or 'none'}."
