"""Operators that are not linear: each row is a smooth function of that row of a few matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Mask, Sparse, Vector
from matrad_invrob.program.operators import Operator, Stored

# From the matrices' products: the rows' values, and their slopes by each product.
Formula: TypeAlias = Callable[[Sequence[Vector]], tuple[Vector, Sequence[Vector]]]
Curvature: TypeAlias = Literal["affine", "convex", "neither"]


class Nonlinear(Stored):
    """``apply`` is the formula. As a matrix it is ``floor``, whose product is nowhere higher.

    That serves the limits on the weights, and guesses. Solvers take it through ``tangent``.
    """

    is_linear = False

    def __init__(
        self, factors: Sequence[Sparse], formula: Formula, floor: Sparse, kind: Curvature
    ) -> None:
        super().__init__(floor)
        self.factors, self.formula, self.kind = factors, formula, kind

    def apply(self, x: Vector) -> Vector:
        return self.formula([own @ x for own in self.factors])[0]

    def narrowed(self, wanted: Mask) -> "Nonlinear":
        return self

    def times(self, matrix: Sparse) -> "Nonlinear":
        factors = [own @ matrix for own in self.factors]
        return Nonlinear(factors, self.formula, self.matrix @ matrix, self.kind)

    def tangent(self, x: Vector) -> Stored:
        """A matrix with one more column, for a variable that is 1. It is formed when first used."""
        return _Tangent(self, x)

    def tangent_error(self, points: Sequence[Vector]) -> float:
        """The most by which the tangent at one of the points is off in a row at another."""
        each = [[own @ x for own in self.factors] for x in points]
        lit = np.flatnonzero(sum(own != 0 for products in each for own in products))
        tables = np.array([[own[lit] for own in products] for products in each], np.float32)
        found = [self.formula(products) for products in each]
        values, most = np.array([value[lit] for value, _ in found], np.float32), 0.0
        for number, (_, slopes) in enumerate(found):
            rates = np.array([own[lit] for own in slopes], np.float32)
            rests = values - np.einsum("pfr,fr->pr", tables, rates)
            most = max(most, float(np.abs(rests - rests[number]).max(initial=0.0)))
        return most


class _Tangent(Stored):
    def __init__(self, of: Nonlinear, x: Vector) -> None:
        self._of, self._x, self.scale = of, x, 1.0
        self.shape = of.shape[0], of.shape[1] + 1

    @cached_property
    def matrix(self) -> Sparse:
        factors = self._of.factors
        value, slopes = self._of.formula(products := [own @ self._x for own in factors])
        offset = value - sum(slope * own for slope, own in zip(slopes, products, strict=True))
        first, *others = (by_row(by, own) for by, own in zip(slopes, factors, strict=True))
        return sp.hstack([sum(others, first), sp.csr_array(offset[:, None])], format="csr")


@dataclass(frozen=True, eq=False)
class Offset:
    """The formula of one matrix's product plus a constant."""

    by: Vector | float

    def __call__(self, products: Sequence[Vector]) -> tuple[Vector, Sequence[Vector]]:
        return products[0] + self.by, [np.ones(len(products[0]))]


class Constant(Nonlinear):
    """The operator that gives the same values at any point."""

    is_constant = True

    def __init__(self, values: Vector, columns: int) -> None:
        none = sp.csr_array((len(values), columns))
        super().__init__([none], Offset(values), none, "affine")


def by_row(values: Vector, matrix: Sparse) -> Sparse:
    """The matrix with each row times its value."""
    data = matrix.data * np.repeat(values, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


@dataclass(frozen=True, eq=False)
class _Scaled:
    """A formula with all weights off by a share, as the far end of a line that stays beyond it.

    Along that line, each formula here bends only one way. So the chord or the tangent does.
    """

    formula: Formula
    share: float

    def __call__(self, products: Sequence[Vector]) -> tuple[Vector, Sequence[Vector]]:
        (start, rates), factor = self.formula(products), 1 + self.share
        end, slopes = self.formula([factor * own for own in products])
        rise = sum(rate * own for rate, own in zip(rates, products, strict=True))
        further = np.maximum if self.share > 0 else np.minimum
        return further(end, start + self.share * rise), [factor * own for own in slopes]


_ERRING: WeakKeyDictionary[Operator, dict[float, Operator]] = WeakKeyDictionary()


def with_error(operator: Operator, share: float) -> Operator:
    """One that is not linear, with all weights too high by a share, or too low by minus that."""
    known = _ERRING.setdefault(operator, {})
    if share not in known:
        if isinstance(operator, Nonlinear):
            formula, floor = _Scaled(operator.formula, share), operator.matrix
            known[share] = Nonlinear(operator.factors, formula, floor, operator.kind)
        else:
            known[share] = operator.with_inner(lambda inner: with_error(inner, share))
    return known[share]
