"""A search: solving weighted sums, and recording what they show in an archive."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import SolverError
from matrad_invrob.monitor import stage
from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.pareto.certificate import Certificate
from matrad_invrob.pareto.search.solve_pool import Job, SolvePool
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.cuts import Cut
from matrad_invrob.solvers.working_set.near_active import NearActiveRows
from matrad_invrob.solvers.working_set.results import Accuracy, EnoughError, Solution
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.solvers.working_set.solver import Solver

WORTH_KEEPING = 0.3  # of the tolerance: what a point must gain that was not solved for
_ROUGH = 0.1  # of the tolerance: a solve's accuracy
_ENOUGH = 0.85  # of the tolerance: the gap that a cut may leave in its cell; else half as much
_SLIGHT = 0.05  # of the largest scaled weight
_THREADS_FROM = 400  # variables; smaller solves hold the interpreter's lock nearly all the time
# How far apart levels count against weights, when hints are chosen. A relative error only scales.
_LEVEL_DISTANCE, _RELATIVE_LEVEL_DISTANCE = 0.5, 0.05
_SECOND_HINT = 2.5  # times the distance of the first: one further off brings more rows than help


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
        is_plain = self.executor or self.program.nonlinear
        self._near_active = None if is_plain else NearActiveRows(self.program)
        is_large = self.solver.backend.is_own and self.program.size >= _THREADS_FROM
        self.pool: SolvePool[tuple[Request, NearActiveRows | None]] = SolvePool(
            self.executor, is_large
        )
        self.spare: Hint | None = None
        typical = Products(self.program.typical)
        self.sizes = np.array(
            [max(term.magnitude(typical) for term in terms) for terms in self.program.objectives]
        )

    def point_level(self, level: float) -> float:
        """That of a point which is solved for at a level. Where r has no effect, it is the top."""
        return (self.archive.top or 0.0) if self.program.is_certain else level

    def hold(self, x: Vector, level: float) -> None:
        """Note a valid point, to hand out if the search is stopped before it has a good one."""
        self.spare, self.solver = (x, level), self.solver.no_longer_waiting()

    def look(self, x: Vector) -> Products:
        """The cheapest products of a point: a miss in them is one, but they may overlook some."""
        return self._near_active.look(x) if self._near_active else Products(x)

    def words(self, level: float) -> str:
        """How far the search is, when it solves at a level."""
        count = len(self.archive.points)
        which = f"plan {count + 1}" if count else "the first plan"
        return f"solving for {which}" + f" at r = {level:.3g}" * (not self.program.is_certain)

    def _neighbours(self, request: Request) -> list[Hint]:
        """The points that a solve should start from."""
        if not self.archive.points:
            return self.hints
        scales, points = self.archive.scales, self.archive.points
        directions = np.array([_direction(point.weights * scales) for point in points])
        apart = np.abs(directions - _direction(request.weights * scales)).sum(axis=1)
        slope = _LEVEL_DISTANCE if self.archive.ratio is None else _RELATIVE_LEVEL_DISTANCE
        apart += slope * np.abs([point.level - request.level for point in points])
        # Of equally near points the best comes first, so a repeated solve goes on from the last.
        nearest = np.lexsort(([request.weights @ point.values for point in points], apart))[:2]
        if len(nearest) == 2 and apart[nearest[1]] > _SECOND_HINT * apart[nearest[0]]:
            nearest = nearest[:1]
        return [(points[number].x, points[number].level) for number in nearest]

    @property
    def running(self) -> list[Request]:
        """The requests that were started, and are not recorded yet."""
        return [request for request, _ in self.pool.running]

    def _job(self, request: Request) -> tuple[NearActiveRows | None, Job]:
        near_active = self._near_active and self._near_active.fork()
        hints = self._neighbours(request)
        return near_active, partial(_solve, self.program, request, hints, near_active)

    def start(self, request: Request) -> None:
        """Have a request at a feasible level solved, as soon as the pool has room."""
        while self.pool.is_full:
            self.collect()
        request = replace(request, level=0.0) if self.program.is_certain else request
        near_active, job = self._job(request)
        with stage(self.words(request.level)):
            self.pool.start((request, near_active), job, self.solver)

    def collect(self) -> None:
        """Wait for the next solution, and record it."""
        (request, near_active), solution = self.pool.take(self.solver)
        self._record(request, near_active, solution)

    def run(self, requests: Sequence[Request]) -> None:
        """Solve requests at feasible levels."""
        for request in requests:
            self.start(request)
            if self.pool.is_full:
                self.collect()
        while self.pool.running:
            self.collect()

    def try_top(self, request: Request) -> None:
        """Solve on this thread. If the level is feasible, it becomes the largest known."""
        near_active, job = self._job(request)
        with stage(self.words(request.level)):
            solution = job(self.solver)
        if solution is not None or request.level == self.archive.top:
            self.archive.top = request.level
            self._record(request, near_active, solution)

    def _record(
        self, request: Request, near_active: NearActiveRows | None, solution: Solution | Cut | None
    ) -> None:
        if solution is None:
            raise SolverError(f"r = {request.level:.6g} was found both feasible and infeasible.")
        archive, level = self.archive, self.point_level(request.level)
        if self._near_active and near_active:
            self._near_active.join(near_active)
        archive.cuts.append(cut := solution if isinstance(solution, Cut) else solution.cut)
        if archive.ranges is not None:
            self.cut_to_the_edge(cut)
        if isinstance(solution, Cut):
            return
        known = any(p.level >= level and np.array_equal(p.x, solution.x) for p in archive.points)
        if not request.for_cut or (not known and self._gains(request, solution)):
            point = Point.of(self.program, Products(solution.x), level, request.weights)
            archive.points.append(point)
        self.changed()

    def cut_to_the_edge(self, cut: Cut) -> None:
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
        return bool(gain > WORTH_KEEPING * self.tolerance * (weights @ archive.scales))

    def request(
        self, normal: Vector, level: float, for_cut: bool = False, matched: float | None = None
    ) -> Request:
        """A cut must come near to the points of its own level, or of the one ``matched`` to it."""
        # The gap has room for rough solves, and for a cut a point that is known will do.
        archive, rough = self.archive, _ROUGH * self.tolerance
        weights = normal @ archive.frame
        if not for_cut:
            return Request(weights, level, Accuracy(rough))
        allowed = _ENOUGH * self.tolerance * normal.sum()
        enough = float(np.min(archive.inner(level) @ weights)) - allowed / 2
        if matched is not None:
            enough = min(enough, float(np.min(archive.inner(matched) @ weights)) - allowed)
        return Request(weights, level, Accuracy(2 * rough, 0.0, True, enough), for_cut)


def _direction(weights: Vector) -> Vector:
    """Weights on a scale where equal steps change the solution about equally."""
    return np.sqrt(weights / weights.sum())


def _solve(
    program: Program,
    request: Request,
    hints: Sequence[Hint],
    near_active: NearActiveRows | None,
    solver: Solver,
) -> Solution | Cut | None:
    """One solve, without the multipliers, which would drag the program back from a worker."""
    try:
        solution = solver.solve(
            program, request.weights, request.level, request.accuracy, hints, near_active
        )
    except EnoughError as enough:
        return enough.cut
    return solution and replace(solution, multipliers=[])
