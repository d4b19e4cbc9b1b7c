"""Between the anchors: solving where the proved gap is widest, until it is within the tolerance."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import SolverError
from matrad_invrob.pareto.certificate import Cell
from matrad_invrob.pareto.geometry import SMALLEST_WEIGHT, distances
from matrad_invrob.pareto.search.level_schedule import LevelSchedule
from matrad_invrob.pareto.search.rescaled_plans import add_rescaled_towards
from matrad_invrob.pareto.search.solves import Request, Search
from matrad_invrob.solvers.working_set.results import Accuracy

_LEAST_WEIGHT = 0.6  # of the tolerance: a scaled objective's, where a point is wanted
_NORMALS_PER_SOLVE, _MOST_SOLVES = 300, 16  # so many facets cost about as much as a solve
_SAME_LEVEL = 0.3  # of their range: a solve this near may make another needless
_OWN_SHARE = 0.7  # of a cell's gap: a level that has less is not where the gap comes from
_RISE = 0.65  # of the tolerance: from a cut's level up; the rest is for the directions beside it
_NEARLY = 0.8  # of the tolerance: below this, finer cells are tried before a solve
_FINER, _OUTWARD = 0.1, 0.5  # a repeated solve's accuracy, and its weights beyond an edge
_AT_THE_EDGE = 0.6  # of the distance: if less is left just inside, only zero weights will help


class Sandwich:
    """Chooses the solves of a search whose ranges are fixed."""

    def __init__(self, search: Search) -> None:
        self.search, self.archive, self.tolerance = search, search.archive, search.tolerance
        self.certificate = search.certificate
        self._asked: list[tuple[Vector, float]] = []
        self._scheduled: set[tuple[bytes, float]] = set()
        is_staircase = self.archive.ratio is None and not search.program.is_curved
        self._schedule = LevelSchedule(search) if is_staircase and self.archive.top else None

    def close_gap(self, until: Callable[[], object] = lambda: False) -> None:
        """Close the gap over all levels, unless there is a reason to stop first."""
        if self.archive.gap <= self.tolerance:  # a front that is resumed may be good enough
            return
        while not until():
            cell = self.certificate.widest(self.tolerance)
            self.archive.gap = self.certificate.gap_with(self.tolerance)
            if cell.gap <= self.tolerance:
                return
            if not self._start_more() or self.search.pool.is_full:
                self.search.collect()

    def close_level(self, level: float) -> None:
        """Close the gap at one level, with its own points alone."""
        archive = self.archive
        while True:
            inner = np.array([p.values for p in archive.points if p.level == level])
            cell = Cell(level, level, *distances(archive.framed(inner), *archive.outer(level)), 0)
            if cell.gap <= self.tolerance:
                return
            normals = self._normals(cell, self.search.pool.width)
            self.search.run([self._ask(normal, level, level) for normal in normals])

    def _start_more(self) -> bool:
        """Start solves, or split a cell, where no running solve is likely to close the gap."""
        for cell in self.certificate.open_cells(self.tolerance):
            climbed = [(normal, self._climb(cell, normal)) for normal in self._normals(cell)]
            wishes = [(n, self._level_for(cell, n)) for n, started in climbed if started is None]
            for normal, level in wishes:
                if level is not None and (level or not add_rescaled_towards(self.search, normal)):
                    serves = level <= cell.low or self.archive.ratio is not None
                    matched = max(level, cell.high) if serves else None
                    self.search.start(self._ask(normal, level, matched))
            if wishes or any(started for _, started in climbed):
                return True
        return self._start_ahead()

    def _start_ahead(self) -> bool:
        """Where a curved staircase is climbed rung by rung, start the next beside the last."""
        archive, running = self.archive, [request.level for request in self.search.running]
        if archive.ratio is not None or not self.search.program.is_curved or len(running) != 1:
            return False
        cell = self.certificate.widest(self.tolerance)
        normal, rung = cell.normals[cell.distances.argmax()], self.tolerance * archive.level_range
        level = self._lowest_serving(normal, cell.high)
        if not cell.low < level < cell.low + 1.5 * rung or cell.gap <= 2 * self.tolerance:
            return False
        if (level := round(level + rung * (level in running), 9)) < cell.high:
            self.search.start(self._ask(normal, level, None))
        return level < cell.high

    def _climb(self, cell: Cell, normal: Vector) -> int | None:
        """Start what the schedule wishes for, and say how much; None if they are of no help."""
        if self._schedule is None:
            return None
        is_slight = (normal < _LEAST_WEIGHT * self.tolerance) & (self.archive.edges is None)
        edge = np.where(is_slight, 0.0, normal) if is_slight.any() else None
        if (requests := self._schedule.wishes(cell, normal, edge)) is None:
            return None
        keys = {(own.weights.round(12).tobytes(), own.level) for own in requests}
        if keys & self._scheduled:  # it did not help the first time
            return None
        self._scheduled |= keys
        for request in requests:
            self.search.start(request)
        return len(requests)

    def _normals(self, cell: Cell, fewest: int = 1) -> list[Vector]:
        """The widest direction that no solve runs for and, where hulls are dear, some more."""
        count = max(min(1 + len(cell.normals) // _NORMALS_PER_SOLVE, _MOST_SOLVES), fewest)
        archive, worth = self.archive, cell.distances

        def beside(normal: Vector) -> Vector:
            apart = np.abs(cell.normals - normal / normal.sum()).sum(axis=1)
            return np.minimum(worth, np.nan_to_num(cell.distances) * np.minimum(1.0, 2 * apart))

        low, high = sorted([cell.low, cell.high])
        for request in self.search.running:
            apart = max(low - request.level, request.level - high) / archive.level_range
            if archive.ratio is not None or apart <= _SAME_LEVEL:  # a ratio lets cuts hold anywhere
                worth = beside(archive.normal_of(request.weights))
        chosen: list[Vector] = []
        while len(chosen) < count and worth.max() > self.tolerance:
            chosen.append(cell.normals[worth.argmax()])
            worth = beside(chosen[-1])
        return chosen

    def _level_for(self, cell: Cell, normal: Vector) -> float | None:
        """Where a solve in that direction helps most; None if a finer cell will do instead."""
        archive, certificate = self.archive, self.certificate
        low, high = min(cell.low, archive.top or 0.0), max(cell.low, cell.high)
        high = min(high, archive.top or 0.0)
        if archive.ratio is None and self.search.program.is_curved:
            return self._lowest_serving(normal, high)
        gap = float(cell.distances[np.argmax((cell.normals == normal).all(axis=1))])
        own = {level: certificate.along(normal, level) for level in (low, high)}
        widest = max(own, key=own.__getitem__)
        if archive.ratio is None:
            return widest if own[widest] > 0.5 * gap or low == high else (low + high) / 2
        if low < high and own[widest] < max(_OWN_SHARE * gap, _NEARLY * self.tolerance):
            certificate.splits.add((low + high + self.tolerance * archive.level_range) / 2)
            return None
        # Points at the two ends mix into all levels between them.
        ends = {level: certificate.along(normal, level) for level in (0.0, archive.top or 0.0)}
        end = max(ends, key=ends.__getitem__)
        return end if ends[end] > _OWN_SHARE * own[widest] else widest

    def _lowest_serving(self, normal: Vector, high: float) -> float:
        """The lowest level whose cut would close the gap in a direction up to ``high``.

        Curved goals rise smoothly with r, so one cut serves far more levels than its own.
        """
        archive = self.archive

        def reached(level: float) -> float:
            return float(np.min(archive.framed(archive.inner(level)) @ normal))

        rungs = np.arange(0.0, high, self.tolerance * archive.level_range).round(9)
        levels = [*map(float, rungs[rungs < high - 1e-9]), high]
        return levels[bisect_left(levels, reached(high) - _RISE * self.tolerance, key=reached)]

    def _ask(self, normal: Vector, level: float, matched: float | None) -> Request:
        """For an efficient point; or, where only zero weights can close the gap, for their cut."""
        repeats = sum(at == level and np.allclose(asked, normal) for asked, at in self._asked)
        if repeats > 3:
            raise SolverError(f"the gap does not close at r = {level:.4g}. Try a larger tolerance.")
        self._asked.append((normal, level))
        if self.archive.edges is not None:
            # A cut may weigh a slight objective more than was asked, and then encloses no edge.
            request, shrunk = self.search.request(normal, level), _FINER**repeats
            outward = np.where(normal < SMALLEST_WEIGHT, _OUTWARD**repeats, 1.0)
            return Request(
                outward * request.weights, level, Accuracy(shrunk * request.accuracy.absolute)
            )
        inside = np.maximum(normal, least := _LEAST_WEIGHT * self.tolerance)
        if normal.min() < least:
            along = self.certificate.along
            if repeats or along(inside / inside.sum(), level) < _AT_THE_EDGE * along(normal, level):
                edge = np.where(normal < 2 * SMALLEST_WEIGHT, 0.0, normal)
                return self.search.request(edge, level, repeats < 2, matched)
        return self.search.request(inside, level)
