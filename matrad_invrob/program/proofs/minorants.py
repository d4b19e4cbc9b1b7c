"""Linear functions below a convex one, built from multipliers however rough those are."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector, dot
from matrad_invrob.program.composites import Sum
from matrad_invrob.program.function import Function
from matrad_invrob.program.terms import Term


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Multipliers of some rows of one term (of all, for a tail), for one of its perturbations.

    Those of a composite are its ``parts``: a tuple of them for each member or option.
    """

    term: Function
    objective: int | None
    scenario: int
    positions: Indices
    values: Vector
    total: float  # the multiplier of the term as a whole
    shares: Matrix | None = None  # of a term with rivals: how each row's is split, sides x rows
    parts: tuple[tuple["Multipliers", ...], ...] = ()
    errors: Indices | None = None  # of a rowwise term: that of each row, within the perturbation

    def scaled(self, scale: float) -> "Multipliers":
        """All of them times a number."""
        parts = tuple(tuple(own.scaled(scale) for own in part) for part in self.parts)
        return replace(self, values=scale * self.values, total=scale * self.total, parts=parts)

    def pulling_less(self, share: float) -> "Multipliers":
        """They, with that share taken off those that reward a higher x."""
        if not isinstance(self.term, Term):
            parts = [
                [replace(own, objective=self.objective) for own in part] for part in self.parts
            ]
            less = tuple(tuple(own.pulling_less(share) for own in part) for part in parts)
            return replace(self, parts=less)
        signs = np.array([[side.sign] for side in self.term.sides])
        each = self.values * (1.0 if self.shares is None else self.shares / self.shares.sum(axis=0))
        each = np.where(signs * each < 0, (1 - share) * each, each)
        # An objective keeps its weight, unless that would bring the multipliers back.
        is_tied = self.term.reduction.admissible(0 * self.values, self.total)[0].any()
        is_pulling = signs.max() < 0 and (self.objective is None or is_tied)
        shares = None if self.shares is None else each + 1e-300
        total = self.total * (1 - share * is_pulling)
        return replace(self, values=each.sum(axis=0), total=total, shares=shares)


class Entry(NamedTuple):
    """The part of a minorant that belongs to rows of one ratio; see ``Cut``."""

    ratio: float
    bound: float
    tightening: float = 0.0
    weight: float = 0.0
    squared: bool = False


class Minorant(NamedTuple):
    """``weight * function >= costs @ x - sum(bound - r tightening)``, summed over the entries."""

    costs: Vector | float = 0.0
    magnitude: Vector | float = 0.0  # what the costs were summed from
    entries: tuple[Entry, ...] = ()

    @property
    def weight(self) -> float:
        """How many times it counts the function."""
        return sum(entry.weight for entry in self.entries)

    def scaled(self, scale: float) -> "Minorant":
        """The inequality times a positive number."""
        entries = tuple(
            Entry(e.ratio, scale * e.bound, scale * e.tightening, scale * e.weight, e.squared)
            for e in self.entries
        )
        return Minorant(scale * self.costs, scale * self.magnitude, entries)


def added(minorants: Iterable[Minorant]) -> Minorant:
    """The sum of the inequalities."""
    total = Minorant()
    for costs, magnitude, entries in minorants:
        total = Minorant(total.costs + costs, total.magnitude + magnitude, total.entries + entries)
    return total


def minorant(given: Multipliers, level: float) -> Minorant:
    """What the multipliers prove of their function, from its own rows."""
    if isinstance(given.term, Term):
        return _of_term(given.term, given, level)
    parts = [added(minorant(own, level) for own in part) for part in given.parts]
    return _of_sum(given.term, parts, given.total) if isinstance(given.term, Sum) else added(parts)


def _of_term(term: Term, given: Multipliers, level: float) -> Minorant:
    values, total = term.reduction.admissible(given.values, given.total)
    if total <= 0:
        return Minorant()
    shares = np.ones((1, 1)) if given.shares is None else given.shares / given.shares.sum(axis=0)
    y, squares, squared = shares * values, dot(values, values), len(term.ratios) > 1
    sums = term.transposed(level, given.scenario, given.positions, given.errors, y)
    parts = [Minorant(row, size) for row, size in sums]
    for side, own in zip(term.sides, y, strict=False):
        weight = total * (dot(own, values) / squares if squares else 1 / len(shares))
        bound = (term.reduction.threshold - side.offset) * own.sum()
        parts.append(Minorant(entries=(Entry(side.ratio or 0.0, bound, 0.0, weight, squared),)))
    costs, magnitude, (first, *others) = added(parts)
    bound, tightening = (
        term.reduction.weighed(limit, given.positions, values, total)
        for limit in (term.bound, term.tightening)
    )
    first = first._replace(bound=first.bound + bound, tightening=tightening)
    return Minorant(costs, magnitude, (first, *others))


def _of_sum(whole: Sum, parts: list[Minorant], total: float) -> Minorant:
    pairs = list(zip(whole.members, parts, strict=True))
    squares = [part.weight**2 / member.weight * member.squared for member, part in pairs]
    ratio, squared = next(iter(whole.ratios)) or 0.0, len(whole.ratios) > 1
    if whole.root:
        # Cauchy and Schwarz: the members' weights a need a total of the norm of a / sqrt(c).
        total, conjugate = max(total, math.sqrt(sum(squares))), 0.0
        shares = [
            total * part.weight / member.weight / (sum(squares) or 1) for member, part in pairs
        ]
    elif total > 0 and all(member.squared or part.weight > 0 for member, part in pairs):
        # Young: a g <= total c g ** 2 + a ** 2 / (4 total c). A plain member must count exactly.
        conjugate, shares = sum(squares) / (4 * total), [0.0] * len(parts)
        parts = [p if m.squared else p.scaled(total * m.weight / p.weight) for m, p in pairs]
    else:
        return Minorant()
    entries = [
        entry._replace(weight=share * entry.weight, squared=squared)
        for part, share in zip(parts, shares, strict=True)
        for entry in part.entries
    ]
    rest = 0.0 if any(shares) else total
    own = Entry(ratio, conjugate + total * whole.bound, total * whole.tightening, rest)
    return added(parts)._replace(entries=(*entries, own))
