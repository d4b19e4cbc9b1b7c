"""Terms: convex functions of uncertain rows ``(A0 + r A1) x``."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Mask, Matrix, Vector
from matrad_invrob.program.operators import Operator, Stored
from matrad_invrob.program.reductions import Hinged, Largest, Ranked, Reduction, Smooth
from matrad_invrob.program.reductions.largest import pick

Combination: TypeAlias = tuple[tuple[Operator, float], ...]

_LARGEST = Largest()
_LEVEL_PRECISION = 1e-7  # well below the five decimals that levels are stated to
_STRETCHES, _OVERLAP = 12, 1e-5  # each gains less than the last; a level has five decimals


class Products(dict[Operator, Vector]):
    """The products of one point with operators, each computed once, when first needed."""

    def __init__(self, x: Vector) -> None:
        super().__init__()
        self.x = x
        self.rows: dict[Term, tuple[float, Matrix]] = {}  # at the level last asked for

    def __missing__(self, operator: Operator) -> Vector:
        core = operator.core
        self[operator] = self._product(core) if core is operator else operator.lifted(self[core])
        return self[operator]

    def rows_of(self, operator: Operator, index: Indices) -> Vector:
        """Some rows of an operator's product."""
        few = operator.lift_of_few(index)
        return self[operator].take(index) if few is None else few @ self[operator.core]

    def part(self, term: "Term") -> "Part":
        """The rows of a term that these products tell of: all."""
        return Part(term)

    def _product(self, core: Operator) -> Vector:
        return core.apply(self.x)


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

    def at(self, level: float, scenario: int) -> Combination:
        """A0 + r A1 for one of the perturbations."""
        factors = dict(self.nominal)
        for operator, factor in self.perturbations[scenario]:
            factors[operator] = factors.get(operator, 0.0) + level * factor
        return tuple((operator, factor) for operator, factor in factors.items() if factor)

    def scaled(self, scale: float) -> "Side":
        """The rows times a number."""

        def times(combination: Combination) -> Combination:
            return tuple((operator, factor * scale) for operator, factor in combination)

        return Side(times(self.nominal), tuple(map(times, self.perturbations)), self.offset * scale)


@dataclass(frozen=True, eq=False)
class Term:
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

    def leaves(self) -> Iterator["Term"]:
        """The terms that it is made of: itself."""
        yield self

    @property
    def is_certain(self) -> bool:
        """Whether r has no effect."""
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
        """Whether no linear program can hold it."""
        return isinstance(self.reduction, Smooth)

    @property
    def ratios(self) -> set[float | None]:
        """The ratio of each side. With None among them, no cut is carried to other levels."""
        return portable({side.ratio for side in self.sides}, self.bound, self.tightening)

    def at(self, level: float, scenario: int) -> Combination:
        """A0 + r A1 for one of the perturbations."""
        return self.sides[0].at(level, scenario)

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
                functools.reduce(np.maximum, self.side_rows(products, level, scenario))
                for scenario in self.scenarios(level)
            ]
            rows = np.stack(found) if found[1:] else found[0][None]
            products.rows[self] = level, np.broadcast_to(rows, (len(self.perturbations), len(self)))
        return products.rows[self][1]

    def reduce(self, rows: Vector, level: float) -> float:
        """The term's value for one perturbation, from its rows at that level."""
        return self.reduction.over(rows, self.limit(level))

    def value(self, products: Products, level: float) -> float:
        """The term's value; a constraint holds where it is at most 0."""
        rows = (term := products.part(self).term).rows(products, level)
        return max(term.reduce(rows[scenario], level) for scenario in self.scenarios(level))

    def holds_up_to(self, products: Products, tolerance: float) -> float:
        """The largest r in [0, 1] at which the value is within ``tolerance``, given that 0 is."""
        if self.is_curved:
            return last_level(functools.partial(self.value, products), tolerance)
        if isinstance(self.reduction, Ranked):
            return min(self._ranked_up_to(products, scenario) for scenario in self.scenarios(1.0))
        nominal = self.product(self.nominal, products)
        level = 1.0
        for combination in self.perturbations:
            perturbation = self.product(combination, products)
            if not isinstance(self.reduction, Hinged):
                slack = self.bound + tolerance - nominal
                level = min(level, robustness_level(slack, perturbation + self.tightening))
                continue
            # Newton's method comes down on the root of a convex, piecewise linear function.
            while level > 0:
                rows = nominal + level * perturbation
                excess = self.reduce(rows, level) - tolerance / 2
                if excess <= tolerance / 2:
                    break
                slope = float(np.sum(self.reduction.support(rows) * perturbation) + self.tightening)
                level = max(0.0, level - excess / slope) if slope > 0 else 0.0
        return level

    def _ranked_up_to(self, products: Products, scenario: int) -> float:
        """A rank may fall and rise with r. It holds on a stretch if enough rows do at both ends."""

        def over(level: float) -> Vector:
            rows = functools.reduce(np.maximum, self.side_rows(products, level, scenario))
            return rows - self.limit(level)

        def stretch(start: float) -> float:
            first = over(start)
            share = last_level(
                lambda t: self.reduction.value(np.maximum(first, over(start + t * (1 - start)))),
                0.0,
            )
            return 1.0 if share == 1 else start + share * (1 - start)

        level = stretch(0.0)
        for _ in range(_STRETCHES if None in self.ratios else 0):
            # From a little before its end, other rows may have come in that last longer.
            level, before = max(level, stretch(max(0.0, level - _OVERLAP))), level
            if level - before < _OVERLAP:
                break
        return level

    def magnitude(self, products: Products) -> float:
        """A positive number of the order of the term's rows at a point, had nothing cancelled."""
        unsigned = tuple((operator.unsigned, abs(factor)) for operator, factor in self.nominal)
        rows = self.product(unsigned, products).max(initial=0.0)
        return float(max(rows, np.abs(self.bound).max(), abs(self.reduction.threshold))) or 1.0

    def moved(self, shift: float, scale: float = 1.0, tightening: float = 0.0) -> "Term":
        """The term ``(self - shift + r tightening) * scale``, for a positive scale."""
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


def portable(ratios: set[float | None], *limits: Vector | float) -> set[float | None]:
    """The ratios of a function's rows. A limit cannot be rescaled with several of them at once."""
    return {None} if len(ratios) > 1 and any(map(np.any, limits)) else ratios


def robustness_level(slack: Vector, perturbation: Vector) -> float:
    """Largest r in [0, 1] with ``r * perturbation <= slack`` on every row that holds at r = 0."""
    limiting = perturbation > np.maximum(slack, 0.0)
    return max(0.0, float(np.min(slack[limiting] / perturbation[limiting], initial=1.0)))


def last_level(value: Callable[[float], float], tolerance: float) -> float:
    """The largest r in [0, 1] at which a convex function is within a tolerance, given that 0 is."""
    from scipy.optimize import brentq

    known = functools.cache(value)
    if known(1.0) <= tolerance:
        return 1.0
    if known(0.0) >= tolerance:
        return 0.0
    root = brentq(lambda level: known(level) - tolerance, 0.0, 1.0, xtol=_LEVEL_PRECISION / 100)
    return root if known(root) <= tolerance else max(0.0, root - _LEVEL_PRECISION / 50)
