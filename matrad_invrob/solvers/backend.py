"""The small linear program that a working set hands to a back end, and what comes back."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, Protocol

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Matrix, Sparse, Vector

if TYPE_CHECKING:
    from matrad_invrob.solvers.interior.linearisation import Curves


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise ``cost @ x`` with ``[dense; sparse] @ x <= bounds`` and x in a finite box.

    A dense row listed in ``hinges`` is no constraint of its own. What it exceeds its bound by,
    times its entry of ``hinge_weights``, is added to the left side of the row in ``parents``.
    """

    cost: Vector
    lower: Vector
    upper: Vector
    dense: Matrix
    sparse: Sparse
    bounds: Vector
    hinges: Indices
    parents: Indices
    hinge_weights: Vector
    guess: Vector  # a point to start from
    scale: Vector  # the order of magnitude of each variable
    tolerance: float  # by how much a row may be missed
    # Rows and columns keep their numbers from one program to the next, for warm starts.
    row_ids: Indices
    column_ids: Indices
    origins: Indices  # for each hinge, the row that it was split from
    curves: "Curves | None" = (
        None  # dense rows that are not linear: the tuned back end fills them in
    )

    def flat(self) -> tuple[Vector, Sparse, Vector, Vector]:
        """Cost, rows and box of the same program with one more variable for each hinge."""
        count = len(self.hinges)
        own = np.arange(count)
        excess = sp.csr_array(
            (
                np.r_[-np.ones(count), self.hinge_weights],
                (np.r_[self.hinges, self.parents], np.r_[own, own]),
            ),
            shape=(len(self.bounds), count),
        )
        rows = sp.hstack([sp.vstack([sp.csr_array(self.dense), self.sparse]), excess], format="csr")
        zeros = np.zeros(count)
        return (
            np.r_[self.cost, zeros],
            rows,
            np.r_[self.lower, zeros],
            np.r_[self.upper, zeros + np.inf],
        )


class Status(Enum):
    """How a back end ended."""

    SOLVED = auto()
    INFEASIBLE = auto()
    STALLED = auto()


@dataclass(frozen=True, eq=False)
class Answer:
    """A point and a non-negative multiplier for each row. Nothing in it is trusted unchecked."""

    status: Status
    x: Vector
    duals: Vector
    gap: float = 0.0  # roughly how far from the optimum the back end stopped
    barrier: float = 0.0  # the part of that which it left on purpose, by staying inside
    feasible: bool = True  # whether it went on until the rows held
    strain: float = 0.0  # what it would pay to mend the rows that it misses, of the cost's range
    work: float = 0.0  # what it took, in flops or their like; the same on every run

    @classmethod
    def failed(cls, status: Status) -> "Answer":
        """An answer with no point."""
        return cls(status, np.zeros(0), np.zeros(0))


@dataclass(frozen=True)
class Task:
    """How far a back end is to go with a program."""

    accuracy: float  # how near to come to the least cost
    steps: int  # an interior-point method may pause after this many
    resume: bool  # the program is the last one, with some rows and columns added or dropped
    seconds: float  # a back end that cannot pause stalls after this long


class Backend(Protocol):
    """A solver of small linear programs. It may keep what it needs for a warm start."""

    def solve(self, lp: LinearProgram, task: Task) -> Answer:
        """Solve the program, or get on with it."""


def matching(old: Indices, new: Indices) -> tuple[Indices, Indices]:
    """Where the numbers common to two lists stand in each."""
    _, in_old, in_new = np.intersect1d(old, new, assume_unique=True, return_indices=True)
    return in_old, in_new
