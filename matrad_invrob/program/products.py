"""The products of a point with the matrices of a program."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.program.operators import Operator


class Products(dict[Operator, Vector]):
    """The products of one point with operators, each computed once, when first needed."""

    parts: Mapping[Any, Any] = {}  # for a term of which they know only some rows, that ``Part``

    def __init__(self, x: Vector) -> None:
        super().__init__()
        self.x = x
        self.rows: dict[object, tuple[float, Matrix]] = {}  # of terms, at the level last asked for
        self.kept: dict[object, Any] = {}  # what else terms have made of them

    def __missing__(self, operator: Operator) -> Vector:
        core = operator.core
        self[operator] = self._product(core) if core is operator else operator.lifted(self[core])
        return self[operator]

    def rows_of(self, operator: Operator, index: Indices) -> Vector:
        """Some rows of an operator's product."""
        few = operator.lift_of_few(index)
        return self[operator].take(index) if few is None else few @ self[operator.core]

    def _product(self, core: Operator) -> Vector:
        return core.apply(self.x)


class LinearisationPoint(NamedTuple):
    """The point and the level at which a convex approximation touches its function."""

    products: Products
    level: float
