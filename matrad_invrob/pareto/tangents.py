"""Planes below a convex function of the shares of some points, at every level at once."""

import math
from collections.abc import Iterator

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.program.composites import Function, Sum, Worst
from matrad_invrob.program.reductions import Hinged, Smooth
from matrad_invrob.program.reductions.largest import pick
from matrad_invrob.program.terms import Combination, Products, Term

_STRETCHES = 6  # of a term's rows, the worst of each gets a plane; more save no further rounds
_SOFTNESS = 1e-9  # keeps the slope of a power mean finite where a row is 0


class Tangents:
    """The planes that touch at one mix of ``points``, which are variables x points.

    A plane has two rows. For all shares s that sum to 1 and all levels r, the function is at least
    ``(plane[0] + r * plane[1]) @ s``.
    """

    def __init__(self, points: Matrix, shares: Vector, level: float) -> None:
        self._points, self._shares, self._level = points, shares, level
        self.products = Products(points @ shares)

    def above(self, function: Function, least: float) -> Iterator[Matrix]:
        """Planes that exceed ``least`` here. One of them touches the function, if that does."""
        if isinstance(function, Worst):
            for option in function.options:
                yield from self.above(option, least)
        elif isinstance(function, Sum):
            if function.value(self.products, self._level) > least:
                yield self._of_sum(function)
        else:
            for scenario in function.scenarios(self._level):
                rows = function.rows(self.products, self._level)[scenario]
                for value, positions, slope in self._slopes(function, rows):
                    if value > least:
                        yield self._of_rows(function, scenario, value, positions, slope)

    def _touching(self, function: Function) -> Matrix:
        value = function.value(self.products, self._level)
        planes = self.above(function, value - 1e-9 * (1 + abs(value)))
        return next(planes)

    def _of_sum(self, function: Sum) -> Matrix:
        plane, total = np.zeros((2, len(self._shares))), 0.0
        for member, weight, squared in function.members:
            value = member.value(self.products, self._level)
            if not squared:
                plane += weight * self._touching(member)
            elif value > 0:
                plane += 2 * weight * value * self._touching(member)
                total += weight * value**2
        if function.root:
            plane /= 2 * math.sqrt(total) or 1.0
        else:
            plane[0] -= total
        return plane + np.array([[-function.bound], [function.tightening]])

    def _slopes(self, term: Term, rows: Vector) -> Iterator[tuple[float, Indices, Vector]]:
        """Values, each with the rows that it depends on and its slope in them."""
        reduction = term.reduction
        if isinstance(reduction, Hinged):
            slope = reduction.support(rows)
            yield term.reduce(rows, self._level), np.flatnonzero(slope), slope[slope != 0]
        elif isinstance(reduction, Smooth):
            own = reduction.expansion(rows, _SOFTNESS)
            unit = (2 * math.sqrt(own.value) or 1.0) if reduction.is_root else 1.0
            yield term.reduce(rows, self._level), own.positions, own.slope / unit
        else:
            misses, step = rows - term.limit(self._level), math.ceil(len(rows) / _STRETCHES)
            for start in range(0, len(rows), step):
                worst = start + misses[start : start + step].argmax(0, keepdims=True)
                yield float(misses[worst[0]]), worst, np.ones(1)

    def _of_rows(
        self, term: Term, scenario: int, value: float, positions: Indices, slope: Vector
    ) -> Matrix:
        plane = np.zeros((2, len(self._shares)))
        winners = np.zeros(len(positions), int)
        if term.rivals:
            winners = np.argmax(term.side_rows(self.products, self._level, scenario), 0)[positions]
        for number, side in enumerate(term.sides):
            if (won := winners == number).any():
                own = term.index[positions[won]], slope[won]
                plane += self._sums((side.nominal, side.perturbations[scenario]), *own)
        plane[1] += pick(term.tightening, positions)[0] if term.is_rowwise else term.tightening
        plane[0] += value - (plane[0] + self._level * plane[1]) @ self._shares
        return plane

    def _sums(self, combinations: tuple[Combination, ...], index: Indices, y: Vector) -> Matrix:
        """For each combination and each point, the sum of some rows under the weights y."""
        operators = {operator for combination in combinations for operator, _ in combination}
        sums = {operator: operator.transpose(index, y) @ self._points for operator in operators}
        none = np.zeros(len(self._shares))
        return np.array([sum((f * sums[op] for op, f in own), none) for own in combinations])
