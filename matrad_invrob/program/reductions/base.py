"""What every reduction can say of itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from matrad_invrob.arrays import Indices, Vector


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduction(ABC):
    """A convex function of ``rows - threshold`` that doubles when its argument does."""

    threshold: float = 0.0

    @abstractmethod
    def value(self, rows: Vector) -> float:
        """The function itself."""

    @abstractmethod
    def admissible(self, values: Vector, total: float) -> tuple[Vector, float]:
        """Multipliers y and a t near those given, with ``y @ (rows - threshold) <= t * value``."""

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

    is_root: ClassVar[bool] = False  # the expansion is that of the square

    @abstractmethod
    def expansion(self, rows: Vector, softness: float) -> Expansion:
        """The expansion at these rows. A pole may be moved off by ``softness``."""
