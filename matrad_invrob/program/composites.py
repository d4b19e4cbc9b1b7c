"""Functions made of several terms: their weighted sums and their largest.

They answer the same questions as a term, so either can be an objective or a constraint.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

from matrad_invrob.program.terms import Products, Term, last_level, portable


class Member(NamedTuple):
    """``weight * function`` or, if ``squared``, ``weight * max(function, 0) ** 2``."""

    function: "Function"
    weight: float  # above 0
    squared: bool = False


@dataclass(frozen=True, eq=False)
class Sum:
    """A sum of members, less ``bound - r tightening``. The ``root`` is taken of squares only."""

    members: tuple[Member, ...]
    root: bool = False
    bound: float = 0.0
    tightening: float = 0.0
    is_linear = False

    @classmethod
    def of(cls, members: Iterable[Member], root: bool = False) -> "Sum":
        """The sum, with the members of any inner sum in its place where that changes nothing."""
        flat: list[Member] = []
        for function, weight, squared in members:
            is_bare = isinstance(function, Sum) and not (function.bound or function.tightening)
            if isinstance(function, Sum) and is_bare and function.root == squared:
                flat += [own._replace(weight=weight * own.weight) for own in function.members]
            else:
                flat.append(Member(function, weight, squared))
        return cls(tuple(flat), root)

    def leaves(self) -> Iterator[Term]:
        """The terms that it is made of."""
        for member in self.members:
            yield from member.function.leaves()

    @property
    def is_certain(self) -> bool:
        """Whether r has no effect."""
        return not self.tightening and all(m.function.is_certain for m in self.members)

    @property
    def is_curved(self) -> bool:
        """Whether no linear program can hold it."""
        return any(member.squared or member.function.is_curved for member in self.members)

    @property
    def ratios(self) -> set[float | None]:
        """As for a term. A plain sum needs all its members rescaled alike."""
        ratios = set().union(*(member.function.ratios for member in self.members))
        return portable(ratios, self.bound, self.tightening, not self.root)

    def limit(self, level: float) -> float:
        """The right-hand side at a level."""
        return self.bound - level * self.tightening

    def value(self, products: Products, level: float) -> float:
        """The value, with each member at its own worst."""
        total = 0.0
        for function, weight, squared in self.members:
            value = function.value(products, level)
            total += weight * (max(value, 0.0) ** 2 if squared else value)
        return (math.sqrt(total) if self.root else total) - self.limit(level)

    def holds_up_to(self, products: Products, tolerance: float) -> float:
        """As for a term."""
        return last_level(partial(self.value, products), tolerance)

    def magnitude(self, products: Products) -> float:
        """The value if each member had its own magnitude."""
        sizes = (m.weight * m.function.magnitude(products) ** (1 + m.squared) for m in self.members)
        return max(sum(sizes) ** (0.5 if self.root else 1.0), abs(self.bound))

    def moved(self, shift: float, scale: float = 1.0, tightening: float = 0.0) -> "Sum":
        """As for a term."""
        factor = scale**2 if self.root else scale
        members = tuple(member._replace(weight=factor * member.weight) for member in self.members)
        bound, tightening = (self.bound + shift) * scale, (self.tightening + tightening) * scale
        return Sum(members, self.root, bound, tightening)

    def fixed(self, level: float, scenario: int) -> "Sum":
        """As for a term."""
        members = (m._replace(function=m.function.fixed(level, scenario)) for m in self.members)
        return replace(self, members=tuple(members), bound=self.limit(level), tightening=0.0)


@dataclass(frozen=True, eq=False)
class Worst:
    """The largest of several functions. Each method is as for a term."""

    options: tuple["Function", ...]
    is_linear = False

    def leaves(self) -> Iterator[Term]:
        for option in self.options:
            yield from option.leaves()

    @property
    def is_certain(self) -> bool:
        return all(option.is_certain for option in self.options)

    @property
    def is_curved(self) -> bool:
        return any(option.is_curved for option in self.options)

    @property
    def ratios(self) -> set[float | None]:
        return set().union(*(option.ratios for option in self.options))

    def value(self, products: Products, level: float) -> float:
        return max(option.value(products, level) for option in self.options)

    def holds_up_to(self, products: Products, tolerance: float) -> float:
        return min(option.holds_up_to(products, tolerance) for option in self.options)

    def magnitude(self, products: Products) -> float:
        return max(option.magnitude(products) for option in self.options)

    def moved(self, shift: float, scale: float = 1.0, tightening: float = 0.0) -> "Worst":
        return Worst(tuple(option.moved(shift, scale, tightening) for option in self.options))

    def fixed(self, level: float, scenario: int) -> "Worst":
        return Worst(tuple(option.fixed(level, scenario) for option in self.options))


Function: TypeAlias = Term | Sum | Worst


def worst_of(options: Iterable[Function]) -> Function:
    """The largest of one or more functions."""
    first, *others = options
    return Worst((first, *others)) if others else first
