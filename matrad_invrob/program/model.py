"""The one program behind everything, and the transformations that scalarise it.

minimise (f(x, r), -r)  subject to  g(x, r) <= 0,  lower <= x <= upper,  0 <= r <= 1
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from matrad_invrob.arrays import Mask, Sparse, Vector
from matrad_invrob.program.function import Function
from matrad_invrob.program.nonlinear import Nonlinear
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import Term, leaves

Objective: TypeAlias = tuple[Function, ...]  # the largest of them

_FAR = 1e5  # times its typical size: a bound beyond this, such as 1e9, stands for none


@dataclass(frozen=True, eq=False)
class Envelope:
    """A convex set, free of r, that is known through the half-spaces around it."""

    planes: Callable[[Vector], tuple[Sparse, Vector]]  # rows S x <= b that cut a point off
    repair: Callable[[Vector], Vector]  # a nearby point of the set
    fixed: tuple[Sparse, Vector] | None = None  # rows that are there from the start

    @classmethod
    def of(cls, rows: Sparse, bounds: Vector, repair: Callable[[Vector], Vector]) -> "Envelope":
        """A polyhedron with sparse rows."""
        return cls(lambda _: (rows[:0], bounds[:0]), repair, (rows, bounds))


@dataclass(frozen=True, eq=False)
class Program:
    """A robust multi-objective program over variables with ``0 <= lower <= upper``."""

    objectives: tuple[Objective, ...]
    constraints: tuple[Function, ...]
    lower: Vector
    upper: Vector  # may be infinite
    typical: Vector  # a point of the right order of magnitude, to start from
    tolerance: float = 1e-6  # by how much a constraint may be missed, in its own units
    envelope: Envelope | None = None
    caps: Vector | None = None  # what each objective cannot exceed at a feasible point, or inf
    units: Vector | None = None  # amounts of the objectives that count alike; by default ones

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.lower)

    @cached_property
    def unbounded(self) -> Mask:
        """The variables with no upper bound, or with one so far off that it magnifies rounding."""
        return self.upper > _FAR * np.where(self.typical > 0, self.typical, 1.0)

    def functions(self) -> Iterator[tuple[Function, int | None]]:
        """Every function with the number of its objective, or None for a constraint."""
        yield from ((function, None) for function in self.constraints)
        for number, objective in enumerate(self.objectives):
            yield from ((function, number) for function in objective)

    def terms(self) -> Iterator[Term]:
        """The terms that all those are made of."""
        return (term for function, _ in self.functions() for term in leaves(function))

    @cached_property
    def is_curved(self) -> bool:
        """Whether it is more than a linear program."""
        return any(function.is_curved for function, _ in self.functions())

    @cached_property
    def is_convex(self) -> bool:
        """Whether it can be solved as it is."""
        return all(function.is_convex for function, _ in self.functions())

    @cached_property
    def nonlinear(self) -> list[Nonlinear]:
        """Its operators that are not linear. It is solved through their tangents."""
        each = (own for term in self.terms() for op in term.operators for own in op.stored)
        return [own for own in dict.fromkeys(each) if isinstance(own, Nonlinear)]

    @cached_property
    def steepest_ratio(self) -> float | None:
        """The largest k among A1 = k A0, if r only moves right-hand sides, and None otherwise."""
        ratios = set().union(*(function.ratios for function, _ in self.functions()))
        return None if None in ratios else max([0.0, *(k for k in ratios if k)])

    @cached_property
    def has_certain_objectives(self) -> bool:
        """Whether the objectives are the same at every level."""
        return all(term.is_certain for objective in self.objectives for term in objective)

    @cached_property
    def is_certain(self) -> bool:
        """Whether all is the same at every level."""
        return all(function.is_certain for function, _ in self.functions())

    def values(self, products: Products, level: float) -> Vector:
        """The objectives of a point, each at its worst for that level."""
        return np.array(
            [max(term.value(products, level) for term in terms) for terms in self.objectives]
        )

    def violation(self, products: Products, level: float) -> float:
        """By how much the worst of all rows misses its bound; negative if all have room."""
        return max((term.value(products, level) for term in self.constraints), default=-np.inf)

    def admits(self, x: Vector, level: float) -> bool:
        """Whether a point lies in the box and keeps every constraint at a level."""
        inside = np.all((self.lower <= x) & (x <= self.upper))
        return bool(inside and self.violation(Products(x), level) <= 3 * self.tolerance)

    def project(self, products: Products, known: float = 0.0) -> float | None:
        """The largest r at which a point keeps every constraint; None if not even r = 0.

        It is rounded down to five decimals, though not below ``known`` if that level holds.
        """
        # Twice the tolerance, so that rounding does not undo what a solver has accepted.
        tolerance = 2 * self.tolerance
        if not self.violation(products, 0.0) <= tolerance:
            return None
        level = min(
            (term.holds_up_to(products, tolerance) for term in self.constraints), default=1.0
        )
        return max(math.floor(level * 1e5) / 1e5, known if known <= level else 0.0)

    def bounded(self, limits: Vector) -> "Program":
        """The epsilon-constraint program: each objective is at most its limit, where finite."""
        extra = [
            term.moved(limit)
            for terms, limit in zip(self.objectives, limits, strict=True)
            if np.isfinite(limit)
            for term in terms
        ]
        return replace(self, constraints=(*self.constraints, *extra))

    def towards(self, point: Vector, direction: Vector) -> "Program":
        """The program of the least t with ``f <= point + t * direction``."""
        moved = [
            term.moved(shift, 1 / step)
            for terms, shift, step in zip(self.objectives, point, direction, strict=True)
            for term in terms
        ]
        return self.minimising(*moved)

    def loosened(self) -> "Program":
        """The program of the least uniform loosening with which all constraints hold."""
        # Without a floor, the solver would chase room that nobody needs, perhaps without end.
        floor = Term.constant(-1.0, self.size)
        return replace(self.minimising(*self.constraints, floor), constraints=())

    def elastic(self, room: float) -> "Program":
        """No constraints, and as a first objective their loosening, which ends at ``-room``."""
        loosening = (*self.constraints, Term.constant(-room, self.size))
        objectives = (loosening, *self.objectives)
        return replace(self, objectives=objectives, constraints=(), caps=None, units=None)

    def minimising(self, *terms: Function) -> "Program":
        """The same constraints with one objective, the largest of the terms."""
        return replace(self, objectives=(terms,), caps=None, units=None)
