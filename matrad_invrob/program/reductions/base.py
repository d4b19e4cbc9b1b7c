"""What every reduction can say of itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Matrix, Vector
from matrad_invrob.program.levels import Ray, last_level

Slope: TypeAlias = tuple[float, Indices, Vector]  # a value, the rows that it depends on, and how
Share: TypeAlias = tuple[float, Indices, "Reduction"]  # so much of a reduction of some rows

_MARCHES = 40  # each reaches nearer to the last level that holds, mostly within five
_SOFTNESS = 1e-9  # keeps the slope of a power mean finite where a row is 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduction(ABC):
    """A function of ``rows - threshold`` that doubles when its argument does.

    A convex one has ``admissible`` and ``slopes``, and any other ``majorant``.
    """

    threshold: float = 0.0
    is_convex: ClassVar[bool] = False
    is_curved: ClassVar[bool] = False  # no linear program can hold it, or its majorants
    takes_worst_rows: ClassVar[bool] = False  # among many errors, each row is read at its own worst

    @abstractmethod
    def value(self, rows: Vector) -> float:
        """The function itself."""

    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        """Multipliers y and a t near those given, with ``y @ (rows - threshold) <= t * value``."""
        return 0 * values, 0.0

    def slopes(self, rows: Vector, limit: Vector | float) -> Iterator[Slope]:
        """Planes below ``over``, of which the highest touches it at these rows."""
        raise NotImplementedError

    def majorant(self, rows: Matrix) -> list[Share]:
        """Convex parts whose sum is nowhere lower, near at each set of rows, and equal at one."""
        raise NotImplementedError

    def holds_up_to(self, ray: Ray, tolerance: float) -> float:
        """The largest r up to which ``over`` is within a tolerance, given that it is at 0."""

        def over(parts: list[Share], level: float) -> float:
            rows, limit = ray.rows(level), ray.limit(level)
            return sum(share * own.over(rows[positions], limit) for share, positions, own in parts)

        if self.is_convex:
            return last_level(lambda r: self.over(ray.rows(r), ray.limit(r)), tolerance)
        level = 0.0
        for _ in range(_MARCHES):  # it holds wherever a majorant does
            parts, before = self.majorant(ray.rows(level)[None]), level
            if (level := last_level(partial(over, parts), tolerance, level)) in (before, 1.0):
                break
        return level

    def may_decide(self, least: Vector, most: Vector, limit: Vector | float) -> Mask:
        """The rows whose place between these ends may matter to ``over``."""
        return least < most

    def over(self, rows: Vector, limit: Vector | float) -> float:
        """By how much the value exceeds a limit."""
        return self.value(rows) - float(limit)

    def weighed(self, limit: Vector | float, positions: Indices, y: Vector, total: float) -> float:
        """What a limit comes to under admissible multipliers of those rows."""
        return total * float(limit)

    def scaled(self, scale: float) -> Self:
        """The same function, for rows in other units."""
        return replace(self, threshold=scale * self.threshold)


class Hinged(Reduction):
    """A sum of what the rows exceed some value by."""

    is_convex = True

    @abstractmethod
    def cap(self, count: int) -> float:
        """The most that one of so many rows can count."""

    @abstractmethod
    def cvar_threshold(self, rows: Vector) -> float:
        """The value above which rows count."""

    def support(self, rows: Vector) -> Vector:
        """The weights with which these rows count."""
        return np.where(rows > self.cvar_threshold(rows), self.cap(len(rows)), 0.0)

    def value(self, rows: Vector) -> float:
        weights = self.support(rows)
        return float(np.sum(weights * rows) - self.threshold * weights.sum())

    def slopes(self, rows: Vector, limit: Vector | float) -> Iterator[Slope]:
        slope = self.support(rows)
        yield self.over(rows, limit), np.flatnonzero(slope), slope[slope != 0]

    def holds_up_to(self, ray: Ray, tolerance: float) -> float:
        # Newton's method comes down on the root of a convex, piecewise linear function.
        level = 1.0
        while level and (over := self.over(rows := ray.rows(level), ray.limit(level))) > tolerance:
            slope = float(np.sum(self.support(rows) * ray.slopes[0]) + ray.tightening)
            level = max(0.0, level - (over - tolerance / 2) / slope) if slope > 0 else 0.0
        return level


class Expansion(NamedTuple):
    """A function of the rows to second order. Only the rows at ``positions`` take part.

    Its Hessian is ``diag(diagonal) - rank_one * outer(slope, slope)``.
    """

    value: float
    positions: Indices
    slope: Vector
    diagonal: Vector | float
    rank_one: float = 0.0


class Smooth(Reduction):
    """A reduction that Newton's method can follow, or whose square it can."""

    is_curved = True
    is_root: ClassVar[bool] = False  # the expansion is that of the square

    @abstractmethod
    def expansion(self, rows: Vector, softness: float) -> Expansion:
        """The expansion at these rows. ``softness`` moves a pole off, and rounds a kink."""

    def slopes(self, rows: Vector, limit: Vector | float) -> Iterator[Slope]:
        own = self.expansion(rows, _SOFTNESS)
        unit = (2 * math.sqrt(own.value) or 1.0) if self.is_root else 1.0
        yield self.over(rows, limit), own.positions, own.slope / unit


class Conic(Smooth):
    """A smooth, convex reduction that a cone program can state."""

    is_convex = True

    @property
    def is_monotone(self) -> bool:
        """Whether it is the least of ``conic`` over all rows that are no lower than its own."""
        return True

    @abstractmethod
    def conic(self, rows: Any) -> Any:
        """Its value, as an expression of CVXPY."""


def lowest(rows: Vector, count: int) -> Indices:
    """The positions of the so many lowest rows, in order: those that are kept to a limit."""
    return np.sort(np.argpartition(rows, count - 1)[:count])
