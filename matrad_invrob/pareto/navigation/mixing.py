"""Moving on a front: convex mixes of its points, chosen by small linear programs.

The programs see only objective values and levels. Objectives are convex, so a mix is at least as
good as the mix of its points' values, and it holds at the level asked for (see ``Archive.height``).
"""

import threading
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Mask, Matrix, Vector
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.program.levels import last_true
from matrad_invrob.solvers.backend import Status
from matrad_invrob.solvers.external.highs import highs_answer, highs_model

SLACK = 1e-8  # of an objective's range: room that keeps a value once reached within reach
_TIE_BREAK = 1e-3
_BISECTIONS = 20
_threads = threading.local()


class _Mix(NamedTuple):
    shares: Vector
    loss: float  # t
    binding: Mask  # the objectives that keep t from being lower


class Mixer:
    """Shares of an archive's points. All objectives are minimised; limits may be infinite."""

    def __init__(self, archive: Archive) -> None:
        self.archive, self.scales = archive, archive.scales
        self.levels = np.array([point.level for point in archive.points])
        self.highest_levels = np.array([point.highest_level for point in archive.points])
        self.heights = np.array([archive.height(level) for level in self.highest_levels])
        at_zero, self._stored, at_one = np.stack([p.profile for p in archive.points], axis=2)
        self.ideal, self.top = self._stored.min(axis=1), float(self.highest_levels.max())
        self._slope_below = (self._stored - at_zero) / np.where(self.levels > 0, self.levels, 1)
        self._slope_above = (at_one - self._stored) / np.where(self.levels < 1, 1 - self.levels, 1)
        self.certain = np.all(at_zero == at_one, axis=1)  # the objectives that r has no effect on

    def x(self, shares: Vector) -> Vector:
        """The variables of a mix."""
        used = np.flatnonzero(shares)
        return np.einsum("p,pj->j", shares[used], [self.archive.points[p].x for p in used])

    def table(self, level: float) -> Matrix:
        """``Point.at_most`` of each point, objectives x points."""
        slopes = np.where(level < self.levels, self._slope_below, self._slope_above)
        return self._stored + (level - self.levels) * slopes

    def level_of(self, shares: Vector) -> float:
        """The level that a mix is sure to hold at."""
        used = np.flatnonzero(shares)
        lowest = float(self.levels[used].min())
        if self.archive.ratio is None:
            return lowest
        height = float(shares[used] @ [self.archive.height(own) for own in self.levels[used]])
        level = height / (1 - self.archive.ratio * height)
        return float(np.clip(level, lowest, self.levels[used].max()))

    def solve(
        self, level: float, limits: Vector, cost: Vector, floors: Vector | None = None
    ) -> Vector | None:
        """The shares that minimise ``cost @ f`` at a level, or None if no mix is allowed.

        Here ``floors <= f <= limits``, and f is scaled by its ranges in the cost.
        """
        mix = self._mix(level, limits, floors, cost, np.full(len(limits), np.inf))
        return None if mix is None else mix.shares

    def _mix(
        self, level: float, limits: Vector, floors: Vector | None, cost: Vector, reference: Vector
    ) -> _Mix | None:
        """As ``solve``, with t added to the cost and ``f <= reference + t`` where finite."""
        if level > self.top:
            return None

        def scaled(values: Vector) -> Vector:
            return (values - self.ideal) / self.scales

        count, size = len(self.levels), len(limits)
        table = (self.table(level) - self.ideal[:, None]) / self.scales[:, None]
        rows = np.zeros((2 * size + 2, count + 1))
        rows[:, :count] = np.vstack([table, table, self.heights, np.ones(count)])
        rows[:size, count] = -1.0
        low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
        high[:size], high[size:-2] = scaled(reference), scaled(limits)
        low[-1] = high[-1] = 1.0
        if floors is not None:
            low[size:-2] = scaled(floors)
        least, most = np.zeros(count + 1), np.ones(count + 1)
        if self.archive.ratio is None:
            most[:count] = self.highest_levels >= level
        else:
            low[-2] = self.archive.height(level)
        least[-1], most[-1] = (-np.inf, np.inf) if np.isfinite(reference).any() else (0.0, 0.0)
        found = simplex(np.append(cost @ table, 1.0), rows, low, high, least, most)
        if found is None:
            return None
        x, duals = found
        shares = np.where(x[:count] > 1e-12, x[:count], 0.0)
        return _Mix(shares / shares.sum(), float(x[-1]), duals[:size] > 1e-7)

    def loss(self, level: float, limits: Vector, floors: Vector, reference: Vector) -> float:
        """The least that the largest scaled loss against the finite references can be."""
        mix = self._mix(level, limits, floors, np.zeros(len(limits)), reference)
        if mix is None:
            return np.inf
        return mix.loss if np.isfinite(reference).any() else -np.inf

    def fairest(
        self, level: float, limits: Vector, floors: Vector, reference: Vector
    ) -> Vector | None:
        """The mix whose largest scaled loss is least, then its second largest, and so on."""
        shares, no_cost = None, np.zeros(len(limits))
        while (mix := self._mix(level, limits, floors, no_cost, reference)) is not None:
            shares, reached = mix.shares, self.table(level) @ mix.shares + SLACK * self.scales
            limits = np.where(mix.binding, np.minimum(limits, reached), limits)
            reference = np.where(mix.binding, np.inf, reference)
            if not mix.binding.any() or np.isinf(reference).all():
                break
        return shares

    def best(self, number: int, level: float, limits: Vector) -> Vector | None:
        """The mix that is best in one objective."""
        cost = np.where(np.arange(len(limits)) == number, 1.0, _TIE_BREAK**2)
        return self.solve(level, limits, cost)

    def nearest(self, level: float, limits: Vector, reference: Vector) -> Vector | None:
        """The efficient mix whose largest scaled loss against the reference is least."""
        mix = self._mix(level, limits, None, np.full(len(limits), _TIE_BREAK), reference)
        return None if mix is None else mix.shares

    def highest(
        self, limits: Vector, least: float = 0.0, floors: Vector | None = None
    ) -> float | None:
        """The largest level, from ``least`` on, at which some mix keeps the limits."""

        def allowed(level: float) -> bool:
            return self.solve(level, limits, np.zeros(len(limits)), floors) is not None

        return last_true(allowed, least, self.top, _BISECTIONS) if allowed(least) else None

    def default(self) -> Vector | None:
        """The shares of the plan that the front opens at, if it has one."""
        number = self.archive.default
        return None if number is None else 1.0 * (np.arange(len(self.levels)) == number)

    def optimum_values(self, level: float) -> Vector:
        """The objectives of the penalty optimum of a level, between those that are stored."""
        own = self.archive.optima
        return np.array([np.interp(level, self.levels[own], v) for v in self.table(level)[:, own]])

    def balanced(self, level: float, limits: Vector) -> Vector | None:
        """The mix that gives up equal shares of their ranges, from the best that each can reach.

        Where the front has penalty optima, it gives up equal shares from those instead.
        """
        if self.archive.optima:
            return self.nearest(level, limits, self.optimum_values(level))
        bests = [self.best(number, level, limits) for number in range(len(limits))]
        if any(shares is None for shares in bests):
            return None
        return self.nearest(level, limits, np.diag(self.table(level) @ np.array(bests).T))

    def balanced_level(self, limits: Vector) -> float | None:
        """The level at which r gives up no more of its range than robustness costs the others."""
        if self.archive.default is not None and (high := self.highest(limits)) is not None:
            return min(high, float(self.levels[self.archive.default]))
        high, start = self.highest(limits), self.balanced(0.0, limits)
        if high is None or start is None:
            return None
        reference = self.table(0.0) @ start

        def cost(level: float) -> float:
            shares = self.nearest(level, limits, reference)
            if shares is None:
                return np.inf
            return float(np.max((self.table(level) @ shares - reference) / self.scales))

        steps = np.unique(np.r_[np.arange(0, high, 0.05).round(2), high])
        regrets = [max(cost(r), (high - r) / self.archive.level_range) for r in steps[::-1]]
        return float(steps[::-1][np.argmin(regrets)])


def simplex(
    cost: Vector, rows: Matrix, low: Vector, high: Vector, least: Vector, most: Vector
) -> tuple[Vector, Vector] | None:
    """The solution and the duals of ``min cost @ x, low <= rows @ x <= high`` in a box."""
    # Making a HiGHS instance takes longer than solving a program as small as this.
    if not hasattr(_threads, "highs"):
        none = np.zeros(0)
        _threads.highs = highs_model(none, sp.csr_array((0, 0)), none, none, none)
        _threads.highs.setOptionValue("presolve", "off")
    model, kept = _threads.highs, np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    model.clearModel()
    empty, width = np.zeros(0, np.int32), len(cost)
    model.addCols(width, cost, least, most, 0, empty, empty, np.zeros(0))
    columns = np.arange(len(kept) * width, dtype=np.int32)
    entries = len(columns), columns[::width].copy(), columns % width, rows[kept].ravel()
    model.addRows(len(kept), low[kept], high[kept], *entries)
    answer = highs_answer(model)
    if answer.status is not Status.SOLVED:
        return None
    duals = np.zeros(len(rows))
    duals[kept] = answer.duals
    return answer.x, duals
