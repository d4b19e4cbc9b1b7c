"""The finite sets of errors that stand for a ball. An error is x, y, z in mm, and a range error.

The range error is a share, from -1 to 1, of the ball's.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.uncertainty.ball import Ball

# With these, a shift lies about 0.1 mm beyond the hull of the set at most.
_SHELL_MM, _DIRECTIONS_PER_MM = 1.3, 34
_FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 24, 300
_FEWEST_SHELLS, _MOST_SHELLS = 2, 5
_MM_PER_PERCENT = 1.0  # of a range error, at a usual depth
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Sample(NamedTuple):
    """Errors on shells, with their parents and levels as ``Shells`` has them."""

    errors: Matrix
    parents: Indices
    levels: Vector


def axes_and_diagonals(ball: Ball) -> tuple[Matrix, Matrix]:
    """The shifts of full length along the axes and along the diagonals, each once."""
    sizes = np.array(ball.setup_mm)
    signs = np.array(list(itertools.product(*((1, -1) if size else (0,) for size in sizes))))
    axes = np.kron(np.diag(sizes)[sizes > 0], [[1.0], [-1.0]]) + 0.0
    diagonals = signs * sizes / math.sqrt(np.count_nonzero(sizes) or 1)
    return axes, diagonals[: len(diagonals) * (len(axes) > 2)]


def corners(ball: Ball) -> Matrix:
    """A few errors of full size: along each axis, in range, and along each diagonal with range."""
    axes, diagonals = axes_and_diagonals(ball)
    ranges = (1.0, -1.0) if ball.has_range else (0.0,)
    mixed = [
        np.r_[shift, depth] for shift in (diagonals if len(diagonals) else axes) for depth in ranges
    ]
    alone = [*(np.r_[shift, 0.0] for shift in axes), *(np.r_[0, 0, 0, d] for d in ranges if d)]
    return np.array(list(dict.fromkeys(map(tuple, [*alone, *mixed]))))


def on_shells(ball: Ball) -> Sample:
    """Errors of all directions and sizes. Those of the outer shell have the full size."""
    depth = _MM_PER_PERCENT * ball.range_percent + ball.range_mm
    count = math.ceil(max(*ball.setup_mm, depth) / _SHELL_MM - 1e-9)
    count = min(max(count, _FEWEST_SHELLS), _MOST_SHELLS)
    shifts = [np.zeros((1, 3)), *(_shifts(ball, k / count) for k in range(1, count + 1))]
    errors, parents, shells = [np.zeros(4)], [0], [0]
    # By the shift's shell, its place there, and the range error's step.
    numbers: dict[tuple[int, ...], int] = {(0, 0, 0): 0}
    for shell in range(1, count + 1):
        steps = range(-shell, shell + 1) if ball.has_range else [0]
        apart = np.linalg.norm(shifts[shell][:, None] - shifts[shell - 1], axis=2)
        nearest = apart.argmin(axis=1) if len(apart) else []
        for step, own in itertools.product(steps, range(shell + 1)):
            for place, shift in enumerate(shifts[own] if shell in (own, abs(step)) else ()):
                inner = (own - 1, nearest[place]) if own == shell else (own, place)
                parents.append(numbers[*inner, min(max(step, 1 - shell), shell - 1)])
                numbers[own, place, step] = len(errors)
                errors.append(np.r_[shift, step / count])
                shells.append(shell)
    return Sample(np.array(errors), np.array(parents), np.array(shells) / count)


def with_range_margin(sample: Sample, margin: float) -> Sample:
    """Each error that has all the range error of its shell, once more with a share more of it."""
    errors, parents, levels = sample
    ends = np.flatnonzero(np.isclose(np.abs(errors[:, 3]), levels) & (margin * levels > 0))
    twins = np.arange(len(levels))
    twins[ends] = len(levels) + np.arange(len(ends))
    errors = np.r_[errors, errors[ends] * [1, 1, 1, 1 + margin]]
    parents, levels = np.r_[parents, twins[parents[ends]]], np.r_[levels, levels[ends]]
    order = np.argsort(levels, kind="stable")
    return Sample(errors[order], np.argsort(order)[parents[order]], levels[order])


def _shifts(ball: Ball, level: float) -> Matrix:
    """Spread evenly over the surface of the ellipsoid of a level."""
    sizes = np.array(ball.setup_mm)
    count = round(_DIRECTIONS_PER_MM * level * sizes.max())
    count = min(max(count, _FEWEST_DIRECTIONS), _MOST_DIRECTIONS)
    directions = np.zeros((0, 3))
    if sizes.all():  # the Fibonacci lattice
        heights, turns = 1 - (2 * np.arange(count) + 1) / count, _GOLDEN_ANGLE * np.arange(count)
        rings = np.sqrt(1 - heights**2)
        directions = np.c_[rings * np.cos(turns), rings * np.sin(turns), heights]
    elif np.count_nonzero(sizes) == 2:
        turns = np.linspace(0, 2 * np.pi, count := 8 * round(math.sqrt(count) / 4), endpoint=False)
        directions = np.zeros((count, 3))
        directions[:, sizes > 0] = np.c_[np.cos(turns), np.sin(turns)]
        return level * sizes * directions
    return level * np.vstack([*axes_and_diagonals(ball), sizes * directions])
