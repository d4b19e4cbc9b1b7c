"""The oracle, with matRad's own kinds of goal written out as cone programs."""

import cvxpy as cp
import numpy as np

from tests.support.oracle import FRACTIONS, Oracle

SQUARED = (
    "rms_deviation",
    "rms_overdose",
    "rms_underdose",
    "eud_distance",
    "squared_mean_distance",
)
CURVED = (*SQUARED, "mean_distance", "eud")


def eud(dose, exponent):
    return cp.pnorm(dose, exponent) / dose.shape[0] ** (1 / exponent)


def figure(kind, keys, high, low, upper=True):
    """A goal, as it is minimised, from the doses that are too high and those that are too low."""
    reference, exponent = keys.get("threshold"), keys.get("exponent")

    def rms(misses):
        return cp.norm(cp.pos(misses)) / np.sqrt(high.shape[0])

    if kind == "eud":
        return eud(high, exponent) if upper else -eud(low, exponent)
    if kind == "eud_distance":  # convex for a reference of 0
        over = eud(high, exponent) - reference if exponent > 1 else reference - eud(low, exponent)
        return cp.pos(over)
    if kind.endswith("mean_distance"):
        return cp.pos(cp.maximum(cp.mean(high) - reference, reference - cp.mean(low)))
    sides = {"rms_overdose": [high - reference], "rms_underdose": [reference - low]}
    misses = sides.get(kind, [high - reference, reference - low])
    return rms(cp.maximum(*misses) if len(misses) > 1 else misses[0])


class CurvedOracle(Oracle):
    solver = "CLARABEL"

    def __init__(self, case, data):
        super().__init__(case, data)
        self.signs = np.array([-1.0 if "maximize" in o else 1.0 for o in data["objectives"]])

    def doses(self, w, r, structure):
        """For each error of level r, the structure's too high and too low doses."""
        highs, lows = (self.matrices(r, structure, sign) for sign in (1, -1))
        return [(high @ w, low @ w) for high, low in zip(highs, lows, strict=True)]

    def each(self, goal, w, r):
        """A goal under each error."""
        kind = goal.get("minimize") or goal["maximize"]
        doses = self.doses(w, r, goal["structure"])
        return [figure(kind, goal, *pair, "minimize" in goal) for pair in doses]

    def objective(self, goal, w, r):
        if "sum" in goal:
            total = sum(own.get("penalty", 1) for own in goal["sum"])
            if all(own.get("minimize") in SQUARED for own in goal["sum"]):
                parts = [
                    np.sqrt(own.get("penalty", 1) / total) * self.objective(own, w, r)
                    for own in goal["sum"]
                ]
                return cp.norm(cp.hstack(parts))
            return FRACTIONS / total * sum(self.penalty(own, w, r) for own in goal["sum"])
        if (goal.get("minimize") or goal["maximize"]) in CURVED:
            return cp.max(cp.hstack(self.each(goal, w, r)))
        return super().objective(goal, w, r)

    def penalty(self, goal, w, r, value=None):
        """What a goal, or that value of it, adds to matRad's objective."""
        value = (self.objective(goal, w, r) if value is None else value) / FRACTIONS
        return goal.get("penalty", 1) * (value**2 if goal.get("minimize") in SQUARED else value)

    def bounded(self, goal, key, w, r):
        if key[4:] not in CURVED:
            return super().bounded(goal, key, w, r)
        wish = {"minimize" if key[:3] == "max" else "maximize": key[4:]}
        return self.objective({"structure": goal["structure"], **wish, **goal[key]}, w, r)

    def least(self, objective, r):
        """The optimum of ``objective(w)`` under the bounds of level r."""
        w = cp.Variable(self.nominal.shape[1], bounds=[0, self.most])
        problem = cp.Problem(cp.Minimize(objective(w)), [self.misses(w, r) <= 0])
        return problem.solve(solver=self.solver)
