"""Filling an archive: the largest level, the anchors, and the points between them."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InfeasibleError, SolverError
from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.pareto.certificate import Cell, Certificate
from matrad_invrob.pareto.geometry import SMALLEST_WEIGHT, distances
from matrad_invrob.program.cuts import Cut
from matrad_invrob.program.model import Program
from matrad_invrob.program.terms import Images
from matrad_invrob.progress import stage
from matrad_invrob.solvers.screen import Screen
from matrad_invrob.solvers.selection import Hint
from matrad_invrob.solvers.working_set import SIGN_SHARE, Accuracy, Solution, Solver

# An anchor minimises one objective plus this much of the others. That makes it efficient, and
# keeps the steep ends of the front, where nothing is gained, out of the ranges.
AUGMENTATION = 0.002
_LEAST_WEIGHT = 0.01  # of a scaled objective, when a point is wanted and not only a cut
_SLIGHT = 0.05  # of the largest scaled weight
_LEAST_RANGE = 1e-4  # of an objective's magnitude
_PARALLEL_SOLVES = 4
_ENCLOSING = 1.1  # times the limit on trade-offs, for cuts whose weights are a little off
# How far apart levels count against weights, when hints are chosen. A relative error only scales.
_LEVEL_DISTANCE, _RELATIVE_LEVEL_DISTANCE = 0.5, 0.05
_SECOND_HINT = 2.5  # times the distance of the first: one further off brings more rows than help
_ROUGH, _ROUGHEST = 0.1, 0.005  # a solve's accuracy, of the tolerance and of the ranges
_FIRST_ACCURACY = 4e-3  # of the tolerance, in objectives scaled by their size and not their range
_WORTH_KEEPING = 0.3  # of the tolerance: what a point solved for its cut must gain
_TOP_SHARE, _TOP_STEP = 1e-3, 2.5e-4  # the largest level is shown to three digits
_SHORT_OF_ROOT = 0.45  # of that precision, so that two such steps bracket the root
_ANCHOR_FLOOR, _ANCHOR_SHARE = 1e-6, 0.02  # of its own objective's size, and of the others' values
_NORMALS_PER_SOLVE, _MOST_SOLVES = 300, 16  # so many facets cost about as much as a solve
_OWN_SHARE = 0.7  # of a cell's gap: a level that has less is not where the gap comes from
_NEARLY = 0.8  # of the tolerance: below this, finer cells are tried before a solve
_AT_THE_EDGE = 0.6  # of the distance: if less is left just inside, only zero weights will help


class NoFeasibleLevelError(InfeasibleError):
    """Not even r = 0 is feasible."""


@dataclass(frozen=True, eq=False)
class Request:
    """One weighted sum to solve."""

    weights: Vector
    level: float
    accuracy: Accuracy
    for_cut: bool = False  # some weights are zero, so its point may be poor in those objectives


@dataclass(eq=False)
class Search:
    """A program, its archive, and the means to add to it."""

    program: Program
    archive: Archive
    tolerance: float
    solver: Solver = field(default_factory=Solver)
    executor: Executor | None = None
    changed: Callable[[], None] = lambda: None  # called whenever the archive has grown
    hints: list[Hint] = field(default_factory=list)  # for as long as there is no point

    def __post_init__(self) -> None:
        self.certificate = Certificate(self.archive)
        # Solves that run side by side share nothing, so that their order cannot matter.
        self._screen = None if self.executor else Screen(self.program)
        self.spare: Hint | None = None
        self._asked: list[tuple[Vector, float]] = []
        typical = Images(self.program.typical)
        self._sizes = np.array(
            [max(term.magnitude(typical) for term in terms) for terms in self.program.objectives]
        )

    def hold(self, x: Vector, level: float) -> None:
        """Note a valid point, to hand out if the search is stopped before it has a good one."""
        self.spare, self.solver = (x, level), self.solver.no_longer_waiting()

    def start_from(self, x: Vector, level: float) -> None:
        """Begin at a valid point. If its level is well below 1, that is likely near the top."""
        self.hold(x, level)
        self.hints = [(x, level)]
        if level < 1 - self._precision(level):
            self.archive.top = level

    # Solving.

    def words(self, level: float) -> str:
        """How far the search is, when it solves at a level."""
        count = len(self.archive.points)
        which = f"plan {count + 1}" if count else "the first plan"
        return f"solving for {which} at r = {level:.3g}"

    def _neighbours(self, request: Request) -> list[Hint]:
        """The points that a solve should start from."""
        if not self.archive.points:
            return self.hints
        scales, points = self.archive.scales, self.archive.points
        directions = np.array([_direction(point.weights * scales) for point in points])
        apart = np.abs(directions - _direction(request.weights * scales)).sum(axis=1)
        slope = _LEVEL_DISTANCE if self.archive.ratio is None else _RELATIVE_LEVEL_DISTANCE
        apart += slope * np.abs([point.level - request.level for point in points])
        nearest = np.argsort(apart, kind="stable")[:2]
        if len(nearest) == 2 and apart[nearest[1]] > _SECOND_HINT * apart[nearest[0]]:
            nearest = nearest[:1]
        return [(points[number].x, points[number].level) for number in nearest]

    def run(self, requests: Sequence[Request]) -> None:
        """Solve requests at feasible levels, side by side if there is an executor."""

        def job(request: Request) -> tuple[Program, Vector, float, Accuracy, list[Hint]]:
            hints = self._neighbours(request)
            return self.program, request.weights, request.level, request.accuracy, hints

        if self.executor is None or len(requests) == 1:
            for request in requests:
                with stage(self.words(request.level)):
                    solution = _solve(self.solver, *job(request), self._screen)
                self._record(request, solution)
            return
        futures = [self.executor.submit(_solve, self.solver, *job(one)) for one in requests]
        try:
            for request, future in zip(requests, futures, strict=True):
                self._record(request, future.result())
        finally:
            for future in futures:
                future.cancel()

    def _record(self, request: Request, solution: Solution | None) -> None:
        if solution is None:
            raise SolverError(f"r = {request.level:.6g} was found both feasible and infeasible.")
        archive, level = self.archive, request.level
        archive.cuts.append(solution.cut)
        if archive.ranges is not None:
            self._cut_to_the_edge(solution.cut)
        known = any(p.level >= level and np.array_equal(p.x, solution.x) for p in archive.points)
        if not request.for_cut or (not known and self._gains(request, solution)):
            point = Point.of(self.program, Images(solution.x), level, request.weights)
            archive.points.append(point)
        self.changed()

    def _cut_to_the_edge(self, cut: Cut) -> None:
        """Add the cut without the objectives that it hardly weighs, where they are capped.

        Otherwise the outer approximation could trade any amount of them for the others.
        """
        weights, caps = cut.own[0] * self.archive.scales, self.program.caps
        if caps is not None and self.archive.edges is None:
            slight = (weights > 0) & (weights < _SLIGHT * weights.max()) & np.isfinite(caps)
            if slight.any():
                self.archive.cuts.append(cut.without(slight, caps))

    def _gains(self, request: Request, solution: Solution) -> bool:
        """Whether a point that was solved for its cut is needed too."""
        archive, weights = self.archive, request.weights
        gain = np.min(archive.inner(request.level) @ weights) - weights @ solution.values
        return bool(gain > _WORTH_KEEPING * self.tolerance * (weights @ archive.scales))

    def _request(self, normal: Vector, level: float, for_cut: bool = False) -> Request:
        # The gap has room for rough solves, and for a cut a point that is known will do.
        rough = min(_ROUGH * self.tolerance, _ROUGHEST)
        accuracy = Accuracy(2 * rough, hint_will_do=True) if for_cut else Accuracy(rough)
        return Request(normal @ self.archive.frame, level, accuracy, for_cut)

    # The largest level.

    def find_top(self) -> float:
        """The largest feasible level, with a first point there."""
        archive = self.archive
        balanced = 1 / self._sizes
        request = Request(
            balanced, archive.ceiling, Accuracy(_FIRST_ACCURACY * self.tolerance * len(balanced))
        )
        if archive.top is None:
            with stage(self.words(1.0)):
                job = self.program, balanced, 1.0, request.accuracy, self.hints
                solution = _solve(self.solver, *job, self._screen)
            if solution is not None:
                archive.top = 1.0
                self._record(request, solution)
        if archive.top is None or archive.ceiling - archive.top > self._precision(archive.top):
            top, archive.ceiling = self.bracket()
            archive.top, archive.gap = top, math.inf
            self.changed()
            self.run([replace(request, level=top)])
        return archive.top

    def _precision(self, level: float) -> float:
        allowed = self.tolerance / 4 * replace(self.archive, top=level).level_range
        return min(max(_TOP_SHARE * level, _TOP_STEP), allowed)

    def bracket(self) -> tuple[float, float]:
        """A feasible level and, just above it, an infeasible one: the loosening's root."""
        seen: list[tuple[float, float]] = []

        def holds(level: float) -> bool:
            with stage(f"finding the largest r, trying {level:.3g}"):
                solution = self.solver.loosen(self.program, level, self.hints, SIGN_SHARE)
            self.hints = [(solution.x, level)]
            seen.append((level, float(solution.values[0])))
            if seen[-1][1] <= self.program.tolerance:
                self.hold(solution.x, level)
            return seen[-1][1] <= self.program.tolerance

        low, high = self.archive.top or 0.0, self.archive.ceiling
        if not holds(low):
            raise NoFeasibleLevelError("no point keeps all constraints, even at r = 0.")
        if holds(high):
            return high, high
        widths = [math.inf, math.inf]
        while high - low > self._precision(low):
            (before, earlier), (last, latest) = seen[-2:]
            level = (low + high) / 2
            if latest != earlier and high - low <= widths[-2] / 2:
                root = last - latest * (last - before) / (latest - earlier)
                # Stop short of the root, where the sign is hard to prove, on the wider side.
                step = _SHORT_OF_ROOT * self._precision(min(max(root, low), high))
                aim = root - step if root - low > high - root else root + step
                level = aim if low < aim < high else level
            widths.append(high - low)
            low, high = (level, high) if holds(level) else (low, level)
        return low, high

    # Anchors.

    def anchor_weights(self) -> Matrix:
        """One row for each objective."""
        count, archive = len(self.program.objectives), self.archive
        if archive.edges is not None:
            # Their cuts must enclose the limits at every level, though they turn a little with it.
            wider = _ENCLOSING * ((1 + (archive.ratio or 0)) / (1 - (archive.ratio or 0))) ** 2
            return archive.edges * np.where(np.eye(count, dtype=bool), 1.0, 1 / wider)
        units = np.ones(count) if self.program.units is None else self.program.units
        return np.where(np.eye(count, dtype=bool), 1.0, AUGMENTATION) / units

    def anchors(self, level: float, objectives: Sequence[int] | None = None) -> list[Point]:
        """The best efficient point of each objective at a level, solved where it is missing."""
        table = self.anchor_weights()
        chosen = list(range(len(table)) if objectives is None else objectives)

        def stored(weights: Vector) -> Point | None:
            same = (p for p in self.archive.points if np.array_equal(p.weights, weights))
            return next((point for point in same if point.level == level), None)

        requests = []
        for number in chosen:
            # The other objectives count for little, and must still be settled to a few per cent.
            others = table[number] * (np.arange(len(table)) != number)
            floor = _ANCHOR_FLOOR * float(table[number] @ self._sizes)
            accuracy = Accuracy(floor, _ANCHOR_SHARE * others / max(1, len(table) - 1))
            if stored(table[number]) is None:
                requests.append(Request(table[number], level, accuracy))
        self.run(requests)
        return [point for number in chosen if (point := stored(table[number]))]

    def ranges_of(self, anchors: Sequence[Point]) -> Vector:
        """What the gap is scaled by; never 0, even where the front is flat in an objective."""
        values = np.array([point.values for point in anchors])
        least = _LEAST_RANGE * np.maximum(np.abs(values).max(axis=0), 0.1 * self._sizes)
        return np.maximum(np.ptp(values, axis=0), least)

    def bound_each(self, level: float) -> None:
        """Bound each objective on its own from below, which the anchors' cuts do not."""
        if self.archive.edges is not None:
            return
        for cut in list(self.archive.cuts) if not self.archive.is_bounded(level).all() else ():
            self._cut_to_the_edge(cut)
        bounded = self.archive.is_bounded(level)
        units = np.eye(len(bounded))[~bounded]
        self.run([self._request(unit, level, for_cut=True) for unit in units])

    # Between the anchors.

    def close_gap(self) -> None:
        """Solve where the proved gap is widest, until it is within the tolerance."""
        certificate = self.certificate
        if self.archive.gap <= self.tolerance:  # a front that is resumed may be good enough
            return
        while True:
            cell = certificate.widest(self.tolerance)
            self.archive.gap = certificate.gap_with(self.tolerance)
            if cell.gap <= self.tolerance:
                return
            wishes = [(normal, self._level_for(cell, normal)) for normal in self._normals(cell)]
            self.run([self._ask(normal, level) for normal, level in wishes if level is not None])

    def sandwich(self, level: float) -> None:
        """Solve at one level, with its own points alone, until both approximations are close."""
        archive = self.archive
        while True:
            inner = np.array([p.values for p in archive.points if p.level == level])
            cell = Cell(level, level, *distances(archive.framed(inner), *archive.outer(level)), 0)
            if cell.gap <= self.tolerance:
                return
            self.run([self._ask(normal, level) for normal in self._normals(cell)])

    def _normals(self, cell: Cell) -> list[Vector]:
        """The widest direction and, where hulls are dear or solves run side by side, some more."""
        count = max(
            min(1 + len(cell.normals) // _NORMALS_PER_SOLVE, _MOST_SOLVES),
            _PARALLEL_SOLVES * bool(self.executor),
        )
        chosen: list[Vector] = []
        worth = cell.distances
        while len(chosen) < count and worth.max() > self.tolerance:
            chosen.append(cell.normals[worth.argmax()])
            apart = np.abs(cell.normals - chosen[-1]).sum(axis=1)
            worth = np.minimum(worth, cell.distances * np.minimum(1.0, 2 * apart))
        return chosen

    def _level_for(self, cell: Cell, normal: Vector) -> float | None:
        """Where a solve in that direction helps most; None if a finer cell will do instead."""
        archive, certificate = self.archive, self.certificate
        low, high = min(cell.low, archive.top or 0.0), max(cell.low, cell.high)
        high = min(high, archive.top or 0.0)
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

    def _ask(self, normal: Vector, level: float) -> Request:
        """For an efficient point; or, where only zero weights can close the gap, for their cut."""
        repeats = sum(at == level and np.allclose(asked, normal) for asked, at in self._asked)
        if repeats > 3:
            raise SolverError(f"the gap does not close at r = {level:.4g}. Try a larger tolerance.")
        self._asked.append((normal, level))
        if self.archive.edges is not None:
            return self._request(normal, level)
        inside = np.maximum(normal, _LEAST_WEIGHT)
        if normal.min() < _LEAST_WEIGHT:
            along = self.certificate.along
            if repeats or along(inside / inside.sum(), level) < _AT_THE_EDGE * along(normal, level):
                edge = np.where(normal < 2 * SMALLEST_WEIGHT, 0.0, normal)
                return self._request(edge, level, for_cut=repeats < 2)
        return self._request(inside, level)


def _direction(weights: Vector) -> Vector:
    """Weights on a scale where equal steps change the solution about equally."""
    return np.sqrt(weights / weights.sum())


def _solve(
    solver: Solver,
    program: Program,
    weights: Vector,
    level: float,
    accuracy: Accuracy,
    hints: Sequence[Hint],
    screen: Screen | None = None,
) -> Solution | None:
    """One solve, without the multipliers, which would drag the program back from a worker."""
    solution = solver.solve(program, weights, level, accuracy, hints, screen)
    if solution and screen:
        screen.start()
    return solution and replace(solution, multipliers=[])
