"""Interval matrices and vectors, and strong solutions of interval inequalities."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError
from matrad_invrob.program.checks import array_of, entries, number_of, vector_of


class Interval:
    """All matrices, or vectors, from ``centre - offset`` to ``centre + offset``, entry by entry.

    Both are finite and of one shape, and ``offset >= 0``. A number as the offset applies to every
    entry of a dense centre. If either is a SciPy sparse matrix, both are kept as CSR arrays.
    """

    def __init__(self, centre: Any, offset: Any = 0.0) -> None:
        self.centre, self.offset = _alike(centre, offset, "the centre", "the offset")
        if negative := int(np.sum(entries(self.offset) < 0)):
            raise InputError(
                f"the offset is negative in {negative} entries. For a share of the centre, take "
                "its absolute value, as Interval.relative does."
            )

    @classmethod
    def between(cls, lower: Any, upper: Any) -> "Interval":
        """The interval with these ends."""
        lower, upper = _alike(lower, upper, "the lower end", "the upper end")
        if crossed := int(np.sum(entries(upper - lower) < 0)):
            raise InputError(f"the lower end lies above the upper end in {crossed} entries.")
        return cls(lower / 2 + upper / 2, upper / 2 - lower / 2)

    @classmethod
    def relative(cls, centre: Any, share: float) -> "Interval":
        """The interval in which each entry may be off by ``share`` of its size, such as 0.02."""
        centre = array_of(centre, "the centre")
        return cls(centre, number_of(share, "the share") * abs(centre))

    def __repr__(self) -> str:
        uncertain = np.count_nonzero(entries(self.offset))
        return f"<Interval of shape {self.shape}, {uncertain} entries uncertain>"

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and columns, or the length of a vector."""
        return self.centre.shape

    @property
    def lower(self) -> Any:
        """The least value of each entry."""
        return self.centre - self.offset

    @property
    def upper(self) -> Any:
        """The largest value of each entry."""
        return self.centre + self.offset

    def at(self, r: float) -> "Interval":
        """The interval of robustness level r: the same centre, and r times the offset."""
        return Interval(self.centre, number_of(r, "r", 1.0) * self.offset)


def _alike(first: Any, second: Any, first_name: str, second_name: str) -> tuple[Any, Any]:
    first, second = array_of(first, first_name), array_of(second, second_name)
    if first.ndim == 0 and second.ndim > 0:
        first = _filled(float(first), second, first_name)
    if second.ndim == 0:
        second = _filled(float(second), first, second_name)
    if first.shape != second.shape:
        raise InputError(f"{first_name} has shape {first.shape}, but {second_name} {second.shape}.")
    if sp.issparse(first) or sp.issparse(second):
        return sp.csr_array(first), sp.csr_array(second)
    return first, second


def _filled(value: float, like: Any, name: str) -> Any:
    if not sp.issparse(like):
        return np.full(like.shape, value)
    if value:
        raise InputError(
            f"one number as {name} would fill a sparse matrix. Give a sparse matrix, or use "
            "Interval.relative."
        )
    return sp.csr_array(like.shape)


def system_of(matrix: Any, right: Any) -> tuple[Interval, Interval]:
    """``A x <= b`` as an interval matrix and an interval vector. Plain arrays are certain."""
    if not isinstance(matrix, Interval):
        matrix = Interval(array_of(matrix, "A"))
    if len(matrix.shape) != 2:
        raise InputError(f"A must be a matrix, rows x variables, got shape {matrix.shape}.")
    parts = (right.centre, right.offset) if isinstance(right, Interval) else (right, 0.0)
    return matrix, Interval(*(vector_of(part, "b", matrix.shape[0]) for part in parts))


def is_strong_solution(A: Any, b: Any, x: ArrayLike, tolerance: float = 1e-7) -> bool:
    """Whether ``A x <= b`` holds for every matrix in A and every vector in b (Rohn's test).

    Each row may be missed by ``tolerance`` times the size of its terms, for rounding.
    """
    A, b = system_of(A, b)
    x = vector_of(x, "x", A.shape[1])
    spread = A.offset @ np.abs(x) + b.offset
    size = abs(A.centre) @ np.abs(x) + np.abs(b.centre) + spread
    missed = A.centre @ x - b.centre + spread
    return bool(np.all(missed <= number_of(tolerance, "the tolerance") * size))


def split(x: ArrayLike) -> tuple[Vector, Vector]:
    """The positive and the negative part: ``x = plus - minus`` and ``abs(x) = plus + minus``."""
    x = vector_of(x, "x")
    return np.maximum(x, 0.0) + 0.0, np.maximum(-x, 0.0) + 0.0
