"""Where to solve on a front that is a staircase in r.

There a point serves only the levels below it, and a cut those above. Halving each cell in its own
widest direction makes a finer mesh than the gap needs. So a few weighted sums are solved at both
ends of r, which tells how much each rises, and then at the fewest rungs that divide that rise.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.pareto.certificate import Cell
from matrad_invrob.pareto.navigation.mixing import simplex
from matrad_invrob.pareto.search.solves import Request, Search

# Shares of the tolerance. They add up to more than 1, since the rungs of neighbours are staggered.
_AT_THE_TOP, _AT_THE_FOOT = 0.5, 0.8  # the gap between ladders
_RISE = 0.72  # from one rung to the next
_LOOSE, _TIGHT = 0.15, 0.1  # the gap at an edge that is worth a cut, and what that cut may leave
_ROUNDING = 1e-9


@dataclass(eq=False)
class _Ladder:
    """One weighted sum of the framed objectives, and its value at each level that has a point."""

    normal: Vector
    sums: dict[float, float] = field(default_factory=dict)

    def around(self, level: float) -> tuple[float, float]:
        """The rungs below and above a level; 0 counts as one."""
        rungs = sorted({0.0, *self.sums})
        return next((pair for pair in pairwise(rungs) if level < pair[1]), (rungs[-2], rungs[-1]))


class LevelSchedule:
    """The ladders that the points of a search form."""

    def __init__(self, search: Search) -> None:
        self._search, self._archive, self._tolerance = search, search.archive, search.tolerance
        self._top, self._along = search.archive.top or 0.0, search.certificate.along
        self._schedule: list[_Ladder] = []
        self._seen = 0
        self._bounded: set[tuple[bytes, float]] = set()

    def wishes(self, cell: Cell, normal: Vector, edge: Vector | None) -> list[Request] | None:
        """What narrows a cell in a direction: nothing if that runs, None if no rung would help.

        edge: if the direction hardly weighs some objectives, the same without them.
        """
        if not (beside := self._beside(normal)):
            return None
        if edge is None and self._is_far(normal, beside):
            return [] if self._is_rising(beside) else [self._search.request(normal, self._top)]
        level = (cell.low + max(cell.low, cell.high)) / 2
        due = [
            (share * rung[0], ladder, rung[1])
            for ladder, share in beside.items()
            if (rung := self._next_rung(ladder, level))
        ]
        if due:
            _, ladder, rung_level = max(due, key=lambda own: own[0])
            is_running = self._is_running(ladder, level)
            return [] if is_running else [self._search.request(ladder.normal, rung_level)]
        nearest = max(beside, key=beside.__getitem__)
        return None if edge is None else self._bound(edge, nearest.around(level)[0])

    def _bound(self, edge: Vector, level: float) -> list[Request] | None:
        """A cut at the level of a rung, so that it adds no step to the staircase."""
        key = edge.tobytes(), level
        if key in self._bounded or self._along(edge, level) <= _LOOSE * self._tolerance:
            return None
        self._bounded.add(key)
        request = self._search.request(edge, level, for_cut=True)
        best = float(np.min(self._archive.inner(level) @ request.weights))
        accuracy = replace(request.accuracy, enough=best - _TIGHT * self._tolerance)
        return [replace(request, accuracy=accuracy)]

    def _is_far(self, normal: Vector, beside: dict[_Ladder, float]) -> bool:
        """Whether a direction needs a ladder of its own."""
        if self._along(normal, self._top) > _AT_THE_TOP * self._tolerance:
            return True
        have_feet = all(0.0 in ladder.sums for ladder in beside)
        return have_feet and self._along(normal, 0.0) > _AT_THE_FOOT * self._tolerance

    def _is_rising(self, beside: dict[_Ladder, float]) -> bool:
        """Whether a new ladder is begun between the same ones."""
        return any(
            own.level == self._top and set(self._beside(self._normal(own.weights))) == set(beside)
            for own in self._search.running
        )

    def _is_running(self, ladder: _Ladder, level: float) -> bool:
        low, high = ladder.around(level)
        return any(
            low <= own.level < high and np.allclose(self._normal(own.weights), ladder.normal)
            for own in self._search.running
        )

    def _normal(self, weights: Vector) -> Vector:
        normal = self._archive.normal_of(weights)
        return normal / normal.sum()

    def _whole(self) -> list[_Ladder]:
        """Those that reach the largest level."""
        for point in self._archive.points[self._seen :]:
            if point.weights.min() <= 0:  # its sum would give points that are not efficient
                continue
            normal = self._normal(point.weights)
            ladder = next((own for own in self._schedule if np.allclose(own.normal, normal)), None)
            if ladder is None:
                self._schedule.append(ladder := _Ladder(normal))
            ladder.sums[point.level] = float(normal @ self._archive.frame @ point.values)
        self._seen = len(self._archive.points)
        return [own for own in self._schedule if self._top in own.sums]

    def _beside(self, normal: Vector) -> dict[_Ladder, float]:
        """The nearest ladders that mix to a direction, with their shares; or else the nearest."""
        if not (ladders := self._whole()):
            return {}
        normals = np.array([own.normal for own in ladders])
        apart, none = np.sum((normals - normal) ** 2, axis=1), np.zeros(len(ladders))
        if (found := simplex(apart, normals.T, normal, normal, none, none + 1)) is None:
            return {ladders[apart.argmin()]: 1.0}
        shares = zip(ladders, found[0], strict=True)
        return {ladder: share for ladder, share in shares if share > _ROUNDING}

    def _next_rung(self, ladder: _Ladder, level: float) -> tuple[float, float] | None:
        """The rise around a level, and the middle rung of those that it needs, if it needs any."""
        if 0.0 not in ladder.sums:
            return math.inf, 0.0
        low, high = ladder.around(level)
        rise = ladder.sums[high] - ladder.sums[low]
        # Rungs as close as the gap's allowance in r need not be closer, whatever the rise.
        span = min(rise / _RISE, (high - low) / self._archive.level_range)
        steps = math.ceil(span / self._tolerance - _ROUNDING)
        return (rise, low + (high - low) * (steps // 2) / steps) if steps > 1 else None
