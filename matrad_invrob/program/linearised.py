"""A program with its nonlinear operators' tangents at a point, in one more variable that is 1."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.program.function import Function, Tangent
from matrad_invrob.program.model import Envelope, Program
from matrad_invrob.program.nonlinear import Nonlinear
from matrad_invrob.program.operators import Operator, Stored, Widened
from matrad_invrob.program.products import Products
from matrad_invrob.program.substitution import Rewriting
from matrad_invrob.program.terms import leaves


class Linearised(Rewriting):
    """The operators' offsets are the last column."""

    def __init__(self, x: Vector) -> None:
        super().__init__()
        self._x = x

    def _changed(self, inner: Operator) -> Operator:
        if isinstance(inner, Nonlinear):
            return inner.tangent(self._x)
        if isinstance(inner, Stored):
            return Stored(_wider(inner.matrix), inner.scale)
        if inner.stored:
            return inner.with_inner(self.operator)
        return Widened(inner, 0, len(self._x) + 1)

    def program(self, given: Program, margin: float = 0.0) -> Program:
        """That of a program, whose constraints must then hold with a margin."""
        constraints = tuple(map(self.function, given.constraints))
        if margin:
            pairs = zip(constraints, given.constraints, strict=True)
            self._originals |= (moved := {own.moved(-margin): first for own, first in pairs})
            constraints = tuple(moved)
        return replace(
            given,
            objectives=tuple(tuple(map(self.function, own)) for own in given.objectives),
            constraints=constraints,
            lower=pinned(given.lower),
            upper=pinned(given.upper),
            typical=pinned(given.typical),
            envelope=given.envelope and _wider_envelope(given.envelope),
        )


def tangents_of(
    function: Function, products: Products, level: float, least: float
) -> Iterator[Tangent]:
    """As ``Function.tangents``. Those of nonlinear operators touch, but may cut in elsewhere."""
    if all(own.is_linear for term in leaves(function) for own in term.operators):
        return function.tangents(products, level, least)
    linear, point = Linearised(products.x).function(function), Products(pinned(products.x))
    return (own._replace(slopes=own.slopes[:, :-1]) for own in linear.tangents(point, level, least))


def pinned(x: Vector) -> Vector:
    """A point of the linearised program."""
    return np.append(x, 1.0)


def _wider(matrix: Sparse) -> Sparse:
    parts = matrix.data, matrix.indices, matrix.indptr
    return sp.csr_array(parts, (matrix.shape[0], matrix.shape[1] + 1))


def _wider_envelope(given: Envelope) -> Envelope:
    assert given.fixed is not None  # only the relaxation has another, and it takes linear goals
    rows, bounds = given.fixed
    return Envelope.of(_wider(rows), bounds, lambda x: pinned(given.repair(x[:-1])))
