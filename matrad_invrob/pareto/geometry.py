"""How far an outer approximation of a convex front reaches beyond an inner one.

The inner one is the convex hull of points, and the outer one an intersection of half-spaces
``w @ f >= bound`` with w >= 0; both hold all that they dominate. Their additive distance is the
largest difference of their support functions over weights that sum to 1. That difference is convex
wherever the inner one is linear, so it peaks at the normal of an inner facet.
"""

import numpy as np
from scipy.linalg import blas

from matrad_invrob.arrays import Mask, Matrix, Vector

_JOGGLE_MARGIN = 1e-7  # Qhull perturbs its input, by far less than this, to escape degeneracy
SMALLEST_WEIGHT = 1e-4
_ENCLOSED = 1e-10
_UPRIGHT = 1e-8  # a facet this steep is a wall of the hull, which the perturbation has tilted
_PRODUCT_ENTRIES = 2_000_000


def facet_normals(points: Matrix) -> Matrix:
    """The normals, each summing to 1, of the facets of what the points (rows) dominate."""
    count = points.shape[1]
    if count == 1:
        return np.ones((1, 1))
    points = points - points.min(axis=0)
    # Unknowns: all weights but the last, and t <= w @ point.
    below_points = np.c_[points[:, -1:] - points[:, :-1], np.ones(len(points)), -points[:, -1]]
    frame = np.zeros((count + 1, count + 1))
    frame[:count, :count] = -np.eye(count)
    frame[count - 1, count] = -2.0
    frame[count, : count - 1], frame[count, count] = 1.0, -1.0
    inside = np.r_[np.full(count - 1, 1 / count), -1.0]
    corners = _corners(np.r_[below_points, frame], inside)
    weights = corners[corners[:, -1] > -1, :-1]
    weights = np.c_[weights, 1 - weights.sum(axis=1)]
    weights[weights < _JOGGLE_MARGIN] = 0.0
    weights /= weights.sum(axis=1, keepdims=True)
    return weights[np.unique(weights.round(8), axis=0, return_index=True)[1]]


def outer_vertices(weights: Matrix, bounds: Vector) -> Matrix | None:
    """The vertices of ``weights @ f >= bounds``; None if some objective has no bound of its own."""
    count = weights.shape[1]
    alone = weights >= 1.0
    if not alone.any(axis=0).all():
        return None
    ideal = np.where(alone, bounds[:, None], -np.inf).max(axis=0)
    if count == 1:
        return ideal[None, :]
    heights = bounds - weights @ ideal
    weights, heights = weights[heights > 0], heights[heights > 0]
    # Raising a weight only weakens its cut, and it keeps all true vertices within a known
    # distance. Any beyond that are the rays, which the perturbation has split.
    weights = np.where(weights > 0, np.maximum(weights, SMALLEST_WEIGHT), 0.0)
    # f = ideal + unit * u / (1 - sum(u)) maps the unbounded set onto part of a simplex.
    unit = count * (heights.max(initial=0.0) or 1.0)
    heights = heights[:, None] / unit
    frame = np.r_[np.c_[-np.eye(count), np.zeros(count)], [np.r_[np.ones(count), -1.0]]]
    inside = np.full(count, 2 / (3 * count))
    corners = _corners(np.r_[np.c_[-weights - heights, heights], frame], inside)
    rest = 1 - corners.sum(axis=1)
    finite = rest > SMALLEST_WEIGHT / 2
    return ideal + unit * np.maximum(corners[finite], 0.0) / rest[finite, None]


def enclosing_vertices(weights: Matrix, bounds: Vector) -> Matrix | None:
    """The vertices of ``weights @ f >= bounds`` that weights >= 0 can find; None if unbounded.

    The weights sum to 1 and may be negative. The bounds' concave envelope has a facet for each.
    """
    from scipy.spatial import ConvexHull

    if _open_sides(weights).any():
        return None
    shift = np.linalg.lstsq(weights, bounds)[0]
    heights = bounds - weights @ shift
    floor = np.c_[weights[:, :-1], np.full(len(weights), heights.min() - 1)]
    planes = ConvexHull(np.r_[np.c_[weights[:, :-1], heights], floor], qhull_options="QJ").equations
    planes = planes[planes[:, -2] > _UPRIGHT]
    last = -planes[:, -1:] / planes[:, -2:-1]
    return shift + np.c_[last - planes[:, :-2] / planes[:, -2:-1], last]


def _open_sides(weights: Matrix) -> Mask:
    """For each objective, whether no mix of the half-spaces bounds it alone."""
    from scipy.optimize import nnls

    units = np.eye(weights.shape[1])
    return np.array([not len(weights) or nnls(weights.T, e)[1] > _ENCLOSED for e in units])


def support(points: Matrix, weights: Matrix) -> Vector:
    """For each row of weights, the least weighted sum among the points."""
    step = max(1, _PRODUCT_ENTRIES // len(points))
    parts = (weights[start : start + step] for start in range(0, len(weights), step))
    return np.concatenate(
        [blas.dgemm(1.0, points.T, part.T, trans_a=1).min(axis=0) for part in parts]
    )


def distances(points: Matrix, weights: Matrix, bounds: Vector) -> tuple[Matrix, Vector]:
    """The inner facets' normals, and how far the outer approximation lies beyond each facet."""
    normals = facet_normals(points)
    vertices = (enclosing_vertices if np.any(weights < 0) else outer_vertices)(weights, bounds)
    if vertices is None:  # first comes the normal that is nearest to the open sides
        return normals[np.argsort(-normals @ _open_sides(weights))], np.full(len(normals), np.inf)
    return normals, support(points, normals) - support(vertices, normals) + _JOGGLE_MARGIN


def _corners(halfspaces: Matrix, inside: Vector) -> Matrix:
    if len(inside) == 2:
        return _corners_in_the_plane(halfspaces, inside)
    from scipy.spatial import HalfspaceIntersection

    with np.errstate(divide="ignore", invalid="ignore"):
        corners = HalfspaceIntersection(halfspaces, inside, qhull_options="QJ").intersections
    return corners[np.isfinite(corners).all(axis=1)]


def _turns_left(first: complex, second: complex, third: complex) -> bool:
    return ((third - first) * (second - first).conjugate()).imag > 0


def _corners_in_the_plane(halfspaces: Matrix, inside: Vector) -> Matrix:
    """The edges of the polar points' hull. Importing Qhull would take a twentieth of a front."""
    polar = halfspaces[:, :2] / -(halfspaces @ np.r_[inside, 1.0])[:, None]
    ranked = [complex(*point) for point in sorted(polar.tolist())]
    hull: list[complex] = []
    for side in (ranked, ranked[::-1]):  # Andrew's monotone chain
        chain: list[complex] = []
        for point in side:
            while chain[1:] and not _turns_left(chain[-2], chain[-1], point):
                chain.pop()
            chain.append(point)
        hull += chain[:-1]
    outward = -1j * (np.roll(hull, -1) - hull)
    corners = outward / (outward * np.conj(hull)).real
    return inside + np.c_[corners.real, corners.imag]
