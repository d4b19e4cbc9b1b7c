"""Points for r = 0 that cost no solve.

Under a relative error, a point may be scaled up or down by all of the error that it was made for,
and still holds at r = 0. Often its own cut proves that nearly as good as a solve there.
"""

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.pareto.archive import Point
from matrad_invrob.pareto.search.solves import WORTH_KEEPING, Search
from matrad_invrob.program.products import Products

_AS_GOOD = 0.4  # of the tolerance: how near to the best for its weights a rescaled plan must be


def add_rescaled(search: Search, point: Point) -> bool:
    """Store the point rescaled for r = 0, if that is proved good. Returns whether it is."""
    archive, program = search.archive, search.program
    if not (archive.ratio and point.level):
        return False
    scaled = (point.x * (1 + sign * archive.ratio * point.level) for sign in (1, -1))
    candidates = [Products(np.clip(x, program.lower, program.upper)) for x in scaled]
    rescaled_points = [
        (Point.of(program, products, 0.0, point.weights), products) for products in candidates
    ]
    rescaled_points.sort(key=lambda own: point.weights @ own[0].values)
    valid = (
        own
        for own, products in rescaled_points
        if program.violation(products, 0.0) <= program.tolerance
    )
    rescaled = next(valid, None)
    if rescaled is None or any(
        np.array_equal(rescaled.x, p.x) and not p.level for p in archive.points
    ):
        return False
    spans = np.minimum(np.ptp([p.values for p in archive.points], axis=0), archive.scales)
    least = search.certificate.least(archive.normal_of(point.weights), 0.0)
    if point.weights @ rescaled.values - least > _AS_GOOD * search.tolerance * (
        point.weights @ spans
    ):
        return False
    archive.points.append(rescaled)
    search.changed()
    return True


def add_rescaled_towards(search: Search, normal: Vector) -> bool:
    """Store the rescaled plan that promises most in a direction, if it is worth its place."""
    archive, weights = search.archive, normal @ search.archive.frame
    values = np.array([point.profile[0] for point in archive.points]) @ weights
    values -= np.abs(values) * (archive.ratio or 0.0) * [point.level for point in archive.points]
    gain = np.min(archive.inner(0.0) @ weights) - values.min()
    is_worth = gain > WORTH_KEEPING * search.tolerance
    return bool(is_worth) and add_rescaled(search, archive.points[values.argmin()])
