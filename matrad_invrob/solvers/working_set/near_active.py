"""A cheap look at the rows that are near their bounds, between the checks of all rows.

Most entries of a dose matrix lie in voxels that stay far below their bound in every plan. This look
only guides the working set: no point is accepted on its word.
"""

import copy

import numpy as np

from matrad_invrob.arrays import Mask, Vector
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Operator
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import Part, Term

_WATCHED = 0.55  # of its bound: a row that was seen this high is watched from the next renewal on
_URGENT = 0.85  # and one that is this high, but not watched, brings that renewal about
_PATIENCE = 8
_PARTED_FROM = 10**6  # rows in all scenarios of a term, for which a term of the watched ones pays


class NearActiveProducts(Products):
    """Products that are right in the watched rows, and lack some or all of the others."""

    def __init__(
        self, x: Vector, narrowed: dict[Operator, Operator], parts: dict[Term, Part]
    ) -> None:
        super().__init__(x)
        self._narrowed, self.parts = narrowed, parts

    def _product(self, core: Operator) -> Vector:
        return self._narrowed.get(core, core).apply(self.x)


class NearActiveRows:
    """The rows of one program that are worth watching, as learnt over its solves."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._narrowed: dict[Operator, Operator] = {}
        self._parts: dict[Term, Part] = {}
        # Only a row with a positive bound can be left out, since it then counts as 0.
        self._seen: dict[Term, Mask] = {
            term: np.broadcast_to(term.limit(1.0), len(term)) <= 0
            for term in program.constraints
            if isinstance(term, Term) and term.is_rowwise
        }
        self._watched: dict[Term, Mask] | None = None
        self._renewals = 0
        self._calm = 0  # checks of all rows since the last renewal

    def fork(self) -> "NearActiveRows":
        """A copy for one solve, so that solves side by side cannot affect each other."""
        forked = copy.copy(self)
        forked._seen = {term: seen.copy() for term, seen in self._seen.items()}
        return forked

    def join(self, forked: "NearActiveRows") -> None:
        """Learn what a copy has, from a solve that found a solution."""
        for term, seen in self._seen.items():
            seen |= forked._seen[term]
        if forked._renewals > self._renewals:
            self._watched, self._narrowed = forked._watched, forked._narrowed
            self._parts, self._renewals = forked._parts, forked._renewals
        if forked._renewals == self._renewals:
            self._calm = forked._calm
        if self._watched is None:  # before a first solution, the points say little about the rows
            self._renew()

    def look(self, x: Vector) -> Products:
        """The products of the watched rows where that saves time, and otherwise of all."""
        return NearActiveProducts(x, self._narrowed, self._parts) if self._saves else Products(x)

    @property
    def _saves(self) -> bool:
        return bool(self._narrowed or self._parts)

    @property
    def patience(self) -> int:
        """How many such looks in a row will do. While new hot spots turn up, none will."""
        return min(self._calm // 2, _PATIENCE)

    def learn(self, products: Products, level: float) -> None:
        """Note the high rows of a point whose whole products are known."""
        if self._watched is not None and not self._saves:
            return
        urgent, self._calm = False, self._calm + 1
        for term, seen in self._seen.items():
            rows, limit = term.rows(products, level).max(axis=0), term.limit(level)
            seen |= rows > _WATCHED * limit
            if self._watched is not None:
                urgent |= bool(np.any((rows > _URGENT * limit) & ~self._watched[term]))
        if urgent:
            self._renew()

    def _renew(self) -> None:
        self._watched, self._calm = {term: seen.copy() for term, seen in self._seen.items()}, 0
        self._renewals += 1
        self._parts = {
            term: Part.of(term, np.flatnonzero(watched))
            for term, watched in self._watched.items()
            if len(term) * term.error_count >= _PARTED_FROM and 0 < watched.mean() < 0.5
        }
        wanted: dict[Operator, Mask] = {}
        for term in self._program.terms():
            for operator, rows in term.needs(self._watched.get(term, slice(None))):
                wanted[operator] = rows | wanted.get(operator, False)
        needed: dict[Operator, Mask] = {}
        for operator, rows in wanted.items():
            needed[operator.core] = operator.needs(rows) | needed.get(operator.core, False)
        self._narrowed = {}
        for core, rows in needed.items():
            if (narrowed := core.narrowed(rows)) is not core:
                self._narrowed[core] = narrowed
