"""Moving on a front: convex mixes of its points, chosen by small linear programs.

The programs see only objective values and levels. Objectives are convex, so a mix is at least as
good as the mix of its points' values, and it holds at the level asked for (see ``Archive.height``).
"""

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.solvers.backends import highs_answer, highs_model
from matrad_invrob.solvers.linear import Status

_TIE_BREAK = 1e-3
_BISECTIONS = 20


class Mixer:
    """Shares of an archive's points. All objectives are minimised; limits may be infinite."""

    def __init__(self, archive: Archive) -> None:
        self.archive, self.scales = archive, archive.scales
        self.levels = np.array([point.level for point in archive.points])
        self.heights = np.array([archive.height(level) for level in self.levels])
        stored = np.array([point.values for point in archive.points])
        self.ideal, self.top = stored.min(axis=0), float(self.levels.max())

    def x(self, shares: Vector) -> Vector:
        """The variables of a mix."""
        used = np.flatnonzero(shares)
        return np.einsum("p,pj->j", shares[used], [self.archive.points[p].x for p in used])

    def table(self, level: float) -> Matrix:
        """The points' objectives at a level, objectives x points."""
        return np.array([point.at_most(level) for point in self.archive.points]).T

    def solve(
        self,
        level: float,
        limits: Vector,
        cost: Vector,
        reference: Vector | None = None,
        floors: Vector | None = None,
    ) -> Vector | None:
        """The shares that minimise ``cost @ f + t`` at a level, or None if no mix is allowed.

        Here ``floors <= f <= limits`` and ``f <= reference + t``, with f scaled by its ranges in
        the cost and in t. Without a reference, t is 0.
        """
        if level > self.top:
            return None
        count = len(self.levels)
        table = (self.table(level) - self.ideal[:, None]) / self.scales[:, None]
        rows, bounds = [np.r_[np.ones(count), 0.0], np.r_[-np.ones(count), 0.0]], [1.0, -1.0]
        for values, sign, on_t in [(limits, 1, 0.0), (floors, -1, 0.0), (reference, 1, -1.0)]:
            for number in np.flatnonzero(np.isfinite(values)) if values is not None else ():
                rows.append(np.r_[sign * table[number], on_t])
                bounds.append(sign * (values[number] - self.ideal[number]) / self.scales[number])
        allowed = np.ones(count)
        if self.archive.ratio is None:
            allowed[self.levels < level] = 0.0
        else:
            rows.append(np.r_[self.archive.height(level) - self.heights, 0.0])
            bounds.append(0.0)
        reach = 0.0 if reference is None or not np.isfinite(reference).any() else np.inf
        model = highs_model(
            np.r_[cost @ table, 1.0],
            sp.csr_array(np.array(rows)),
            np.array(bounds),
            np.r_[np.zeros(count), -reach],
            np.r_[allowed, reach],
        )
        model.setOptionValue("presolve", "off")
        answer = highs_answer(model)
        if answer.status is not Status.SOLVED:
            return None
        shares = np.where(answer.x[:count] > 1e-12, answer.x[:count], 0.0)
        return shares / shares.sum()

    def best(self, number: int, level: float, limits: Vector) -> Vector | None:
        """The mix that is best in one objective."""
        cost = np.where(np.arange(len(limits)) == number, 1.0, _TIE_BREAK**2)
        return self.solve(level, limits, cost)

    def nearest(self, level: float, limits: Vector, reference: Vector) -> Vector | None:
        """The efficient mix whose largest scaled loss against the reference is least."""
        return self.solve(level, limits, np.full(len(limits), _TIE_BREAK), reference)

    def highest(self, limits: Vector, least: float = 0.0) -> float | None:
        """The largest level, from ``least`` on, at which some mix keeps the limits."""

        def allowed(level: float) -> bool:
            return self.solve(level, limits, np.zeros(len(limits))) is not None

        low, high = least, self.top
        if allowed(high):
            return high
        if not allowed(low):
            return None
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if allowed(middle) else (low, middle)
        return low

    def balanced(self, level: float, limits: Vector) -> Vector | None:
        """The mix that gives up equal shares of their ranges, from the best that each can reach."""
        bests = [self.best(number, level, limits) for number in range(len(limits))]
        if any(shares is None for shares in bests):
            return None
        return self.nearest(level, limits, np.diag(self.table(level) @ np.array(bests).T))

    def balanced_level(self, limits: Vector) -> float | None:
        """The level at which r gives up no more of its range than robustness costs the others."""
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
