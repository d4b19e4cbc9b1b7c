"""Functions made of several others: their weighted sums and their largest."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from matrad_invrob.program.function import Function, Tangent, portable
from matrad_invrob.program.products import Products


class Member(NamedTuple):
    """``weight * function`` or, if ``squared``, ``weight * max(function, 0) ** 2``."""

    function: Function
    weight: float  # above 0
    squared: bool = False


@dataclass(frozen=True, eq=False)
class Sum(Function):
    """A sum of members, less ``bound - r tightening``. The ``root`` is taken of squares only."""

    members: tuple[Member, ...]
    root: bool = False
    bound: float = 0.0
    tightening: float = 0.0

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

    @property
    def children(self) -> tuple[Function, ...]:
        return tuple(member.function for member in self.members)

    def with_children(self, children: Iterable[Function]) -> "Sum":
        pairs = zip(self.members, children, strict=True)
        return replace(self, members=tuple(own._replace(function=new) for own, new in pairs))

    @property
    def is_certain(self) -> bool:
        return not self.tightening and super().is_certain

    @property
    def is_curved(self) -> bool:
        return super().is_curved or any(member.squared for member in self.members)

    @property
    def ratios(self) -> set[float | None]:
        # A plain sum needs all its members rescaled alike.
        return portable(super().ratios, self.bound, self.tightening, not self.root)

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

    def magnitude(self, products: Products) -> float:
        sizes = (m.weight * m.function.magnitude(products) ** (1 + m.squared) for m in self.members)
        return max(sum(sizes) ** (0.5 if self.root else 1.0), abs(self.bound))

    def moved(self, shift: float, scale: float = 1.0, tightening: float = 0.0) -> "Sum":
        factor = scale**2 if self.root else scale
        members = tuple(member._replace(weight=factor * member.weight) for member in self.members)
        bound, tightening = (self.bound + shift) * scale, (self.tightening + tightening) * scale
        return Sum(members, self.root, bound, tightening)

    def tangents(self, products: Products, level: float, least: float) -> Iterator[Tangent]:
        if (value := self.value(products, level)) <= least:
            return
        unit = (2 * (value + self.limit(level)) or 1.0) if self.root else 1.0
        slopes, tightening, since = np.zeros((2, len(products.x))), self.tightening, 0.0
        for function, weight, squared in self.members:
            own = function.tangent(products, level)
            share = weight * (2 * max(own.value, 0.0) if squared else 1.0) / unit
            slopes, tightening = slopes + share * own.slopes, tightening + share * own.tightening
            since = max(since, own.since)
        yield Tangent(value, slopes, tightening, since)


@dataclass(frozen=True, eq=False)
class Worst(Function):
    """The largest of several functions."""

    options: tuple[Function, ...]

    @property
    def children(self) -> tuple[Function, ...]:
        return self.options

    def with_children(self, children: Iterable[Function]) -> "Worst":
        return Worst(tuple(children))

    def value(self, products: Products, level: float) -> float:
        return max(option.value(products, level) for option in self.options)

    def holds_up_to(self, products: Products, tolerance: float) -> float:
        return min(option.holds_up_to(products, tolerance) for option in self.options)

    def magnitude(self, products: Products) -> float:
        return max(option.magnitude(products) for option in self.options)

    def moved(self, shift: float, scale: float = 1.0, tightening: float = 0.0) -> "Worst":
        return self.with_children(own.moved(shift, scale, tightening) for own in self.options)

    def tangents(self, products: Products, level: float, least: float) -> Iterator[Tangent]:
        for option in self.options:
            yield from option.tangents(products, level, least)


def worst_of(options: Iterable[Function]) -> Function:
    """The largest of one or more functions."""
    first, *others = options
    return Worst((first, *others)) if others else first
