"""The ends of a front: the best efficient point of each objective, and the ranges between them."""

from collections.abc import Sequence

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.pareto.archive import Point
from matrad_invrob.pareto.search.rescaled_plans import add_rescaled
from matrad_invrob.pareto.search.solves import Request, Search
from matrad_invrob.pareto.search.top import find_top
from matrad_invrob.solvers.working_set.results import Accuracy

# An anchor minimises one objective plus this much of the others. That makes it efficient, and
# keeps the steep ends of the front, where nothing is gained, out of the ranges.
AUGMENTATION = 0.002
_ENCLOSING = 1.1  # times the limit on trade-offs, for cuts whose weights are a little off
_LEAST_RANGE = 1e-4  # of an objective's magnitude
_FLOOR = 1e-6  # of its own objective's size: the finest accuracy of an anchor
# Its accuracy is otherwise a share of what the others add to its sum. They settle to a few per cent
# long before that is proved, so the share may be large where they weigh next to nothing.
_SHARE, _LIMITED_SHARE = 10, 0.5  # times the tolerance
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.5


def anchor_both_ends(search: Search) -> float:
    """The largest level, after the anchors there and at 0 have fixed the ranges."""
    top = find_top(search)
    if search.archive.ranges is None:
        for anchor in anchors(search, top):
            add_rescaled(search, anchor)
        search.archive.ranges = ranges_of(search, anchors(search, top) + anchors(search, 0.0))
    bound_each(search, 0.0)
    return top


def _weights(search: Search) -> Matrix:
    """One row for each objective."""
    program, archive = search.program, search.archive
    is_own = np.eye(len(program.objectives), dtype=bool)
    if archive.edges is not None:
        # Their cuts must enclose the limits at every level, though they turn a little with it.
        wider = _ENCLOSING * ((1 + (archive.ratio or 0)) / (1 - (archive.ratio or 0))) ** 2
        return archive.edges * np.where(is_own, 1.0, 1 / wider)
    return np.where(is_own, 1.0, AUGMENTATION) / (1.0 if program.units is None else program.units)


def _request(search: Search, number: int, level: float) -> Request:
    weights = _weights(search)[number]
    others = weights * (np.arange(len(weights)) != number) / max(1, len(weights) - 1)
    share = search.tolerance * (_SHARE if search.archive.edges is None else _LIMITED_SHARE)
    others *= np.clip(share, _LEAST_SHARE, _MOST_SHARE)
    return Request(weights, level, Accuracy(_FLOOR * float(weights @ search.sizes), others))


def _first_like(request: Request, among: Sequence[Point]) -> list[Point]:
    same = (other for other in among if np.array_equal(other.weights, request.weights))
    return [other for other in same if other.level == request.level][:1]


def anchors(search: Search, level: float, count: int | None = None) -> list[Point]:
    """Those of all objectives at a level, or of the first few. Missing ones are solved for."""
    level = search.point_level(level)
    wanted = [_request(search, n, level) for n in range(count or len(search.program.objectives))]
    known = search.archive.points
    search.run([request for request in wanted if not _first_like(request, known)])
    return [point for request in wanted for point in _first_like(request, known)]


def ranges_of(search: Search, ends: Sequence[Point]) -> Vector:
    """What the gap is scaled by; never 0, even where the front is flat in an objective."""
    values = np.array([point.values for point in ends])
    least = _LEAST_RANGE * np.maximum(np.abs(values).max(axis=0), 0.1 * search.sizes)
    return np.maximum(np.ptp(values, axis=0), least)


def bound_each(search: Search, level: float) -> None:
    """Bound each objective on its own from below, which the anchors' cuts do not."""
    archive = search.archive
    if archive.edges is not None:
        return
    for cut in list(archive.cuts) if not archive.is_bounded(level).all() else ():
        search.cut_to_the_edge(cut)
    bounded = archive.is_bounded(level)
    search.run([search.request(unit, level, True) for unit in np.eye(len(bounded))[~bounded]])
