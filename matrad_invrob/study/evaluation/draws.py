"""Errors that a plan for all directions did not study for: draws from its ball, and patients."""

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.matrad.session.patient import Displacement
from matrad_invrob.study.evaluation.errors import Error, ErrorSet, generator, in_words
from matrad_invrob.study.evaluation.kinds import Drawn
from matrad_invrob.uncertainty.ball import Ball

_CANDIDATES = 8  # for each draw, of which the one is taken that is furthest from the earlier ones
_REMEMBERED = 500  # earlier draws, so that a long run is not quadratic
_LEAST_SIZE = 0.2  # below that, an error is much like none


def within(ball: Ball, count: int, seed: int) -> ErrorSet:
    """Errors of r = 1. Two in three have the full shift with the full range error to one side."""
    points = _spread(ball, count, seed)
    sizes = np.maximum(np.linalg.norm(points[:, :3], axis=1), np.abs(points[:, 3])).round(10)
    errors = [_error(ball, point, size) for point, size in zip(points, sizes, strict=True)]
    shift, depth = in_words(np.r_[ball.setup_mm, ball.range_percent, ball.range_mm])
    parts = [f"a shift of up to {shift} in any direction"] * bool(shift)
    parts += [f"a range error of up to {depth} to either side"] * bool(depth)
    description = f"{count} errors of r = 1, drawn with seed {seed}: {', with '.join(parts)}"
    return ErrorSet(
        tuple(errors),
        description,
        is_planned_for=True,
        kind=Drawn(),
        levels=tuple(sizes.tolist()),
    )


def patients(ball: Ball, count: int, seed: int, r: float, has_limits: bool) -> ErrorSet:
    """A random sample of courses of treatment. A larger one of a seed begins with the smaller one.

    A range error, a dose error and deltas are limits and no deviations: each patient has r times
    them. ``has_limits`` says whether there are any of the last two.
    """
    deviations, radii = np.array(ball.systematic_mm), np.array(ball.setup_mm)
    normal = generator(count, seed).standard_normal((count, 4))
    shifts = normal[:, :3] * np.divide(deviations, radii, np.zeros(3), where=radii > 0)
    points = np.column_stack([shifts, r * np.sign(normal[:, 3])])
    errors = [_error(ball, point, r * has_limits) for point in points]
    least = r * (has_limits or ball.has_range)
    levels = np.maximum(np.linalg.norm(shifts, axis=1), least).round(10)
    shift, depth = in_words(np.r_[deviations, r * ball.range_percent, r * ball.range_mm])
    description = (
        f"the errors of {count} random patients (seed {seed}): a systematic shift with a standard "
        f"deviation of {shift}"
    )
    if any(ball.blur_mm):
        description += ", which includes the mean of the random ones"
    if depth:
        description += f", with a range error of {depth} to either side"
    if blur := in_words(np.r_[ball.blur_mm, 0, 0])[0]:
        description += (
            f"; the fractions' random shifts are not recomputed, but blur that dose by a Gaussian "
            f"of {blur}"
        )
    probes = within(ball, (count + 1) // 2, seed)  # the patients themselves test smaller errors
    return ErrorSet(
        tuple(errors),
        description,
        is_sample=True,
        is_planned_for=True,
        kind=Drawn(),
        levels=tuple(levels.tolist()),
        probes=probes,
        claimed_share=ball.share,
    )


def _error(ball: Ball, point: Vector, level: float) -> Error:
    """From x, y, z and the range error, each as a share of the ball's."""
    shift = tuple((point[:3] * ball.setup_mm + 0.0).tolist())
    percent, mm = (float(point[3] * size) + 0.0 for size in (ball.range_percent, ball.range_mm))
    return Error(Displacement(shift, percent, mm), float(level), ball.blur_mm)


def _spread(ball: Ball, count: int, seed: int) -> Matrix:
    """Random points that leave no large gap. More of the same seed begin with the fewer."""
    random, axes = generator(count, seed), np.array(ball.setup_mm) > 0
    points = np.zeros((count + 1, 4))  # the first is no error
    for number in range(1, count + 1):
        shifts = random.standard_normal((_CANDIDATES, 3)) * axes
        shifts /= np.linalg.norm(shifts, axis=1, keepdims=True) if axes.any() else 1.0
        full = np.column_stack([shifts, np.resize([1.0, -1.0], _CANDIDATES) * ball.has_range])
        smaller = full * np.repeat(random.uniform(_LEAST_SIZE, 1, 2), [3, 1])
        earlier = points[max(number - _REMEMBERED, 0) : number]
        # Along one axis there are few errors of the full size, and none is drawn twice.
        for candidates in (full, smaller) if number % 3 else (smaller,):
            gaps = np.linalg.norm(candidates[:, None] - earlier, axis=2).min(axis=1)
            points[number] = candidates[gaps.argmax()]
            if gaps.max() > 1e-9:
                break
    return points[1:]
