"""Preparing a small program for other people's solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from matrad_invrob.solvers.backend import Answer, SmallProgram, Status
from matrad_invrob.solvers.external.worker import call_apart

# Entries of a program. Up to here, a solver ends or heeds an interrupt within about a second, which
# is also what starting a process for it takes.
_SMALL = 200_000


class Scaled:
    """A program with variables, rows and cost of order one, for solvers with fixed tolerances."""

    def __init__(self, lp: SmallProgram) -> None:
        cost, rows, lower, upper = lp.flat()
        self.width = len(lp.cost)
        self.columns = np.r_[lp.scale, np.zeros(len(lp.hinges))]
        self.columns[self.width :] = (abs(rows[lp.hinges]) @ self.columns) + 1e-30
        self.sizes = np.maximum(abs(rows) @ self.columns, np.abs(lp.bounds)) / 10
        self.sizes[self.sizes == 0] = 1.0
        self.unit = float(np.abs(cost * self.columns).max()) or 1.0
        rows.data *= self.columns[rows.indices] / np.repeat(self.sizes, np.diff(rows.indptr))
        self.cost, self.rows = cost * self.columns / self.unit, rows
        self.bounds = lp.bounds / self.sizes
        self.lower, self.upper = lower / self.columns, upper / self.columns

    def solved_by(
        self, function: Callable[..., Any], seconds: float, *arguments: Any, entries: int = 0
    ) -> Any:
        """``function(self, seconds, *arguments)``, or None if the time is up first."""
        if self.rows.nnz + entries <= _SMALL:
            return function(self, seconds, *arguments)
        try:
            return call_apart(seconds, function, self, seconds, *arguments)
        except TimeoutError:
            return None

    def back(self, answer: Answer) -> Answer:
        """An answer in the units of the program."""
        if answer.status is not Status.SOLVED:
            return answer
        x = (answer.x * self.columns)[: self.width]
        return Answer(Status.SOLVED, x, answer.duals * self.unit / self.sizes)
