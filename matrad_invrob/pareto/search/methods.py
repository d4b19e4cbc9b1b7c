"""The three ways to a front: exact, levels and sdp."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, SolverError, suggestion, warn
from matrad_invrob.monitor import tell_front
from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.pareto.certificate import Certificate
from matrad_invrob.pareto.search.anchors import anchor_both_ends, anchors, bound_each, ranges_of
from matrad_invrob.pareto.search.sandwich import Sandwich
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import find_top
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.cuts import Cut
from matrad_invrob.provenance import step
from matrad_invrob.relaxation.decomposed import Relaxation
from matrad_invrob.solvers.backend import Backend
from matrad_invrob.solvers.interior.backend import InteriorPoint
from matrad_invrob.solvers.working_set.results import STOPS, cause_of, check_time_limit, left_by
from matrad_invrob.solvers.working_set.solver import Solver

METHODS = ("exact", "levels", "sdp")
LEVEL_STEP = 0.04
SMALLEST_TOLERANCE = 1e-4
_FAR = 1000  # times an objective's range: no gap can be proved against a plan so far out
_STEEPEST = 100  # the limit on trade-offs, in shares of the ranges, for a front that has one


@dataclass(frozen=True)
class Options:
    """How a front is to be computed."""

    method: str = "exact"
    tolerance: float = 0.04
    backend: type[Backend] = InteriorPoint
    time_limit: float | None = None  # seconds; the first point is always waited for
    executor: Executor | None = None
    linear_cut: bool = False
    top_only: bool = False  # the objective only breaks ties among the most robust points

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f'no method "{self.method}". {suggestion(str(self.method), METHODS)}')
        if not SMALLEST_TOLERANCE <= self.tolerance <= 1:
            raise InputError(
                f"the tolerance must be from {SMALLEST_TOLERANCE:g} to 1, got {self.tolerance}."
            )
        check_time_limit(self.time_limit)
        if self.linear_cut and self.method != "sdp":
            raise InputError('the linear cut belongs to method "sdp".')

    @property
    def step(self) -> str:
        """The settings, as a stored file has them."""
        settings = {"method": self.method, "tolerance": self.tolerance, "solver": self.backend.name}
        return step("front", **settings, time_limit=self.time_limit, linear_cut=self.linear_cut)

    def started(self) -> Solver:
        """A solver whose time runs from now, and that waits for a first point."""
        return Solver.started(self.backend, self.time_limit)


def trace_front(
    program: Program,
    options: Options,
    archive: Archive | None = None,
    diagonal: Vector | None = None,
    prepare: Callable[[Search], None] = lambda search: None,
    solver: Solver | None = None,
) -> Archive:
    """Compute a front, or go on with ``archive``. ``diagonal`` is as in ``Relaxation``,
    and ``prepare`` may add to the archive first. ``solver`` is the options' own, once started.

    The time limit, Ctrl-C and a solver's failure all end the search with a warning, and leave
    valid points and the gap that is proved for them, provided that there is a point.
    """
    state = archive or Archive(program.steepest_ratio)
    solver = solver or options.started()

    def grown() -> None:
        if state.points:
            search.solver = search.solver.no_longer_waiting()
        tell_front(len(state.points), state.gap if state.points else math.inf)

    solver = solver.no_longer_waiting() if state.points else solver
    search = Search(program, state, options.tolerance, solver, options.executor, grown)
    reason, state.stopped_by = "", None
    try:
        is_relaxed = options.method == "sdp" and not options.top_only
        relaxation = Relaxation(program, diagonal, options.linear_cut) if is_relaxed else None
        prepare(search)
        if options.top_only:
            find_top(search)
        elif relaxation:
            _sdp(search, relaxation)
        elif options.method == "levels":
            _levels(search)
        else:
            _exact(search)
    except STOPS as stop:
        if not state.points and not _kept_spare(search, stop):
            raise
        state.stopped_by, reason = cause_of(stop)
    finally:
        search.pool.close()
    if options.top_only:
        state.gap = (state.ceiling - (state.top or 0.0)) / state.level_range
    elif options.method != "sdp":
        state.gap = min(state.gap, search.certificate.gap(options.tolerance))
    elif state.relaxed is not None:
        # An interruption may have come between a relaxed point and its projection.
        del state.relaxed.points[len(state.points) :]
        state.gap = state.relaxed.gap = Certificate(state.relaxed).gap(options.tolerance)
    if options.method == "exact" and program.has_certain_objectives:
        state.points = [_at_true_level(search, point) for point in state.points]
    if reason:
        proved = f"the gap is {state.gap:.3g}" if np.isfinite(state.gap) else "no gap is proved yet"
        warn(f"{reason} All plans so far are valid, and {proved}.")
    return state


def _kept_spare(search: Search, stop: BaseException) -> bool:
    """Store a valid point that is in hand. Returns whether there is one."""
    archive, program = search.archive, search.program
    spare = [search.spare[0]] if search.spare else []
    spare += [x for x in left_by(stop)[:1] if x is not None and len(x) == program.size]
    levels = {program.project(products): products for products in map(Products, spare)}
    if (level := max((own for own in levels if own is not None), default=None)) is None:
        return False
    archive.points.append(Point.of(program, levels[level], level, np.ones(len(program.objectives))))
    archive.ceiling = max(archive.ceiling, level)
    archive.top = max(archive.top or 0.0, level)
    return True


def _at_true_level(search: Search, point: Point) -> Point:
    """A point may hold far above the level it was solved for, if no uncertain row binds."""
    program, worth = search.program, point.level + 0.01
    if worth >= 1 or program.violation(search.look(point.x), worth) > 2 * program.tolerance:
        return point
    level = program.project(Products(point.x), point.level)
    return replace(point, level=level) if level and level > worth else point


def _exact(search: Search) -> None:
    """One sandwich over all levels. A front whose ends run off without bound is cut short."""
    anchor_both_ends(search)
    archive = search.archive
    least = np.min([point.values for point in archive.points], axis=0)

    def far() -> list[Point]:
        beyond = (p for p in archive.points if np.any(p.values > least + _FAR * archive.scales))
        return [point for point in beyond if archive.edges is None and point.weights.min() == 0]

    Sandwich(search).close_gap(until=far)
    if far():
        search.run([])
        archive.points = [point for point in archive.points if point not in far()]
        archive.limit(1 / archive.scales, _STEEPEST)
        search.certificate, archive.gap = Certificate(archive), math.inf
        warn(
            "No bound limits the dose, so one end of the front leads to doses without measure. It "
            "is left out. To close it, add an upper bound, such as a maximum for the body."
        )
        Sandwich(search).close_gap()


def _levels(search: Search) -> None:
    """The paper's baseline: a front of its own at each step of r."""
    top = anchor_both_ends(search)
    steps = np.round(LEVEL_STEP * np.arange(math.ceil(top / LEVEL_STEP - 1e-9)), 12)
    for level in dict.fromkeys(map(search.point_level, [top, *map(float, steps[::-1])])):
        anchors(search, level)
        Sandwich(search).close_level(level)


def _sdp(search: Search, relaxation: Relaxation) -> None:
    """The paper's method: sandwich the relaxed front, and project each of its points."""
    archive, lifted = search.archive, relaxation.program
    if archive.relaxed is None:
        archive.relaxed = _seeded(search, relaxation)
    relaxed = archive.relaxed

    def project() -> None:
        for point in relaxed.points[len(archive.points) :]:
            products = Products(relaxation.split(point.x)[0])
            level = search.program.project(products)
            if level is None:
                raise SolverError("a relaxed point misses a constraint at r = 0.")
            archive.points.append(Point.of(search.program, products, level, point.weights[:-1]))
        archive.gap = relaxed.gap
        search.changed()

    outer = Search(lifted, relaxed, search.tolerance, search.solver, search.executor, project)
    outer.pool = search.pool
    count = len(search.program.objectives)
    if relaxed.ranges is None:
        seeds = list(relaxed.points)
        # At r = 1 the relaxation is exact, so the seeds include the anchor of r.
        solved = anchors(outer, 0.0, count + (archive.top != 1.0))
        ends = [seeds[best] for best in np.argmin([seed.values[:-1] for seed in seeds], axis=0)]
        relaxed.ranges = ranges_of(outer, solved + ends)
        relaxed.ranges[-1] = max(relaxed.ranges[-1], archive.level_range)
        archive.ranges = relaxed.ranges[:-1]
    bound_each(outer, 0.0)
    Sandwich(outer).close_gap()


def _seeded(search: Search, relaxation: Relaxation) -> Archive:
    """A relaxed archive with the worst-case front in it."""
    archive, top = search.archive, find_top(search)
    if archive.ranges is None:
        archive.ranges = ranges_of(search, anchors(search, top))
    if top == 1:  # at a lower top the front shrinks to a point
        bound_each(search, top)
        Sandwich(search).close_level(top)
    relaxed = Archive(0.0, top=0.0, ceiling=0.0)
    for point in archive.points:
        products = Products(relaxation.lift(point.x, point.level))
        weights = np.r_[point.weights, point.weights @ archive.ranges]
        relaxed.points.append(Point.of(relaxation.program, products, 0.0, weights))
    relaxed.cuts.append(Cut.plain(np.eye(len(archive.ranges) + 1)[-1], -1.0))  # r <= 1
    return relaxed
