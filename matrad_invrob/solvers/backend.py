"""The seam between the working set and a back end: a small program in, an answer with duals out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Matrix, Sparse, Vector
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.reductions import Smooth
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.linalg.dense_rows import DenseRows


class SmoothTerm(NamedTuple):
    """``weight`` times a term in one scenario, or times its square if it is a root."""

    term: Term
    scenario: int
    row: int  # of the curved rows
    weight: float = 1.0

    def multipliers(self, positions: Indices, duals: Matrix, total: float) -> Multipliers:
        """Those of the term, from the duals of some rows on each side, and its own."""
        term, shares = self.term, None
        if term.rivals:
            if len(term.sides) == 2 and term.sides[0].sign * term.sides[1].sign < 0:
                duals = duals + np.maximum(-duals[::-1], 0.0)  # each stands in for its mirror
            shares = (duals := np.maximum(duals, 0.0)) + 1e-300
        # A root counts as often as its rows need it to.
        total = 0.0 if isinstance(term.reduction, Smooth) and term.reduction.is_root else total
        return Multipliers(term, None, self.scenario, positions, duals.sum(axis=0), total, shares)


@dataclass(frozen=True, eq=False)
class CurvedRows:
    """Rows ``(smooth terms + squares @ z ** 2) / divisor + linear @ z <= limits``.

    The variables of the program are the ``columns`` of x, and then z.
    """

    terms: Sequence[SmoothTerm]
    squares: Matrix
    linear: Matrix
    limits: Vector
    divisors: Indices  # each row's, in z; -1 for none
    ceilings: Indices  # the z that it lies below; -1 for a constraint
    sizes: Vector  # the order of magnitude of its value
    worths: Vector  # about what a unit of its ceiling costs; 0 within a constraint
    level: float
    columns: Indices
    size: int  # of x
    is_hinted: bool  # the guess is near the solution

    def whole(self, v: Vector) -> Vector:
        """The x in a vector of the program's variables."""
        x = np.zeros(self.size)
        x[self.columns] = v[: len(self.columns)]
        return x


@dataclass(frozen=True, eq=False)
class SmallProgram:
    """Minimise ``cost @ x`` with ``[dense; sparse] @ x <= bounds`` and ``curved``, in a finite box.

    A dense row listed in ``hinges`` is no constraint of its own. What it exceeds its bound by,
    times its entry of ``hinge_weights``, is added to the left side of the row in ``parents``.
    """

    cost: Vector
    lower: Vector
    upper: Vector
    dense: DenseRows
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
    curved: CurvedRows | None = None

    def flat(self) -> tuple[Vector, Sparse, Vector, Vector]:
        """Cost, rows and box of the same program with one more variable for each hinge."""
        count = len(self.hinges)
        own = np.arange(count)
        places = np.r_[self.hinges, self.parents], np.r_[own, own]
        entries = np.r_[-np.ones(count), self.hinge_weights]
        excess = sp.csr_array((entries, places), shape=(len(self.bounds), count))
        rows = sp.hstack(
            [sp.vstack([sp.csr_array(self.dense.whole), self.sparse]), excess], format="csr"
        )
        zeros = np.zeros(count)
        box = np.r_[self.lower, zeros], np.r_[self.upper, zeros + np.inf]
        return np.r_[self.cost, zeros], rows, *box


class Status(Enum):
    """How a back end ended."""

    SOLVED = auto()
    INFEASIBLE = auto()
    STALLED = auto()


class CurvedAnswer(NamedTuple):
    """What an answer says of curved rows."""

    duals: Vector
    multipliers: list[Multipliers]  # of each smooth term
    costs: Vector  # their part of the reduced costs, for all columns of x
    products: Products  # of the answer's x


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
    curved: CurvedAnswer | None = None

    @classmethod
    def failed(cls, status: Status) -> "Answer":
        """An answer with no point."""
        return cls(status, np.zeros(0), np.zeros(0))


STALLED = Answer.failed(Status.STALLED)


@dataclass(frozen=True)
class Task:
    """How far a back end is to go with a program."""

    accuracy: float  # how near to come to the least cost
    steps: int  # an interior-point method may pause after this many
    resume: bool  # the program is the last one, with some rows and columns added or dropped
    seconds: float  # a back end that cannot pause stalls after this long


class Backend(ABC):
    """A solver of small programs, which it leaves as they are. It may keep a warm start."""

    name: ClassVar[str]
    is_own: ClassVar[bool] = False  # it gains from a fresh start, and lets other threads run

    @classmethod
    def takes(cls, program: Program) -> bool:
        """Whether it solves the working sets of a program: by default, of a linear one."""
        return not program.is_curved

    def expected_work(self, lp: SmallProgram, task: Task) -> float:
        """About what ``solve`` will take, counted as in its answer."""
        return 0.0

    @abstractmethod
    def solve(self, lp: SmallProgram, task: Task) -> Answer:
        """Solve the program, or get on with it."""


def matching(old: Indices, new: Indices) -> tuple[Indices, Indices]:
    """Where the numbers common to two lists stand in each."""
    _, in_old, in_new = np.intersect1d(old, new, assume_unique=True, return_indices=True)
    return in_old, in_new
