"""Mixes judged by their own figures, which can be better than their points promise.

``Mixer`` knows only the points' values and levels. Here Kelley's cutting planes search the shares
on the program's own rows, so a wish is refused only where planes below its functions rule it out.
"""

import math
from collections.abc import Callable

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import SolverError
from matrad_invrob.monitor import tell
from matrad_invrob.pareto.navigation.mixing import Mixer, simplex
from matrad_invrob.program.function import Tangent
from matrad_invrob.program.linearised import tangents_of
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products

_ROUNDS = 500  # only so that rounding cannot make a search endless; most need fewer than ten
_WISH_ROOM = 5  # times the program's tolerance: by how much an objective may miss its limit
ROUNDING = 2  # likewise for a constraint, as in Program.project
_NEAR = 0.02  # of a miss: enough to tell which voxels such a mix keeps
_STEP = 1e-3  # of the levels and the values that are offered


class TrueMixes:
    """Searches among the mixes of a mixer's points. What one search learns serves the next."""

    def __init__(self, program: Program, mixer: Mixer) -> None:
        self._program, self.mixer = program, mixer
        self._points = np.column_stack([point.x for point in mixer.archive.points])
        self._planes: list[Matrix] = []
        self._owners: list[int] = []  # the objective of each plane; -1 for a constraint
        self._since: list[float] = []  # the least level at which each holds
        self._rounds = 0

    def meeting(self, level: float, limits: Vector) -> Vector | None:
        """The shares of a mix that holds at a level and keeps the limits, if there is one."""
        for _ in range(_ROUNDS):
            if (shares := self._candidate(level, limits)) is None:
                return None
            if not self._learn(shares, level, self._allowed(limits)):
                return shares
        return None

    def nearest(self, level: float, limits: Vector) -> tuple[Vector, float]:
        """About the mix that misses the limits and the bounds least: its shares, and that miss."""
        for _ in range(_ROUNDS):
            found = _least(self._misses(level, limits), 0.0, np.inf)
            if found is None:
                raise SolverError("HiGHS could not solve a small linear program over the mixes.")
            shares, miss = _shares(found), float(found[-1])
            if not self._learn(shares, level, self._allowed(limits) + (1 + _NEAR) * miss):
                break
        return shares, miss

    def _learn(self, shares: Vector, level: float, allowed: Vector) -> bool:
        """Keep the planes that show a mix to exceed what is allowed; whether there are any."""
        products, known = Products(self._points @ shares), len(self._planes)
        for function, number in self._program.functions():
            owner = -1 if number is None else number
            if allowed[owner] < np.inf:
                for tangent in tangents_of(function, products, level, allowed[owner]):
                    self._planes.append(plane_of(tangent, self._points, shares, level))
                    self._owners.append(owner)
                    self._since.append(tangent.since)
        self._rounds += 1
        tell(f"trying mixes on all voxels, round {self._rounds}")
        return len(self._planes) > known

    def highest(self, limits: Vector) -> float | None:
        """The largest level at which a mix keeps the limits, in whole steps."""
        sure = self.mixer.highest(limits)
        if sure is None and self.meeting(0.0, limits) is None:
            return None
        return self._furthest(lambda level: (level, limits), sure or 0.0, self.mixer.top)

    def least(self, number: int, level: float, limits: Vector) -> float | None:
        """The least that one objective can be under the limits on the others, in whole steps."""
        own = np.arange(len(limits)) == number
        others = np.where(own, np.inf, limits)
        shares = self.mixer.best(number, level, others)
        if shares is None and (shares := self.meeting(level, others)) is None:
            return None
        sure = float(self.mixer.table(level)[number] @ shares)
        end = sure - abs(sure) - self.mixer.scales[number]  # doses do not change their sign
        return -self._furthest(lambda gain: (level, np.where(own, -gain, limits)), -sure, -end)

    def _furthest(
        self, wish: Callable[[float], tuple[float, Vector]], sure: float, end: float
    ) -> float:
        """The last whole step up to ``end`` whose wish is met, given that ``sure``'s is."""
        low, high = math.floor(sure / _STEP + 1e-9), math.floor(end / _STEP + 1e-9)
        while low < high:
            # The planes cost no product with a matrix, so they alone are asked first.
            open_to = low
            while open_to < high:
                middle = (open_to + high + 1) // 2
                is_open = self._least_miss(*wish(middle * _STEP)) is not None
                open_to, high = (middle, high) if is_open else (open_to, middle - 1)
            if high == low:
                break
            # Planes that say nothing of lower levels would let each failure gain one step.
            tried = (low + high + 1) // 2 if any(self._since) else high
            is_met = self.meeting(*wish(tried * _STEP)) is not None
            low, high = (tried, high) if is_met else (low, tried - 1)
        return low * _STEP

    def _allowed(self, limits: Vector) -> Vector:
        """The most that each objective may be, and then any constraint."""
        tolerance = self._program.tolerance
        return np.append(limits + _WISH_ROOM * tolerance, ROUNDING * tolerance)

    def _misses(self, level: float, limits: Vector) -> Matrix:
        """Rows that give, from the shares, at least by how much something is missed."""
        allowed = np.where(
            np.less_equal(self._since, level), self._allowed(limits)[self._owners], np.inf
        )
        planes = np.reshape(self._planes, (-1, 2, self._points.shape[1]))[allowed < np.inf]
        return planes[:, 0] + level * planes[:, 1] - allowed[allowed < np.inf, None]

    def _least_miss(self, level: float, limits: Vector) -> Vector | None:
        """The shares that the planes give most room, and last their miss; None if it is above 0."""
        return _least(self._misses(level, limits), -1.0, 0.0)

    def _candidate(self, level: float, limits: Vector) -> Vector | None:
        """The shares that promise most among those that the planes leave half of the room."""
        if (roomiest := self._least_miss(level, limits)) is None:
            return None
        promise = (self.mixer.table(level) / self.mixer.scales[:, None]).sum(axis=0)
        half = roomiest[-1] / 2
        found = _least(self._misses(level, limits), half, half, promise)
        return _shares(roomiest if found is None else found)


def plane_of(tangent: Tangent, points: Matrix, shares: Vector, level: float) -> Matrix:
    """Two rows: for all shares s and levels r, the tangent is ``(plane[0] + r * plane[1]) @ s``."""
    plane = tangent.slopes @ points
    plane[1] += tangent.tightening
    plane[0] += tangent.value - (plane[0] + level * plane[1]) @ shares
    return plane


def _shares(found: Vector) -> Vector:
    shares = np.maximum(found[:-1], 0.0)
    return shares / shares.sum()


def _least(misses: Matrix, low: float, high: float, cost: Vector | float = 0.0) -> Vector | None:
    """The shares s and last the t from low to high, with ``misses @ s <= t`` and least cost + t."""
    count, none = misses.shape[1], np.zeros(len(misses))
    rows = np.vstack([np.c_[misses, none - 1], np.append(np.ones(count), 0.0)])
    sides = np.append(none - np.inf, 1.0), np.append(none, 1.0)
    box = np.append(np.zeros(count), low), np.append(np.ones(count), high)
    found = simplex(np.append(cost + np.zeros(count), 1.0), rows, *sides, *box)
    return None if found is None else found[0]
