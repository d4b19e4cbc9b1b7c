"""Random interval problems, and their LPs solved by SciPy's HiGHS with none of the library."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from matrad_invrob.intervals import Interval, IntervalProblem


@dataclass(frozen=True)
class Data:
    G: np.ndarray
    A: np.ndarray
    dA: np.ndarray
    b: np.ndarray
    db: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def problem(self, **settings):
        A, b = Interval(self.A, self.dA), Interval(self.b, self.db)
        return IntervalProblem(self.G, A, b, self.lower, self.upper, **settings)

    def miss(self, x, r):
        """By how much x misses its worst row or bound at level r."""
        rows = self.A @ x + r * (self.dA @ np.abs(x) + self.db) - self.b
        return max(rows.max(), (self.lower - x).max(), (x - self.upper).max())

    def _solve(self, cost, r, goals, limits):
        """Over (x, s, t) with s >= abs(x), which is not the library's split."""
        (m, n), eye = self.A.shape, np.eye(len(self.lower))
        rows = np.block(
            [
                [self.A, r * self.dA, np.zeros((m, 1))],
                [eye, -eye, np.zeros((n, 1))],
                [-eye, -eye, np.zeros((n, 1))],
                [goals[:, :n], np.zeros((len(goals), n)), goals[:, n:]],
            ]
        )
        right = np.r_[self.b - r * self.db, np.zeros(2 * n), limits]
        bounds = [*zip(self.lower, self.upper, strict=True), *[(0, None)] * n, (None, None)]
        result = linprog(np.r_[cost[:n], np.zeros(n), cost[n]], rows, right, bounds=bounds)
        return np.r_[result.x[:n], result.x[-1]] if result.status == 0 else None

    def best(self, weights, r, limits=np.inf):
        """The x of the least weighted sum with G x <= limits, or None."""
        limits = np.broadcast_to(limits, len(self.G))
        kept = np.isfinite(limits)
        goals = np.c_[self.G, np.zeros(len(self.G))][kept]
        found = self._solve(np.r_[weights @ self.G, 0.0], r, goals, limits[kept])
        return None if found is None else found[:-1]

    def margin(self, values, r):
        """The most by which a point of level r beats the values in all objectives."""
        goals = np.c_[self.G, np.ones(len(self.G))]
        found = self._solve(np.r_[np.zeros(len(self.lower)), -1.0], r, goals, values)
        return -np.inf if found is None else found[-1]

    def top(self):
        low, high, zero = 0.0, 1.0, np.zeros(len(self.G))
        if self.best(zero, 1.0) is not None:
            return 1.0
        for _ in range(22):
            middle = (low + high) / 2
            low, high = (low, middle) if self.best(zero, middle) is None else (middle, high)
        return low

    def rescaled(self, rng, decades):
        """The same problem in wild units, with those of x and of the objectives."""
        (m, n), k = self.A.shape, len(self.G)
        rows, x, f = (10 ** rng.uniform(-decades, decades, size) for size in (m, n, k))
        both = rows[:, None] / x
        matrices = f[:, None] * self.G / x, both * self.A, both * self.dA
        return Data(*matrices, rows * self.b, rows * self.db, x * self.lower, x * self.upper), x, f


def random_data(seed, objectives=2, variables=6, rows=10, room=1.5):
    """By seed: bounds below 0 if odd, and an uncertain b unless divisible by 3.

    Level 1 is feasible if ``room`` is at least 1.
    """
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, variables))
    dA = 0.3 * rng.random(A.shape) * (rng.random(A.shape) < 0.8)
    lower = rng.uniform(-3, 0.5, variables) if seed % 2 else np.zeros(variables)
    upper = lower + rng.uniform(1, 4, variables)
    db = 0.4 * rng.random(rows) * bool(seed % 3)
    inside = rng.uniform(lower, upper)
    b = A @ inside + room * (dA @ np.abs(inside) + db) + 0.01
    return Data(rng.normal(size=(objectives, variables)), A, dA, b, db, lower, upper)


def unbounded(data):
    """The same with its bounds as rows, so that the variables are free."""
    eye, infinite = np.eye(len(data.lower)), np.full(len(data.lower), np.inf)
    A, b = np.r_[data.A, eye, -eye], np.r_[data.b, data.upper, -data.lower]
    dA, db = np.r_[data.dA, 0 * eye, 0 * eye], np.r_[data.db, np.zeros(2 * len(eye))]
    return replace(data, A=A, dA=dA, b=b, db=db, lower=-infinite, upper=infinite)
