"""The tree of functions that objectives and constraints are made of."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.program.levels import last_level
from matrad_invrob.program.products import LinearisationPoint, Products


class Tangent(NamedTuple):
    """A function of x and r that is linear in each, lies below a convex one, and touches it."""

    value: float  # where it touches
    slopes: Matrix  # at level r, its gradient in x is ``slopes[0] + r * slopes[1]``
    tightening: float  # what else it gains with r
    since: float = 0.0  # the least level at which it lies below


class Function(ABC):
    """A function of a point x and a level r. As a constraint, it holds where it is at most 0.

    One that is not convex can be checked, and is solved for through its majorants.
    """

    @property
    def children(self) -> tuple["Function", ...]:
        """The functions that it is made of."""
        return ()

    def with_children(self, children: Iterable["Function"]) -> "Function":
        """The same function of other children."""
        return self

    @property
    def is_certain(self) -> bool:
        """Whether r has no effect."""
        return all(child.is_certain for child in self.children)

    @property
    def is_curved(self) -> bool:
        """Whether no linear program can hold it."""
        return any(child.is_curved for child in self.children)

    @property
    def is_convex(self) -> bool:
        """Whether it is convex in x."""
        return all(child.is_convex for child in self.children)

    @property
    def ratios(self) -> set[float | None]:
        """Each k with A1 = k A0 in its rows. With None among them, a cut is tied to its level."""
        return set().union(*(child.ratios for child in self.children))

    @abstractmethod
    def value(self, products: Products, level: float) -> float:
        """The value at a point, under the worst error of a level."""

    @abstractmethod
    def magnitude(self, products: Products) -> float:
        """A positive number of the order of its rows at a point, had nothing cancelled."""

    @abstractmethod
    def moved(self, shift: float, scale: float = 1.0, tightening: float = 0.0) -> "Function":
        """The function ``(self - shift + r tightening) * scale``, for a positive scale."""

    @abstractmethod
    def tangents(self, products: Products, level: float, least: float) -> Iterator[Tangent]:
        """Planes below a convex function that exceed ``least``. One touches, if it does too."""

    def tangent(self, products: Products, level: float) -> Tangent:
        """The plane that touches a convex function at a point."""
        value = self.value(products, level)
        return next(self.tangents(products, level, value - 1e-9 * (1 + abs(value))))

    def holds_up_to(self, products: Products, tolerance: float) -> float:
        """The largest r in [0, 1] up to which it is within ``tolerance``, given that it is at 0."""
        return last_level(partial(self.value, products), tolerance)

    def majorant_at(self, point: LinearisationPoint | None) -> "Function":
        """A convex function that is nowhere lower. If certain, it is equal at the point."""
        if self.is_convex:
            return self
        return self.with_children(child.majorant_at(point) for child in self.children)


def portable(ratios: set[float | None], *limits: Vector | float) -> set[float | None]:
    """The ratios of a function's rows. A limit cannot be rescaled with several of them at once."""
    return {None} if len(ratios) > 1 and any(map(np.any, limits)) else ratios
