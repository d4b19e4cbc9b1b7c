"""First segments for a machine: few, wide openings whose dose is near that of the fluence plan.

The distance between two doses is a quadratic form in the weights. That is so cheap that a
quasi-Newton method can move the leaves over many bixels, which a solve with all bounds cannot.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
from scipy.linalg.blas import ssyrk

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.delivery.collimator import Collimator
from matrad_invrob.delivery.settings import Settings
from matrad_invrob.goals.goal import Bound
from matrad_invrob.monitor import stage, tell
from matrad_invrob.planning.problem import Problem

_ROWS_EACH, _MOST_ROWS, _AT_A_TIME = 8, 24_000, 2000  # voxels that are drawn for each beamlet
_TISSUE, _ORGAN, _SMALL_GAIN = 0.04, 0.3, 3.0  # how much a voxel counts, beside one of a target
_LOW_DOSE, _NEAR = 0.15, 0.9  # shares of the highest dose, and of a bound
_RIDGE = 0.02  # of the diagonal: what holds the fluence where no drawn voxel does
# Prices, against half the mean square of the relative error in dose.
_ROUGHNESS = 0.05  # of the first fluence, against the diagonal
_TIME = 6e-5  # for the total weight of that fluence's sweep
_OUTLINE = 3e-6  # for each mm of step from leaf to leaf, in the mean over all pairs
_APART, _WELL_JOINED_MM = 6.0, 5.0  # times that, for each mm by which two openings are apart
_ROUNDED_MM = 2.0  # below which a step counts by its square
_SHORT = 1.0  # of a gap that is too small, against what it would cost in dose
_ISLAND = 0.5  # of the least area: a separate opening below this is closed
_TOO_LITTLE = 0.25, 0.5, 0.5  # of the least gap and weight: after each descent, what is less goes
_STEPS = 300


class Mimic:
    """The distance from the dose of the weights ``w``, on voxels that the goals care about."""

    def __init__(self, problem: Problem, w: Vector, collimator: Collimator) -> None:
        self._w, self._collimator, nominal = w, collimator, problem.model.nominal
        care = _care(problem, nominal.apply(w))
        count = min(_ROWS_EACH * len(w), _MOST_ROWS)
        drawn = np.searchsorted(np.cumsum(care), (np.arange(count) + 0.5) * care.sum() / count)
        voxels, times = np.unique(drawn, return_counts=True)
        form = np.zeros((len(w), len(w)), np.float32, order="F")
        for part in np.array_split(np.arange(len(voxels)), len(voxels) // _AT_A_TIME + 1):
            rows = nominal.dense(voxels[part], 1 / problem.bound_dose) * np.sqrt(times[part, None])
            form = ssyrk(1.0, rows.astype(np.float32).T, 1.0, form, overwrite_c=True)
        form += np.triu(form, 1).T
        form /= w @ form @ w
        self._usual = float(np.diag(form).mean())
        form[np.diag_indices_from(form)] += _RIDGE * self._usual
        self._form = form

    def _distance(self, w: Vector) -> tuple[float, Vector]:
        slope = (self._form @ (w - self._w).astype(np.float32)).astype(float)
        return float(slope @ (w - self._w)) / 2, slope

    def settings(self, count: int, least: float, tidiness: float) -> Settings:
        """At most ``count`` segments within the machine's limits. ``tidiness`` is 1 as a rule."""
        with stage("shaping the first segments"):
            smooth = self._smoothed(tidiness)
            own = Settings.swept(self._collimator, smooth, count)
            if (fewer := max(int(own.weight.sum() / (least or 1e-300)), 1)) < count:
                own = Settings.swept(self._collimator, smooth, fewer)
            price = tidiness / (own.weight.sum() or 1.0)
            for share in _TOO_LITTLE:
                own = self._nearest(own, 0.0, 0.0, price)
                is_heavy = own.weight >= min(share * least, own.weight.max(initial=0.0))
                own = own.only(
                    is_heavy[own.segment] & (own.right - own.left >= share * own.least_gap)
                )
            own = _without_islands(own, tidiness).within_limits()
            return self._nearest(own, least, 1.0, price).within_limits()

    def _smoothed(self, tidiness: float) -> Vector:
        """A smooth fluence of nearly the same dose."""
        collimator, unit = self._collimator, self._w.mean()
        to_cells = collimator.to_bixels.T.tocsr()
        to_cells = scipy.sparse.diags_array(1 / np.maximum(to_cells.sum(axis=1), 1e-300)) @ to_cells
        usable, cell = (
            collimator.usable.ravel(),
            np.arange(collimator.usable.size - collimator.cells),
        )
        is_beside = np.repeat(np.diff(collimator.beam) == 0, collimator.cells)
        along = np.flatnonzero(usable[:-1] & usable[1:])
        across = cell[is_beside & usable[cell] & usable[cell + collimator.cells]]
        steps = (
            to_cells[np.r_[along + 1, across + collimator.cells]] - to_cells[np.r_[along, across]]
        )
        rough = tidiness * _ROUGHNESS * self._usual * (steps.T @ steps)

        def cost(x: Vector) -> tuple[float, Vector]:
            value, slope = self._distance(w := unit * x)
            return value + w @ (pull := rough @ w) / 2, unit * (slope + pull)

        return unit * _minimum(cost, self._w / unit, 0.0, np.inf, _STEPS // 3)

    def _nearest(self, own: Settings, least: float, gap_share: float, price: float) -> Settings:
        """The best tips and weights, with a price on gaps under that share of the least."""
        if not (count := len(own.weight)):
            return own
        collimator, (low, high) = self._collimator, own.runs
        leak, cells, segment = collimator.limits.transmission, collimator.cells, own.segment
        start, step, pairs = own.track * cells, collimator.step[own.track], own.neighbours
        lit = np.maximum(own.weight, own.weight.mean() / 4)
        # Each variable in units in which it changes the dose alike.
        units = np.r_[(1 + own.by_segment(own.right - own.left)) ** -0.75, *[1 / lit[segment]] * 2]
        units /= np.sqrt(self._usual)
        stiffness, gap = _SHORT * self._usual * lit[segment] ** 2, gap_share * own.least_gap
        each = price * _OUTLINE / np.bincount(segment)[segment[pairs]]
        joined = np.minimum(_WELL_JOINED_MM, own.least_gap * step)[pairs] * gap_share

        def cost(scaled: Vector) -> tuple[float, Vector]:
            weight, tips = np.split(units * scaled, [count])
            tips, a = tips.reshape(2, -1), weight[segment]
            cell = np.minimum(tips, np.maximum(high - 1, 0)).astype(int)
            part, at, signed = tips - cell, start + cell, [[1], [-1]] * a
            rises = _summed(at, signed * (1 - part), collimator.usable.size)
            rises += _summed(at + 1, signed * part, collimator.usable.size)
            w = collimator.to_bixels @ np.cumsum(rises.reshape(-1, cells), axis=1).ravel()
            times = _summed(own.beam, weight, collimator.beam_of_bixel.max() + 1)
            value, by_bixel = self._distance(
                (1 - leak) * w + leak * times[collimator.beam_of_bixel]
            )
            by_cell = collimator.slopes(by_bixel)
            here = by_cell.ravel()[at]
            before = np.cumsum(by_cell, axis=1).ravel()[at] - (1 - part) * here
            by_weight = own.by_segment(before[1] - before[0]) + price * _TIME
            by_weight += leak * np.bincount(collimator.beam_of_bixel, by_bixel)[own.beam]
            short = np.maximum(gap - (tips[1] - tips[0]), 0.0)
            by_tip = [[1], [-1]] * (stiffness * short - a * here)
            ragged, by_mm = _raggedness(tips * step, pairs, joined, each * a[pairs])
            by_weight += _summed(segment[pairs], each * ragged, count)
            value += price * _TIME * weight.sum() + stiffness @ short**2 / 2
            slope = np.r_[by_weight, (by_tip + by_mm * step).ravel()]
            return value + (each * a[pairs]) @ ragged, units * slope

        first = np.r_[np.maximum(own.weight, least), own.left, own.right]
        lower, upper = (
            np.r_[np.full(count, least), low, low],
            np.r_[np.full(count, np.inf), high, high],
        )
        best = units * _minimum(cost, first / units, lower / units, upper / units, _STEPS)
        weight, left, right = np.split(np.clip(best, lower, upper), [count, count + len(low)])
        return replace(own, weight=weight, left=left, right=np.maximum(left, right))


def _summed(index: Indices, values: Matrix, size: int) -> Vector:
    return np.bincount(index.ravel(), values.ravel(), size).astype(float)


def _raggedness(
    tips: Matrix, pairs: Indices, joined: Vector, price: Vector
) -> tuple[Vector, Matrix]:
    """That between each pair and the next in mm, and the slopes of its priced sum by the tips."""
    one, other, slopes = tips[:, pairs], tips[:, pairs + 1], np.zeros(tips.shape)
    lengths = np.hypot(steps := other - one, _ROUNDED_MM)
    apart = np.maximum(np.array([one[0] - other[1], other[0] - one[1]]) + joined, 0.0)
    distances = np.hypot(apart, _ROUNDED_MM)
    pull = _APART * apart / distances
    slopes[:, pairs] += price * ([pull[0], -pull[1]] - steps / lengths)
    slopes[:, pairs + 1] += price * ([pull[1], -pull[0]] + steps / lengths)
    return (lengths - _ROUNDED_MM + _APART * (distances - _ROUNDED_MM)).sum(axis=0), slopes


def _minimum(
    cost: Callable[[Vector], tuple[float, Vector]],
    start: Vector,
    lower: Vector | float,
    upper: Vector | float,
    steps: int,
) -> Vector:
    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 0.0, "gtol": 0.0}
    bounds = scipy.optimize.Bounds(lower, upper)
    found = scipy.optimize.minimize(
        cost, start, jac=True, bounds=bounds, options=options, callback=lambda _: tell()
    )
    return found.x


def _without_islands(own: Settings, tidiness: float) -> Settings:
    """With the small openings closed that lie apart from a larger one."""
    shared = np.minimum(own.right[1:], own.right[:-1]) - np.maximum(own.left[1:], own.left[:-1])
    is_joined = (shared > 0) & (np.diff(own.track) == 1) & (np.diff(own.segment) == 0)
    opening = np.cumsum(np.r_[False, ~is_joined])[: len(own.track)]
    area = _summed(opening, (own.right - own.left) * own.cell_cm2, 0)[opening]
    largest = np.zeros(len(own.weight))
    np.maximum.at(largest, own.segment, area)
    small = tidiness * _ISLAND * own.collimator.limits.min_area_cm2
    return own.only(area >= np.minimum(small, largest[own.segment]))


def _care(problem: Problem, dose: Vector) -> Vector:
    """How much the dose of each voxel counts."""
    care = _TISSUE * np.minimum(dose / (_LOW_DOSE * dose.max()), 1.0)
    goals = (*problem.goals, *problem.missed, *problem.limits, *problem.aims)
    each = [(goal, problem.regions.of(goal)) for goal in goals if goal.measure.reads_dose]
    most = max((len(voxels) for goal, voxels in each if goal.wants_dose), default=1)
    for goal, voxels in each:
        share = 1.0
        if isinstance(goal, Bound) and goal.upper and not goal.measure.is_mean:
            voxels = voxels[dose[voxels] > _NEAR * goal.dose]
        elif not goal.wants_dose:
            share = _ORGAN
        gain = min(np.sqrt(most / max(len(voxels), 1)), _SMALL_GAIN)
        care[voxels] = np.maximum(care[voxels], share * min(gain, gain**2) * (dose[voxels] > 0))
    return care
