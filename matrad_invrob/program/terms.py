"""Terms: convex, piecewise linear functions of uncertain rows ``(A0 + r A1) x``."""

import functools
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.program.operators import Operator, Stored
from matrad_invrob.program.reductions import Hinged, Largest, Reduction

Combination: TypeAlias = tuple[tuple[Operator, float], ...]

_LARGEST = Largest()


class Images(dict[Operator, Vector]):
    """The products of one point with operators, each computed once, when first needed."""

    def __init__(self, x: Vector) -> None:
        super().__init__()
        self.x = x
        self.rows: dict[Term, tuple[float, Matrix]] = {}  # at the level last asked for

    def __missing__(self, operator: Operator) -> Vector:
        self[operator] = operator.apply(self.x)
        return self[operator]


@dataclass(frozen=True, eq=False)
class Term:
    """``reduction((A0 + r A1) x) - (bound - r tightening)``, at its worst over several A1.

    A0 is ``nominal`` and each A1 one of ``spreads``: weighted sums of operators, of which the rows
    ``index`` count. Rows that lie side by side in ``index`` should resemble each other; the
    solver relies on that for its speed, not for its result. With ``Largest``, ``bound`` and
    ``tightening`` may differ from row to row.

    The term must not fall as r grows: either A1 x >= 0, or the spreads include a zero one.
    """

    nominal: Combination
    index: Indices
    spreads: tuple[Combination, ...] = ((),)
    bound: Vector | float = 0.0
    tightening: Vector | float = 0.0
    reduction: Reduction = _LARGEST
    implied: bool = False  # follows from the other terms, and only gives the solver a head start

    @classmethod
    def constant(cls, value: float, size: int) -> "Term":
        """A term of that value at every point with ``size`` variables."""
        return cls(((Stored(sp.csr_array((1, size))), 1.0),), np.zeros(1, int), bound=-value)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def is_certain(self) -> bool:
        """Whether r has no effect."""
        return not any(self.spreads) and not np.any(self.tightening)

    @property
    def is_rowwise(self) -> bool:
        """Whether each row must hold on its own."""
        return isinstance(self.reduction, Largest)

    @property
    def is_linear(self) -> bool:
        """Whether the term is a single row."""
        return self.is_rowwise and len(self) == len(self.spreads) == 1

    @property
    def ratio(self) -> float | None:
        """The k with A1 = k A0, where there is one: then r only moves the right-hand side."""
        if not any(self.spreads):
            return 0.0
        if len(self.spreads) == len(self.spreads[0]) == len(self.nominal) == 1:
            ((operator, factor),), ((same, spread),) = self.nominal, self.spreads[0]
            if operator is same and abs(spread) < abs(factor):
                return spread / factor
        return None

    def at(self, level: float, variant: int) -> Combination:
        """A0 + r A1 for one of the spreads."""
        factors = dict(self.nominal)
        for operator, factor in self.spreads[variant]:
            factors[operator] = factors.get(operator, 0.0) + level * factor
        return tuple((operator, factor) for operator, factor in factors.items() if factor)

    def limit(self, level: float) -> Vector | float:
        """The right-hand side at a level."""
        return self.bound - level * self.tightening if np.any(self.tightening) else self.bound

    def product(self, combination: Combination, images: Images) -> Vector:
        """The term's rows of a combination, times the point."""
        parts = (factor * images[operator].take(self.index) for operator, factor in combination)
        return functools.reduce(np.add, parts) if combination else np.zeros(len(self))

    def rows(self, images: Images, level: float) -> Matrix:
        """``(A0 + r A1) x``, spreads x rows."""
        if self not in images.rows or images.rows[self][0] != level:
            variants = [self.product(self.at(level, v), images) for v in range(len(self.spreads))]
            images.rows[self] = level, np.stack(variants) if variants[1:] else variants[0][None]
        return images.rows[self][1]

    def reduce(self, rows: Vector, level: float) -> float:
        """The term's value for one spread, from its rows at that level."""
        return self.reduction.over(rows, self.limit(level))

    def value(self, images: Images, level: float) -> float:
        """The term's value; a constraint holds where it is at most 0."""
        return max(self.reduce(rows, level) for rows in self.rows(images, level))

    def holds_up_to(self, images: Images, tolerance: float) -> float:
        """The largest r in [0, 1] at which the value is within ``tolerance``, given that 0 is."""
        nominal = self.product(self.nominal, images)
        level = 1.0
        for combination in self.spreads:
            spread = self.product(combination, images)
            if not isinstance(self.reduction, Hinged):
                slack = self.bound + tolerance - nominal
                level = min(level, robustness_level(slack, spread + self.tightening))
                continue
            # Newton's method comes down on the root of a convex, piecewise linear function.
            while level > 0:
                rows = nominal + level * spread
                excess = self.reduce(rows, level) - tolerance / 2
                if excess <= tolerance / 2:
                    break
                slope = float(np.sum(self.reduction.support(rows) * spread) + self.tightening)
                level = max(0.0, level - excess / slope) if slope > 0 else 0.0
        return level

    def magnitude(self, images: Images) -> float:
        """A positive number of the order of the term's rows at a point, had nothing cancelled."""
        rows = self.product(tuple((op.unsigned, abs(f)) for op, f in self.nominal), images).max()
        return float(max(rows, np.abs(self.bound).max(), abs(self.reduction.threshold))) or 1.0

    def moved(self, shift: float, scale: float = 1.0) -> "Term":
        """The term ``(self - shift) * scale``, for a positive scale."""

        def scaled(combination: Combination) -> Combination:
            return tuple((operator, factor * scale) for operator, factor in combination)

        return replace(
            self,
            nominal=scaled(self.nominal),
            spreads=tuple(map(scaled, self.spreads)),
            bound=(self.bound + shift) * scale,
            tightening=self.tightening * scale,
            reduction=self.reduction.scaled(scale),
        )


def robustness_level(slack: Vector, spread: Vector) -> float:
    """Largest r in [0, 1] with ``r * spread <= slack`` on every row that holds at r = 0."""
    limiting = spread > np.maximum(slack, 0.0)
    return max(0.0, float(np.min(slack[limiting] / spread[limiting], initial=1.0)))
