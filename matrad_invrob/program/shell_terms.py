"""Terms under hundreds of errors on shells, of which only the worst few are ever fetched."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Mask, Matrix, Vector
from matrad_invrob.program.function import Function, Tangent
from matrad_invrob.program.levels import last_level
from matrad_invrob.program.operators import Operator
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import Average, Largest
from matrad_invrob.program.reductions.largest import pick
from matrad_invrob.program.shells import Averaged, Basis, BasisRows, Mixture, Shells, summed
from matrad_invrob.program.terms import Combination, Side, Term

_AT_ONCE = 2**24  # rows under all errors that are held at a time
_TELLING = 16  # of the worst errors: those that a majorant is fitted to
_ENTERING = 6  # errors of a curved term, at a time


@dataclass(frozen=True, eq=False, kw_only=True)
class ShellTerm(Term):
    """A term whose rows under an error are ``L (A0 + r A1) x``, with L that error's lift.

    A0 and the one A1 are multiples of the core of ``basis``. The rows are not affine in r, so what
    is proved at one level says nothing of lower ones.
    """

    basis: Basis
    shells: Shells

    @staticmethod
    def over(term: Term, basis: Basis, shells: Shells) -> "ShellTerm":
        """A term of the core, under these errors."""
        kind = VoxelwiseWorst if term.reduction.takes_worst_rows else UnderEachError
        own = {field.name: getattr(term, field.name) for field in fields(Term)}
        return kind(**own, basis=basis, shells=shells)

    is_certain = is_linear = False

    @property
    def ratios(self) -> set[float | None]:
        return {None}

    @property
    def error_count(self) -> int:
        return len(self.shells.levels)

    @property
    def _core(self) -> Operator:
        return self.nominal[0][0]

    @staticmethod
    def _factor(side: Side, level: float) -> float:
        return sum(factor for _, factor in side.at(level, 0))

    @cached_property
    def _reader(self) -> Callable[[Vector], BasisRows]:
        return self.basis.rows(self.index)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _read(self, products: Products) -> BasisRows:
        if (key := (self, "basis")) not in products.kept:
            products.kept[key] = self._reader(products[self._core])
        return products.kept[key]

    def _under(self, products: Products, level: float, error: int) -> Vector:
        """The rows of the core's product, lifted by one error."""
        shares = self.shells.at(level, np.array([error]))[0]
        return self._read(products).under(shares, np.arange(len(self)))

    def magnitude(self, products: Products) -> float:
        rows = np.abs(self.sides[0].sign * self._under(products, 0.0, 0)).max(initial=0.0)
        return float(max(rows, np.abs(self.bound).max(), abs(self.reduction.threshold))) or 1.0

    def needs(self, positions: Mask | slice) -> Iterator[tuple[Operator, Mask]]:
        wanted = np.zeros(self.basis.height, bool)
        wanted[self.index[positions]] = True
        yield self._core, self.basis.needs(wanted)

    def row_limits(self, products: Products) -> tuple[Vector, Vector]:
        least, most = [], []
        for side in self.sides:
            least.append(side.sign * self._under(products, 0.0, 0) + side.offset)
            furthest = self._read(products).furthest(side.sign)
            most += [self._factor(side, level) * furthest + side.offset for level in (0.0, 1.0)]
        return np.max(least, axis=0), np.max(most, axis=0)

    def under_each_error(self, products: Products, level: float) -> Iterator[Vector]:
        shares = self._factor(self.sides[0], level) * self.shells.at(level)
        return (run.ravel() for run in self._read(products).mixed(shares, np.arange(len(self))))

    def deciding_error(self, products: Products, level: float) -> int:
        """The error under which it has its value."""
        return int(self.values(products, level).argmax())

    def by_scenario(self) -> Function:
        return self

    def merged(self) -> Term:
        if self.rivals or not isinstance(mean := self.reduction, Average):
            return self
        basis = Averaged(self.basis, self.index, mean.weights, self.shells.shares.shape[1])
        row = replace(self, index=np.zeros(1, int), reduction=Largest())
        return self.over(row, basis, self.shells)

    def _tangent(self, value: float, level: float, gradient: Vector) -> Tangent:
        return Tangent(value, np.array([gradient, 0 * gradient]), 0.0, since=level)


class VoxelwiseWorst(ShellTerm):
    """Each row counts under the error that is worst for it. It has no rivals.

    Only the rows that can decide the term are tried under all errors. The others stand at their
    value with no error.
    """

    def rows(self, products: Products, level: float) -> Matrix:
        if self not in products.rows or products.rows[self][0] != level:
            factor, read = self._factor(self.sides[0], level), self._read(products)
            rows = factor * self._under(products, 0.0, 0)
            if level:
                most = factor * read.furthest(factor)
                tried = np.flatnonzero(self.reduction.may_decide(rows, most, self.limit(level)))
                rows[tried] = self._worst(read, level, tried)
            products.rows[self] = level, rows[None]
        return products.rows[self][1]

    def _shares(self, level: float, errors: Indices | None = None) -> Matrix:
        return self._factor(self.sides[0], level) * self.shells.at(level, errors)

    def _worst(self, read: BasisRows, level: float, positions: Indices) -> Vector:
        runs = read.mixed(self._shares(level), positions)
        return np.concatenate([np.zeros(0), *(run.max(axis=0) for run in runs)])

    def worst_errors(self, products: Products, level: float, positions: Indices) -> Indices:
        runs = self._read(products).mixed(self._shares(level), positions)
        return np.concatenate([np.zeros(0, int), *(run.argmax(axis=0) for run in runs)])

    def deciding_error(self, products: Products, level: float) -> int:
        misses = self.rows(products, level)[0] - self.limit(level)
        # The row that is as far from the worst as the term's value: for a quantile, its own.
        row = np.abs(misses - self.value(products, level)).argmin(keepdims=True)
        return int(self.worst_errors(products, level, row)[0])

    def chosen_rows(
        self, products: Products, level: float, scenario: int, positions: Indices, errors: Indices
    ) -> Vector:
        gathered = self._read(products).gathered(positions)
        return np.einsum("pm,mp->p", self._shares(level, errors), gathered)

    def _lift(self, level: float, positions: Indices, errors: Indices) -> sp.csr_array:
        distinct, which = np.unique(errors, return_inverse=True)
        shares = sp.csr_array(self._shares(level, distinct))[which]
        return self.basis.lift(self.index[positions], shares)

    def dense(self, level: float, scenario: int, positions: Indices, errors: Indices) -> Matrix:
        return self._core.combine(self._lift(level, positions, errors)).toarray()

    def transposed(
        self, level: float, scenario: int, positions: Indices, errors: Indices | None, y: Matrix
    ) -> Iterator[tuple[Vector, Vector]]:
        assert errors is not None
        lift = self._lift(level, positions, errors)
        row = summed(self._core, lift, y[0])
        is_signed = self.shells.shares.min() < 0
        yield row, summed(self._core, abs(lift), np.abs(y[0])) if is_signed else np.abs(row)

    def holds_up_to(self, products: Products, tolerance: float) -> float:
        allowed = tolerance if self.is_rowwise else 0.0
        rows, read = self.rows(products, 1.0)[0].copy(), self._read(products)
        if self.reduce(rows, 1.0) <= allowed:
            return 1.0
        if self.is_rowwise:
            moving = np.flatnonzero(rows - self.limit(1.0) > allowed)
        else:
            least, most = self.row_limits(products)
            moving = np.flatnonzero(self.reduction.may_decide(least, most, self.limit(0.0)))

        def value(level: float) -> float:
            nonlocal moving
            rows[moving] = self._worst(read, level, moving)
            if not self.is_rowwise:
                return self.reduce(rows, level)
            misses = rows[moving] - pick(self.limit(level), moving)
            if misses.max() > allowed:  # the first row to fail is among those that fail here
                moving = moving[misses > allowed]
            return float(misses.max())

        return last_level(value, allowed)

    def tangents(self, products: Products, level: float, least: float) -> Iterator[Tangent]:
        rows = self.rows(products, level)[0]
        for value, positions, slope in self.reduction.slopes(rows, self.limit(level)):
            if value > least:
                lift = self._lift(level, positions, self.worst_errors(products, level, positions))
                yield self._tangent(value, level, summed(self._core, lift, slope))


class UnderEachError(ShellTerm):
    """The reduction of the rows under the error that is worst for it. Each error is a scenario."""

    def scenarios(self, level: float) -> range:
        return range(self.shells.count(level))

    def combinations(self, level: float, scenario: int) -> list[Combination]:
        error = Mixture(self._core, self.basis, self.shells.at(level, np.array([scenario]))[0])
        return [((error, self._factor(side, level)),) for side in self.sides]

    def _on_sides(self, lifted: Vector, level: float) -> list[Vector]:
        return [self._factor(side, level) * lifted + side.offset for side in self.sides]

    def side_rows(self, products: Products, level: float, scenario: int) -> list[Vector]:
        return self._on_sides(self._under(products, level, scenario), level)

    def rows_in(self, products: Products, level: float, scenario: int) -> Vector:
        return functools.reduce(np.maximum, self.side_rows(products, level, scenario))

    def each_rows(self, products: Products, level: float) -> Iterator[Vector]:
        read, shares = self._read(products), self.shells.at(level)
        least, most = self.row_limits(products)
        tried = np.flatnonzero(self.reduction.may_decide(least, most, self.limit(level)))
        plain, step = self._under(products, 0.0, 0), max(1, _AT_ONCE // max(len(tried), 1))
        for start in range(0, len(shares), step):
            own = shares[start : start + step]
            for lifted in np.hstack([np.zeros((len(own), 0)), *read.mixed(own, tried)]):
                plain[tried] = lifted
                yield functools.reduce(np.maximum, self._on_sides(plain, level))

    def values(self, products: Products, level: float) -> Vector:
        if products.kept.get(key := (self, "values"), [None])[0] != level:
            values = [self.reduce(rows, level) for rows in self.each_rows(products, level)]
            products.kept[key] = level, np.array(values)
        return products.kept[key][1]

    def rows(self, products: Products, level: float) -> Matrix:
        """Only those under the worst errors, since all would not fit into memory."""
        worst = np.argsort(-self.values(products, level))[:_TELLING]
        return np.array([self.rows_in(products, level, int(error)) for error in worst])

    def wanted_scenarios(self, products: Products, level: float, held: list[int]) -> list[int]:
        values = self.values(products, level)
        higher = np.flatnonzero(values > values[held].max(initial=-np.inf))
        # The worst of each run, since errors that follow each other are alike.
        runs = np.array_split(higher, _ENTERING)
        return [int(run[values[run].argmax()]) for run in runs if len(run)]

    def holds_up_to(self, products: Products, tolerance: float) -> float:
        return Function.holds_up_to(self, products, tolerance)

    def tangents(self, products: Products, level: float, least: float) -> Iterator[Tangent]:
        error = int(self.values(products, level).argmax())
        sides = np.array(self.side_rows(products, level, error))
        for value, positions, slope in self.reduction.slopes(sides.max(axis=0), self.limit(level)):
            if value > least:
                won = sides[:, positions].argmax(axis=0) == np.arange(len(sides))[:, None]
                parts = self.transposed(level, error, positions, None, won * slope)
                yield self._tangent(value, level, sum((row for row, _ in parts), np.zeros(1)))
