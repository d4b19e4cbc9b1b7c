"""A valid point from answers that each miss a few rows: the best mix of them and of the hints.

Each answer has hot spots of its own, where the others have room. So a mix is valid, and near the
optimum, several rounds before the working set has every row. The solve checks it on all rows.
"""

from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import Term

_ANSWERS = 8  # the last so many are mixed
_PIVOTS = 12  # for each point; about three will do
_SMALLEST_PIVOT = 1e-9  # of the largest


class _Known(NamedTuple):
    x: Vector
    value: float
    excess: list[Vector]  # for each constraint, by how much each row is missed


class Mixer:
    """The points of one solve. By convexity, no figure of a mix exceeds the mix of the figures."""

    def __init__(self, program: Program, weights: Vector, level: float) -> None:
        self._program, self._weights, self._level = program, weights, level
        self._hints: list[_Known] = []
        self._answers: list[_Known] = []

    def add(self, products: Products, is_hint: bool = False) -> None:
        """Take in a point."""
        program, level = self._program, self._level
        excess = [
            own.rows(products, level).max(axis=0) - own.limit(level)
            if isinstance(own, Term) and own.is_rowwise
            else np.array([own.value(products, level)])
            for own in program.constraints
        ]
        known = _Known(products.x, float(self._weights @ program.values(products, level)), excess)
        if is_hint:
            self._hints.append(known)
        else:
            self._answers = [*self._answers[1 - _ANSWERS :], known]

    def best(self, most: float) -> Vector | None:
        """The best mix that keeps the constraints, if its weighted sum is at most ``most``."""
        program, points, rows = self._program, self._hints + self._answers, []
        for each in zip(*(point.excess for point in points), strict=True):
            missed = np.flatnonzero(np.any([own > 0 for own in each], axis=0))
            rows.append(np.column_stack([own[missed] for own in each]))
        values = np.array([point.value for point in points])
        if (shares := least_mix(values, np.vstack(rows), program.tolerance / 2, most)) is None:
            return None
        return np.clip(shares @ [point.x for point in points], program.lower, program.upper)


def least_mix(values: Vector, rows: Matrix, tolerance: float, most: float) -> Vector | None:
    """The shares with the least ``values @ shares`` and ``rows @ shares <= tolerance``.

    None if none are found whose value is at most ``most``. This is the dual simplex method: on so
    few variables, it is done before a general solver has read the rows.
    """
    count, best = len(values), int(values.argmin())
    rows = np.vstack([-np.eye(count), rows - tolerance / 2])
    basis = np.vstack([np.ones(count), np.delete(rows[:count], best, axis=0)])
    duals = np.delete(values, best) - values[best]
    for _ in range(_PIVOTS * count):
        try:
            inverse = np.linalg.inv(basis)
        except np.linalg.LinAlgError:
            return None
        if not values @ (shares := inverse[:, 0]) <= most:
            return None
        worst = int((misses := rows @ shares).argmax())
        if shares.min() < -1e-12:
            worst = int(shares.argmin())
        elif misses[worst] <= tolerance / 2:
            return shares
        along = (rows[worst] @ inverse)[1:]
        if not len(able := np.flatnonzero(along > _SMALLEST_PIVOT * np.abs(along).max(initial=0))):
            return None
        leaving = able[np.argmin(duals[able] / along[able])]
        step = duals[leaving] / along[leaving]
        duals -= step * along
        basis[1 + leaving], duals[leaving] = rows[worst], step
    return None
