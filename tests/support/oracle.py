"""Seeded random cases, and their protocols modelled in plain CVXPY with none of the engine."""

import itertools

import cvxpy as cp
import numpy as np
from scipy import sparse

from matrad_invrob import Case, Grid, Protocol, Scenario, Structure

FRACTIONS = 10.0


def random_case(seed, beamlets=12, shifts=(), coarse=False, **more):
    """Blurred spots on a 10 x 8 x 2 grid. With ``coarse``, the dose grid is 5 x 4 x 2."""
    rng = np.random.default_rng(seed)
    ct = Grid(x=np.arange(8.0), y=np.arange(10.0), z=np.arange(2.0))
    grid = Grid(np.linspace(0, 7, 4), np.linspace(0, 9, 5), ct.z) if coarse else ct
    y, x, _ = (a.ravel("F") for a in np.meshgrid(grid.y, grid.x, grid.z, indexing="ij"))
    at_x, at_y = rng.uniform(1, 6, beamlets), rng.uniform(1, 7, beamlets)
    width, grain = rng.uniform(3, 9, beamlets), rng.uniform(0.95, 1.05, (len(x), beamlets))

    def matrix(shift):
        dose = grain * np.exp(
            -((x[:, None] - at_x - shift) ** 2 + (y[:, None] - at_y) ** 2) / width
        )
        return sparse.csr_array(np.where(dose > 1e-3, dose, 0.0))

    cy, cx, _ = np.unravel_index(np.arange(ct.size), ct.shape, order="F")
    masks = {
        "Target": (abs(cx - 3) <= 1) & (abs(cy - 4) <= 1),
        "Left": (cx <= 1) & (abs(cy - 4) <= 2),
        "Right": (cx >= 5) & (abs(cy - 4) <= 2),
        "Back": cy >= 6,
        "Body": cy >= 0,
    }
    structures = tuple(Structure(name, np.flatnonzero(mask)) for name, mask in masks.items())
    scenarios = tuple(Scenario(f"scenario {k + 2}", matrix(s)) for k, s in enumerate(shifts))
    return Case(matrix(0), grid, ct, structures, FRACTIONS, scenarios=scenarios, **more)


OBJECTIVES = [
    {"structure": "Target", "maximize": "mean"},
    {"structure": "Left", "minimize": "mean"},
    {"structure": "Right", "minimize": "max"},
    {"structure": "Back", "minimize": "mean"},
    {"structure": "Target", "maximize": "min"},
]
BOUNDS = [{"structure": "Target", "min": 40}, {"structure": "Body", "max": 60}]


def settings(objectives=2, constraints=BOUNDS, uncertainty=None, **more):
    """A protocol as plain data, which both the product and the oracle read."""
    return {
        "objectives": OBJECTIVES[:objectives] if isinstance(objectives, int) else objectives,
        "constraints": constraints,
        "uncertainty": {"relative": 0.05} if uncertainty is None else uncertainty,
        **more,
    }


def protocol(*args, **kwargs):
    return Protocol(**settings(*args, **kwargs))


class Oracle:
    """Every goal written out from its definition, on all voxels of the CT grid."""

    solver = "HIGHS"

    def __init__(self, case, data):
        self.data, self.uncertainty = data, data["uncertainty"]
        self.voxels = {s.name: s.voxels for s in case.structures}

        def hats(axis):
            old, new = getattr(case.dose_grid, axis), getattr(case.ct_grid, axis)
            return np.column_stack([np.interp(new, old, hat) for hat in np.eye(len(old))])

        to_ct = case.fractions * case.rbe * np.kron(hats("z"), np.kron(hats("x"), hats("y")))
        stack = np.array([m.toarray() for m in [case.dose, *(s.dose for s in case.scenarios)]])
        if self.uncertainty.get("scenarios") == "each":
            extremes = {1: stack, -1: stack}
        elif self.uncertainty.get("scenarios") == "hull":
            extremes = {1: [stack.max(axis=0)], -1: [stack.min(axis=0)]}
        elif "upper" in self.uncertainty:
            ends = [(1, "upper"), (-1, "lower")]
            extremes = {s: [case.matrices[self.uncertainty[end]].toarray()] for s, end in ends}
        else:
            extremes = {1: stack[:1], -1: stack[:1]}
        self.nominal = to_ct @ stack[0]
        self.extremes = {sign: [to_ct @ m for m in ms] for sign, ms in extremes.items()}
        self.most = data.get("beamlets", {}).get("max_weight", 1e4)
        self.signs = np.array([1.0 if "minimize" in o else -1.0 for o in data["objectives"]])

    def matrices(self, r, structure, sign):
        """A structure's rows under each error of level r that raises ``sign * dose``."""
        relative = self.uncertainty.get("relative", 0.0)
        relative = self.uncertainty.get("relative_by_structure", {}).get(structure, relative)
        rows = self.voxels[structure]
        return [
            (1 - r) * self.nominal[rows] + r * (1 + sign * relative) * extreme[rows]
            for extreme in self.extremes[sign]
        ]

    def worst(self, w, r, structure, sign, figure):
        """The largest ``figure(sign * dose)`` over the errors of level r."""
        matrices = self.matrices(r, structure, sign)
        return cp.max(cp.hstack([figure(sign * (m @ w)) for m in matrices]))

    @staticmethod
    def _figure(kind, goal):
        """The side that a goal guards, and its value from the signed doses."""
        sign = -1 if kind in ("min", "coldest", "underdose") else 1
        if kind in ("hottest", "coldest"):
            return sign, lambda d: cp.cvar(d, 1 - goal["volume"] / 100)
        if kind in ("overdose", "underdose"):
            return sign, lambda d: cp.mean(cp.pos(d - sign * goal["threshold"]))
        return sign, cp.max

    def objective(self, goal, w, r):
        """As it is minimised."""
        kind, name = goal.get("minimize") or goal["maximize"], goal["structure"]
        if kind == "mean":
            sense = 1 if "minimize" in goal else -1
            return sense * self.nominal[self.voxels[name]].mean(axis=0) @ w
        return self.worst(w, r, name, *self._figure(kind, goal))

    def objectives(self, w, r):
        return cp.hstack([self.objective(goal, w, r) for goal in self.data["objectives"]])

    def bounded(self, goal, key, w, r):
        """The figure under a constraint's key, negated for a lower bound."""
        side, kind = (1 if key[:3] == "max" else -1), key[4:] or key
        sign, figure = (side, cp.mean) if kind == "mean" else self._figure(kind, goal[key])
        return self.worst(w, r, goal["structure"], sign, figure)

    def misses(self, w, r):
        """By how much each bound is missed."""
        found = []
        for goal in self.data["constraints"]:
            level = 0.0 if goal.get("nominal") else r
            for key in (key for key in goal if key.startswith(("min", "max"))):
                side, given = (1 if key[:3] == "max" else -1), goal[key]
                bound = side * (given["dose"] if isinstance(given, dict) else given)
                found.append(
                    self.bounded(goal, key, w, level) - bound + level * goal.get("delta", 0.0)
                )
        return cp.hstack(found or [cp.Constant(-1.0)])

    def values(self, w, r):
        return self.objectives(cp.Constant(w), r).value

    def miss(self, w, r):
        return max(self.misses(cp.Constant(w), r).value.max(), -w.min(), w.max() - self.most)

    def weighted(self, r):
        """A function from weights to the objectives of their optimum at level r, or None."""
        w = cp.Variable(self.nominal.shape[1], bounds=[0, self.most])
        weights = cp.Parameter(len(self.signs), nonneg=True)
        values = self.objectives(w, r)
        problem = cp.Problem(cp.Minimize(weights @ values), [self.misses(w, r) <= 0])

        def solve(given):
            weights.value = np.asarray(given, dtype=float)
            try:
                problem.solve(solver=self.solver)
            except cp.SolverError:  # Clarabel, now and then, on a steep EUD
                problem.solve(solver="SCS", eps=1e-8)
            return values.value if problem.status.startswith("optimal") else None

        return solve

    def loosening(self, r):
        w = cp.Variable(self.nominal.shape[1], bounds=[0, self.most])
        return cp.Problem(cp.Minimize(cp.max(self.misses(w, r)))).solve(solver=self.solver)

    def top(self):
        low, high = (1.0, 1.0) if self.loosening(1.0) <= 0 else (0.0, 1.0)
        while high - low > 1e-4:
            middle = (low + high) / 2
            low, high = (middle, high) if self.loosening(middle) <= 0 else (low, middle)
        return low

    def shortfall(self, plans, r, scales, edges=None):
        """A function: how far the best convex mix that holds at r stays behind some objectives."""
        shares, t = cp.Variable(plans.shape[1], bounds=[0, 1]), cp.Variable()
        point, w = cp.Parameter(len(scales)), plans @ shares
        rows = [cp.sum(shares) == 1, self.misses(w, r) <= 1e-6]
        edges = np.eye(len(scales)) if edges is None else edges
        rows.append(edges @ self.objectives(w, r) <= edges @ point + t * scales)
        problem = cp.Problem(cp.Minimize(t), rows)

        def solve(values):
            point.value = values
            return problem.solve(solver=self.solver)

        return solve

    def true_gap(self, front, levels, directions):
        """The most by which sampled Pareto points beat the front, r being granted the gap."""
        scales, count, worst = front._archive.ranges, len(self.signs), -np.inf
        weights = np.random.default_rng(0).dirichlet(np.full(count, 0.6), directions)
        weights = np.r_[weights, np.eye(count)] + 1e-4
        for r in np.linspace(0, self.top(), levels):
            best = self.weighted(r)
            granted = max(0.0, r - front.gap * front._archive.level_range)
            behind = self.shortfall(front.w, granted, scales)
            worst = max(worst, *(behind(best(each / scales)) for each in weights))
        return worst

    def assert_valid(self, front):
        for w, r, stated in zip(front.w.T, front.r, front.objectives.T, strict=True):
            assert self.miss(w, r) <= 1e-6
            np.testing.assert_allclose(self.signs * self.values(w, r), stated, atol=1e-8)


def numbered(*lists):
    """Every combination, each with a seed of its own."""
    return [(seed, *each) for seed, each in enumerate(itertools.product(*lists))]
