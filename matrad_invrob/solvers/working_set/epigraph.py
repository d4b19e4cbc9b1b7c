"""How functions enter the restricted program: as epigraphs of terms, rows and variables.

Each function is held below a ceiling: a further variable, or 0 for a constraint.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.program.composites import Member, Sum, Worst
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.reductions import Smooth
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.backend import CurvedRows, SmoothTerm
from matrad_invrob.solvers.working_set.blocks import Block
from matrad_invrob.solvers.working_set.variables import Variable

Reader: TypeAlias = Callable[[], list[Multipliers]]  # of one function, from the last answer
Held: TypeAlias = dict[Term, list[int]]  # the scenarios of each curved term that a solve holds

_LEAST_ROOT = 1e-3  # of its magnitude: where a root starts, if its members are all at 0
_TYPICAL_MISS = 0.1  # of a function's magnitude, which is that of its rows and not of its value


@dataclass(eq=False)
class Epigraph:
    """A piecewise linear term under a ceiling, and its rows in the working set, by perturbation."""

    term: Term
    ceiling: Variable | None
    blocks: dict[int, Block] = field(default_factory=dict)

    @property
    def allowed(self) -> float:
        """What the term may reach."""
        return 0.0 if self.ceiling is None else self.ceiling.value

    def multipliers(self) -> list[Multipliers]:
        """Those of the last answer."""
        return [block.multipliers() for block in self.blocks.values() if len(block.duals)]


@dataclass(eq=False)
class _Row:
    """``(smooth terms + squares) / divisor + linear - ceiling <= limit``."""

    number: int
    ceiling: Variable | None
    limit: float
    size: float
    divisor: Variable | None = None
    squares: dict[Variable, float] = field(default_factory=dict)
    linear: dict[Variable, float] = field(default_factory=dict)


class Lowering:
    """Takes functions apart, and starts each new variable at its value for a point."""

    def __init__(self, products: Products, typical: Products, level: float, held: Held) -> None:
        self.products, self.typical, self.level, self._held = products, typical, level, held
        self.epigraphs: list[Epigraph] = []
        self.rows: list[_Row] = []
        self.terms: list[SmoothTerm] = []
        self.duals: Vector = np.zeros(0)  # of the rows, in the last answer
        self.multipliers: list[Multipliers] = []  # of the smooth terms, likewise
        self.variables: list[Variable] = []

    def ceiling(self, *functions: Function, worth: float | None) -> Variable:
        """A new variable that is to lie above these functions."""
        value = max(function.value(self.products, self.level) for function in functions)
        size = max(function.magnitude(self.typical) for function in functions)
        return self._added(Variable(value, size, worth, above=functions))

    def _added(self, variable: Variable) -> Variable:
        self.variables.append(variable)
        return variable

    def hold(self, function: Function, ceiling: Variable | None) -> Reader:
        """Keep a function at or below a ceiling."""
        if isinstance(function, Worst):
            readers = [self.hold(option, ceiling) for option in function.options]
            return lambda: [_composite(function, readers)]
        if isinstance(function, Sum):
            row, readers = self._sum(function, ceiling)
            return lambda: [_composite(function, readers, self.duals[row.number])]
        assert isinstance(function, Term)
        if not function.is_curved:
            self.epigraphs.append(epigraph := Epigraph(function, ceiling))
            return epigraph.multipliers
        limit, size = float(function.limit(self.level)), function.magnitude(self.typical)
        if _is_root(function):
            bare = function.moved(-float(function.bound), 1.0, -float(function.tightening))
            self._held[bare] = self._scenarios(function)
            row, (read,) = self._sum(Sum((Member(bare, 1.0, True),), True, limit), ceiling)
            del self._held[bare]
            return lambda: list(_shared_out(function, read(), self.duals[row.number]))
        rows = [self._row(ceiling, limit, size) for _ in self._scenarios(function)]
        return self._smooth(function, rows)

    def _scenarios(self, term: Term) -> list[int]:
        if term not in self._held:
            self._held[term] = term.wanted_scenarios(self.products, self.level, [])
        return self._held[term]

    def _row(self, ceiling: Variable | None, limit: float, size: float) -> _Row:
        self.rows.append(row := _Row(len(self.rows), ceiling, limit, _TYPICAL_MISS * size))
        return row

    def _smooth(self, term: Term, rows: list[_Row], weight: float = 1.0) -> Reader:
        """Put each scenario of a term into a row."""
        own = slice(len(self.terms), len(self.terms) + len(rows))
        pairs = zip(self._scenarios(term), rows, strict=True)
        self.terms += [SmoothTerm(term, k, row.number, weight) for k, row in pairs]
        return lambda: self.multipliers[own]

    def curved(self, columns: Indices, size: int, margin: float, is_hinted: bool) -> CurvedRows:
        """The rows as a back end takes them, with the constraints tightened by a margin."""
        slots: dict[Variable | None, int] = {own: k for k, own in enumerate(self.variables)}
        squares, linear = np.zeros((2, len(self.rows), len(slots)))
        for row in self.rows:
            for matrix, entries in ((squares, row.squares), (linear, row.linear)):
                matrix[row.number, [slots[key] for key in entries]] = list(entries.values())
            if row.ceiling:
                linear[row.number, slots[row.ceiling]] -= 1.0
        places = [(slots.get(row.divisor, -1), slots.get(row.ceiling, -1)) for row in self.rows]
        divisors, ceilings = np.array(places, int).reshape(-1, 2).T
        table = [(r.limit, r.size, (r.ceiling and r.ceiling.worth) or 0.0) for r in self.rows]
        limits, sizes, worths = np.array(table).reshape(-1, 3).T
        rows = squares, linear, limits - margin * (ceilings < 0), divisors, ceilings, sizes, worths
        return CurvedRows(self.terms, *rows, self.level, columns, size, is_hinted)

    def _sum(self, whole: Sum, ceiling: Variable | None) -> tuple[_Row, list[Reader]]:
        """The row whose multiplier is the sum's own, and a reader for each member.

        A root t is held by ``squares / t <= t``, which stays smooth where the squares reach 0.
        """
        size, limit = whole.magnitude(self.typical), whole.limit(self.level)
        top = row = self._row(ceiling, limit, size)
        worth = None if ceiling is None else ceiling.worth
        if whole.root:
            value = max(whole.value(self.products, self.level) + limit, _LEAST_ROOT * size)
            worth = worth and worth / 2
            root = self._added(Variable(value, _TYPICAL_MISS * size, worth, is_positive=True))
            top.linear[root], row = 1.0, self._row(root, 0.0, size)
            row.divisor = root
        return top, [self._member(member, row, worth) for member in whole.members]

    def _member(self, member: Member, row: _Row, worth: float | None) -> Reader:
        function, weight, squared = member
        divisor = row.divisor.value if row.divisor else 1.0
        if not (squared and isinstance(function, Term) and _is_root(function, bare=True)):
            own = self.ceiling(function, worth=None)
            slope = 2 * max(own.value, _LEAST_ROOT * own.size) / divisor if squared else 1.0
            own.worth = worth and worth * weight * slope
            (row.squares if squared else row.linear)[own] = weight
            return self.hold(function, own)
        scenarios = self._scenarios(function)
        if len(scenarios) == 1:
            return self._smooth(function, [row], weight)
        # The worst of several squares is a variable in the units of the row.
        value = weight * function.value(self.products, self.level) ** 2 / divisor
        own = self._added(Variable(value, max(value, row.size), worth))
        row.linear[own] = 1.0
        rows = [self._row(own, 0.0, row.size / _TYPICAL_MISS) for _ in scenarios]
        for each in rows:
            each.divisor = row.divisor
        return self._smooth(function, rows, weight)


def _is_root(term: Term, bare: bool = False) -> bool:
    is_limited = bool(np.any(term.bound) or np.any(term.tightening))
    is_root = isinstance(term.reduction, Smooth) and term.reduction.is_root
    return is_root and not (bare and is_limited)


def _composite(
    function: Function, readers: list[Reader], total: float | None = None
) -> Multipliers:
    parts = tuple(tuple(read()) for read in readers)
    total = sum(own.total for part in parts for own in part) if total is None else total
    return Multipliers(function, None, 0, np.zeros(0, int), np.zeros(0), total, parts=parts)


def _shared_out(term: Term, parts: list[Multipliers], total: float) -> Iterator[Multipliers]:
    """The multipliers of a root's perturbations, counting the term ``total`` times between them."""
    needs: Vector = np.array([term.reduction.admissible(p.values, 0.0)[1] for p in parts]) + 1e-300
    for p, need in zip(parts, needs, strict=True):
        share = total * need / needs.sum()
        yield Multipliers(term, None, p.scenario, p.positions, p.values, share, p.shares)
