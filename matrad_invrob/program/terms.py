"""Terms: functions of uncertain rows ``(A0 + r A1) x``, and the leaves of every other function."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Mask, Matrix, Vector
from matrad_invrob.program.composites import Member, Sum, worst_of
from matrad_invrob.program.function import Function, Tangent, portable
from matrad_invrob.program.levels import Ray
from matrad_invrob.program.operators import Operator, Product, Stored, selection, summed_row
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.reductions import Average, Largest, Reduction
from matrad_invrob.program.reductions.largest import pick

Combination: TypeAlias = tuple[tuple[Operator, float], ...]

_LARGEST = Largest()


class Part(NamedTuple):
    """Some rows of a rowwise term, as a term of their own; or any term as it is."""

    term: "Term"
    positions: Indices | None = None  # in the whole term, in order

    @classmethod
    def of(cls, term: "Term", positions: Indices) -> "Part":
        """Those rows, with their own limits."""
        bound, by = (pick(limit, positions) for limit in (term.bound, term.tightening))
        own = replace(term, index=term.index[positions], bound=bound, tightening=by)
        return cls(own, positions)

    def in_whole(self, rows: Indices) -> Indices:
        """Where some of its rows lie in the whole term."""
        return rows if self.positions is None else self.positions[rows]

    def find(self, positions: Indices) -> tuple[Mask, Indices]:
        """Which of these rows of the whole term it has, and where."""
        if self.positions is None:
            return np.ones(len(positions), bool), positions
        rows = np.minimum(np.searchsorted(self.positions, positions), len(self.positions) - 1)
        return (found := self.positions[rows] == positions), rows[found]


@dataclass(frozen=True)
class Side:
    """The rows ``(A0 + r A1) x + offset``, for each A1 among ``perturbations``."""

    nominal: Combination
    perturbations: tuple[Combination, ...] = ((),)
    offset: float = 0.0

    @property
    def ratio(self) -> float | None:
        """The k with A1 = k A0, where there is one: then r only moves the right-hand side."""
        if not any(self.perturbations):
            return 0.0
        if len(self.perturbations) == len(self.perturbations[0]) == len(self.nominal) == 1:
            ((operator, factor),), ((same, perturbation),) = self.nominal, self.perturbations[0]
            if operator is same and abs(perturbation) < abs(factor):
                return perturbation / factor
        return None

    @property
    def sign(self) -> float:
        """Below 0 if its rows are negated ones."""
        return sum(factor for _, factor in self.nominal)

    def at(self, level: float, scenario: int) -> Combination:
        """A0 + r A1 for one of the perturbations."""
        factors = dict(self.nominal)
        for operator, factor in self.perturbations[scenario]:
            factors[operator] = factors.get(operator, 0.0) + level * factor
        return tuple((operator, factor) for operator, factor in factors.items() if factor)

    def summed(self, scenario: int, index: Indices, weights: Vector) -> Matrix:
        """The weighted sum of some rows of A0, and of the same rows of one A1."""
        parts = self.nominal, self.perturbations[scenario]
        sums = {op: op.transpose(index, weights) for op in dict(parts[0] + parts[1])}
        none = 0 * next(iter(sums.values()))
        return np.array([sum((factor * sums[op] for op, factor in part), none) for part in parts])

    def scaled(self, scale: float) -> "Side":
        """The rows times a number."""

        def times(combination: Combination) -> Combination:
            return tuple((operator, factor * scale) for operator, factor in combination)

        return Side(times(self.nominal), tuple(map(times, self.perturbations)), self.offset * scale)


@dataclass(frozen=True, eq=False)
class Term(Function):
    """``reduction((A0 + r A1) x) - (bound - r tightening)``, at its worst over several A1.

    A0 is ``nominal`` and each A1 one of ``perturbations``: weighted sums of operators, of which
    the rows ``index`` count. Rows that lie side by side in ``index`` should resemble each other;
    the solver relies on that for its speed, not for its result. With ``Largest``, ``bound`` and
    ``tightening`` may differ from row to row.

    A smooth reduction may have ``rivals``, with as many perturbations: each row is then the
    largest of its own value and theirs.

    The term must not fall as r grows: either A1 x >= 0, or one perturbation is zero.
    """

    nominal: Combination
    index: Indices
    perturbations: tuple[Combination, ...] = ((),)
    bound: Vector | float = 0.0
    tightening: Vector | float = 0.0
    reduction: Reduction = _LARGEST
    rivals: tuple[Side, ...] = ()
    implied: bool = False  # follows from the other terms, and only gives the solver a head start
    combine: ClassVar[np.ufunc] = np.maximum  # of its sides

    @classmethod
    def constant(cls, value: float, size: int) -> "Term":
        """A term of that value at every point with ``size`` variables."""
        return cls(((Stored(sp.csr_array((1, size))), 1.0),), np.zeros(1, int), bound=-value)

    def __len__(self) -> int:
        return len(self.index)

    @functools.cached_property
    def sides(self) -> tuple[Side, ...]:
        """Its own rows, and then the rivals."""
        return Side(self.nominal, self.perturbations), *self.rivals

    def with_sides(self, own: Side, *rivals: Side) -> "Term":
        """The same function of other rows."""
        return replace(self, nominal=own.nominal, perturbations=own.perturbations, rivals=rivals)

    def with_operators(self, change: Callable[[Operator], Operator]) -> "Term":
        """The same function of the rows of other operators, one for each of its own."""
        change = cache(change)

        def over(combination: Combination) -> Combination:
            return tuple((change(operator), factor) for operator, factor in combination)

        sides = (
            Side(over(s.nominal), tuple(map(over, s.perturbations)), s.offset) for s in self.sides
        )
        return self.with_sides(*sides)

    @property
    def operators(self) -> list[Operator]:
        """All that its rows are made of."""
        each = (own for side in self.sides for own in (side.nominal, *side.perturbations))
        return list(dict(itertools.chain(*each)))

    def part(self, products: Products) -> Part:
        """The rows that these products tell of."""
        return products.parts.get(self) or Part(self)

    @property
    def is_certain(self) -> bool:
        return not any(any(side.perturbations) for side in self.sides) and not self._tightens

    @property
    def is_rowwise(self) -> bool:
        """Whether each row must hold on its own."""
        return isinstance(self.reduction, Largest)

    @property
    def is_linear(self) -> bool:
        """Whether the term is a single row."""
        return self.is_rowwise and len(self) == len(self.perturbations) == 1

    @property
    def is_curved(self) -> bool:
        return self.reduction.is_curved

    @property
    def is_convex(self) -> bool:
        return self.reduction.is_convex

    @property
    def ratios(self) -> set[float | None]:
        return portable({side.ratio for side in self.sides}, self.bound, self.tightening)

    @property
    def error_count(self) -> int:
        """How many errors each row is tried under."""
        return len(self.perturbations)

    def combinations(self, level: float, scenario: int) -> list[Combination]:
        """A0 + r A1 on each side, for one of the perturbations."""
        return [side.at(level, scenario) for side in self.sides]

    @functools.cached_property
    def _tightens(self) -> bool:
        return bool(np.any(self.tightening))

    def limit(self, level: float) -> Vector | float:
        """The right-hand side at a level."""
        return self.bound - level * self.tightening if self._tightens else self.bound

    def product(self, combination: Combination, products: Products) -> Vector:
        """The term's rows of a combination, times the point."""
        parts = (
            factor * products.rows_of(operator, self.index) for operator, factor in combination
        )
        return functools.reduce(np.add, parts) if combination else np.zeros(len(self))

    def side_rows(self, products: Products, level: float, scenario: int) -> list[Vector]:
        """The rows of each side, for one of the perturbations."""
        sides = ((self.product(s.at(level, scenario), products), s.offset) for s in self.sides)
        return [rows + offset if offset else rows for rows, offset in sides]

    def scenarios(self, level: float) -> range:
        """The perturbations that differ at a level."""
        return range(len(self.perturbations) if level else 1)

    def rows(self, products: Products, level: float) -> Matrix:
        """``(A0 + r A1) x``, perturbations x rows."""
        if self not in products.rows or products.rows[self][0] != level:
            found = [
                functools.reduce(self.combine, self.side_rows(products, level, scenario))
                for scenario in self.scenarios(level)
            ]
            rows = np.stack(found) if found[1:] else found[0][None]
            products.rows[self] = level, np.broadcast_to(rows, (len(self.perturbations), len(self)))
        return products.rows[self][1]

    def rows_in(self, products: Products, level: float, scenario: int) -> Vector:
        """The rows for one perturbation."""
        return self.rows(products, level)[scenario]

    def each_rows(self, products: Products, level: float) -> Iterator[Vector]:
        """The rows for each perturbation that differs at a level."""
        return iter(self.rows(products, level)[: len(self.scenarios(level))])

    def under_each_error(self, products: Products, level: float) -> Iterator[Vector]:
        """Every row under every error, in pieces that are alike for terms on the same voxels."""
        return self.each_rows(products, level)

    def row_limits(self, products: Products) -> tuple[Vector, Vector]:
        """What each row is at least, and at most, at any level."""
        least = most = np.max(self.side_rows(products, 0.0, 0), axis=0)
        for scenario in self.scenarios(1.0):
            most = np.maximum(most, np.max(self.side_rows(products, 1.0, scenario), axis=0))
        return least, most

    # A rowwise term may have several errors within one perturbation, and each row its own.

    def worst_errors(self, products: Products, level: float, positions: Indices) -> Indices:
        """For some rows, the error that ``rows`` has them under."""
        return np.zeros(len(positions), int)

    def chosen_rows(
        self, products: Products, level: float, scenario: int, positions: Indices, errors: Indices
    ) -> Vector:
        """Some rows under their errors, times the point."""
        return self.rows(products, level)[scenario, positions]

    def dense(self, level: float, scenario: int, positions: Indices, errors: Indices) -> Matrix:
        """Those rows themselves."""
        index = self.index[positions]
        return self.fetched(level, scenario, len(index), lambda op, by: op.dense(index, by))

    def fetched(
        self, level: float, scenario: int, count: int, fetch: Callable[[Operator, float], Matrix]
    ) -> Matrix:
        """The sum of so many rows that are fetched from each operator, with its factor."""
        parts = (fetch(*part) for part in self.combinations(level, scenario)[0])
        if (total := next(parts, None)) is None:
            return np.zeros((count, self.nominal[0][0].shape[1]))
        for part in parts:
            total += part
        return total

    def transposed(
        self, level: float, scenario: int, positions: Indices, errors: Indices | None, y: Matrix
    ) -> Iterator[tuple[Vector, Vector]]:
        """The parts of a sum of rows weighed by y, sides x rows, and what each was summed from."""
        index = self.index[positions]
        for combination, own in zip(self.combinations(level, scenario), y, strict=False):
            for operator, factor in combination:
                row = size = factor * operator.transpose(index, own)
                if (unsigned := operator.unsigned) is not operator:
                    size = factor * unsigned.transpose(index, np.abs(own))
                yield row, np.abs(size)

    def needs(self, positions: Mask | slice) -> Iterator[tuple[Operator, Mask]]:
        """The operators that some rows are made of, and which rows of each."""
        for side in self.sides:
            for operator in dict(itertools.chain(side.nominal, *side.perturbations)):
                wanted = np.zeros(operator.shape[0], bool)
                wanted[self.index[positions]] = True
                yield operator, wanted

    def wanted_scenarios(self, products: Products, level: float, held: list[int]) -> list[int]:
        """Those that a solver should take in, beside the ones that it holds already."""
        return [scenario for scenario in self.scenarios(level) if scenario not in held]

    def reduce(self, rows: Vector, level: float) -> float:
        """The term's value for one perturbation, from its rows at that level."""
        return self.reduction.over(rows, self.limit(level))

    def values(self, products: Products, level: float) -> Vector:
        """The term's value for each perturbation that differs at a level."""
        return np.array([self.reduce(rows, level) for rows in self.each_rows(products, level)])

    def value(self, products: Products, level: float) -> float:
        return float(self.part(products).term.values(products, level).max())

    def holds_up_to(self, products: Products, tolerance: float) -> float:
        if self.is_certain:
            return 1.0
        starts = [self.product(side.nominal, products) + side.offset for side in self.sides]
        level, keeps_order = 1.0, None not in self.ratios
        for scenario in self.scenarios(1.0):
            slopes = [self.product(side.perturbations[scenario], products) for side in self.sides]
            ray = Ray(starts, slopes, self.bound, self.tightening, keeps_order)
            level = min(level, self.reduction.holds_up_to(ray, tolerance))
        return level

    def tangents(self, products: Products, level: float, least: float) -> Iterator[Tangent]:
        for scenario in self.scenarios(level):
            rows = self.rows(products, level)[scenario]
            for value, positions, slope in self.reduction.slopes(rows, self.limit(level)):
                if value <= least:
                    continue
                slopes, winners = np.zeros((2, len(products.x))), np.zeros(len(positions), int)
                if self.rivals:
                    winners = np.argmax(self.side_rows(products, level, scenario), 0)[positions]
                for number, side in enumerate(self.sides):
                    if (won := winners == number).any():
                        slopes += side.summed(scenario, self.index[positions[won]], slope[won])
                by = pick(self.tightening, positions)[0] if self.is_rowwise else self.tightening
                yield Tangent(value, slopes, float(by))

    def with_convex_rows(self, point: LinearisationPoint | None) -> "Term":
        """The same function, of rows that are convex, nowhere lower, and equal at the point."""
        return self

    def majorant_at(self, point: LinearisationPoint | None) -> Function:
        if (term := self.with_convex_rows(point)).is_convex:
            return term if term is self else term.merged()
        rows = np.ones((0, len(term)))
        if point is not None:
            rows = np.r_[term.rows(point.products, 0.0)[:1], term.rows(*point)]
        members = [
            Member(replace(term, index=term.index[positions], reduction=own).merged(), share)
            for share, positions, own in term.reduction.majorant(rows)
        ]
        return Sum.of(members) if members[1:] else members[0].function

    def merged(self) -> "Term":
        """The term as a single row, if it is a weighted mean of linear ones."""
        if self.rivals or not isinstance(mean := self.reduction, Average):
            return self
        row = self.with_operators(lambda op: summed_row(op, self.index, mean.weights))
        return replace(row, index=np.zeros(1, int), reduction=_LARGEST)

    def by_scenario(self) -> Function:
        """The same function, as the worst of a term for each scenario."""
        if len(self.perturbations) == 1:
            return self
        return worst_of(
            self.with_sides(
                *(replace(s, perturbations=((), s.perturbations[k])) for s in self.sides)
            )
            for k in self.scenarios(1.0)
            if any(side.perturbations[k] for side in self.sides)
        )

    def magnitude(self, products: Products) -> float:
        unsigned = tuple((operator.unsigned, abs(factor)) for operator, factor in self.nominal)
        rows = self.product(unsigned, products).max(initial=0.0)
        return float(max(rows, np.abs(self.bound).max(), abs(self.reduction.threshold))) or 1.0

    def moved(self, shift: float, scale: float = 1.0, tightening: float = 0.0) -> "Term":
        return replace(
            self.with_sides(*(side.scaled(scale) for side in self.sides)),
            bound=(self.bound + shift) * scale,
            tightening=(self.tightening + tightening) * scale,
            reduction=self.reduction.scaled(scale),
        )

    def fixed(self, level: float, scenario: int) -> "Term":
        """The certain term that this one is at a level, under one of its perturbations."""
        sides = (Side(s.at(level, scenario), offset=s.offset) for s in self.sides)
        return replace(self.with_sides(*sides), bound=self.limit(level), tightening=0.0)


class LeastOfSides(Term):
    """A term whose rows are the least of its sides, which is concave. The sides are certain."""

    combine = np.minimum
    is_convex = False

    def holds_up_to(self, products: Products, tolerance: float) -> float:
        return Function.holds_up_to(self, products, tolerance)

    def with_convex_rows(self, point: LinearisationPoint | None) -> Term:
        assert point is not None
        taken = np.argmin(self.side_rows(*point, 0), axis=0)
        rows: list[tuple[Operator, float]] = []
        lifts, cores, sides = [], [], [dict(side.nominal) for side in self.sides]
        for operator in {operator: None for side in sides for operator in side}:
            factors = np.array([side.get(operator, 0.0) for side in sides])[taken]
            index, size = self.index[factors != 0], operator.shape[0]
            lift = selection(index, size) if operator.lift is None else operator.lift(index)
            used, weighed = np.unique(lift.indices), sp.diags_array(factors[factors != 0])
            if not operator.is_linear:
                rows.append(
                    (Product(Stored(selection(index, size).T @ weighed @ lift), operator.core), 1.0)
                )
                continue
            lifts.append(selection(index, size).T @ weighed @ lift[:, used])
            cores.append(operator.core.rows(used))
        if lifts:
            rows.append((Product(Stored(sp.hstack(lifts)), Stored(sp.vstack(cores))), 1.0))
        return Term(tuple(rows), self.index, ((),), self.bound, self.tightening, self.reduction)


def leaves(function: Function) -> Iterator[Term]:
    """The terms that a function is made of."""
    if isinstance(function, Term):
        yield function
    for child in function.children:
        yield from leaves(child)


def mapped(function: Function, change: Callable[[Term], Function]) -> Function:
    """The function with each of its terms changed."""
    if isinstance(function, Term):
        return change(function)
    return function.with_children(mapped(child, change) for child in function.children)
