"""Up to which level something holds."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Vector

_PRECISION = 1e-9  # well below the five decimals that levels are stated to


class Ray(NamedTuple):
    """The rows of a term in one scenario, as r grows: the largest of some ``start + r slope``."""

    starts: list[Vector]
    slopes: list[Vector]
    bound: Vector | float
    tightening: Vector | float
    keeps_order: bool  # r only scales the rows

    def rows(self, level: float) -> Vector:
        """The rows at a level."""
        sides = zip(self.starts, self.slopes, strict=True)
        return functools.reduce(np.maximum, (start + level * slope for start, slope in sides))

    def limit(self, level: float) -> Vector | float:
        """The right-hand side at a level."""
        return self.bound - level * self.tightening


def robustness_level(slack: Vector, perturbation: Vector) -> float:
    """Largest r in [0, 1] with ``r * perturbation <= slack`` on every row that holds at r = 0."""
    limiting = perturbation > np.maximum(slack, 0.0)
    return max(0.0, float(np.min(slack[limiting] / perturbation[limiting], initial=1.0)))


def last_level(value: Callable[[float], float], tolerance: float, start: float = 0.0) -> float:
    """The largest r, from ``start`` to 1, at which a convex function is within a tolerance."""
    from scipy.optimize import brentq

    known = functools.cache(value)
    if known(1.0) <= tolerance:
        return 1.0
    if known(start) >= tolerance:
        return start
    root = brentq(lambda level: known(level) - tolerance, start, 1.0, xtol=_PRECISION)
    return root if known(root) <= tolerance else max(start, root - 2 * _PRECISION)


def last_true(holds: Callable[[float], bool], low: float, high: float, steps: int) -> float:
    """Where a condition that holds up to some level ends, by bisection; at least ``low``."""
    if low >= high or holds(high):
        return high
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
