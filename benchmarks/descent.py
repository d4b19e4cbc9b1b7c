"""One of the contestants of optimum.py: a quasi-Newton method on matRad's objective.

python benchmarks/descent.py NAME WORKSPACE PROTOCOL PLAN TARGET SECONDS

It ends at a value of TARGET, after SECONDS, or by its own criteria. PLAN holds weights and their
value, which the objective here must reproduce.
"""

import importlib.util
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np
import scipy.io
import scipy.optimize
from measuring import report

from matrad_invrob import Grid, load_case, load_protocol
from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.goals.goal import Goal, prescribed_dose
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.planning.problem import Problem

Evaluation: TypeAlias = tuple[float, Vector]  # a value and its gradient

# From matRad_OptimizerIPOPT.m and MatRad_Config.m of matRad 3.2.2.
IPOPT_OPTIONS = {
    "tol": 1e-10,
    "dual_inf_tol": 1e-4,
    "constr_viol_tol": 1e-4,
    "compl_inf_tol": 1e-4,
    "acceptable_iter": 5,
    "acceptable_tol": 1e10,
    "acceptable_constr_viol_tol": 1e-2,
    "acceptable_dual_inf_tol": 1e10,
    "acceptable_compl_inf_tol": 1e10,
    "acceptable_obj_change_tol": 1e-4,
    "max_iter": 500,
    "max_cpu_time": 7200.0,
    "mu_strategy": "adaptive",
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 50,
    "limited_memory_initialization": "scalar2",
}


def goal_function(goal: Goal, count: int, fractions: float) -> Callable[[Vector], Evaluation]:
    """matRad's formula for a goal on ``count`` voxels, from their doses per fraction."""
    measure = goal.measure
    reference, word = measure.reference / fractions, measure.word

    def squares(dose: Vector) -> Evaluation:
        miss = dose - reference
        if word != "rms_deviation":
            (np.maximum if measure.sign > 0 else np.minimum)(miss, 0, out=miss)
        if word.startswith("dvh"):
            place = count - max(1, math.ceil(measure.volume / 100 * count))
            miss[measure.sign * (dose - np.partition(dose, place)[place]) > 0] = 0
        return float(np.einsum("i,i", miss, miss)) / count, miss * (2 / count)

    def distance(dose: Vector) -> Evaluation:
        exponent = getattr(measure, "exponent", 1.0)
        powers = np.maximum(dose, 1e-12) ** (exponent - 1)
        eud = np.mean(powers * dose) ** (1 / exponent)
        miss, slope = eud - reference, powers * (eud ** (1 - exponent) / count)
        return (
            (miss**2, 2 * miss * slope)
            if measure.is_squared
            else (abs(miss), np.sign(miss) * slope)
        )

    return distance if word.endswith("distance") else squares


class Objective:
    """One product with the dose matrix and one with its transpose, on the voxels that matter."""

    def __init__(self, problem: Problem) -> None:
        case, grid = problem.case, problem.model.grid
        own, self.parts = [], []
        for goal in problem.goals:
            voxels = problem.regions.of(goal)
            self.parts.append((goal.penalty, goal_function(goal, len(voxels), case.fractions)))
            is_overdose = goal.measure.word == "rms_overdose"
            own.append(voxels[problem.model.lit[voxels] > 0] if is_overdose else voxels)
        used = np.unique(np.concatenate(own))
        self.matrix = case.dose * (problem.model.dose.scale / case.fractions)
        self.resampler = None
        if problem.protocol.grid == "ct":
            box, renumber = box_around(used, grid)
            self.resampler, self.voxels = Resampler(case.dose_grid, box), list(map(renumber, own))
        else:
            self.matrix, self.voxels = self.matrix[used], [np.searchsorted(used, v) for v in own]

    def dose(self, w: Vector) -> Vector:
        return self.resampler.apply(self.matrix @ w) if self.resampler else self.matrix @ w

    def __call__(self, w: Vector) -> Evaluation:
        dose = self.dose(w)
        total, slopes = 0.0, np.zeros(len(dose))
        for (penalty, function), voxels in zip(self.parts, self.voxels, strict=True):
            value, slope = function(dose.take(voxels))
            total += penalty * value
            slopes[voxels] += penalty * slope
        return total, (self.resampler.transpose(slopes) if self.resampler else slopes) @ self.matrix


def box_around(voxels: Indices, grid: Grid) -> tuple[Grid, Callable[[Indices], Indices]]:
    """The least part of a grid that holds the voxels, and what gives their numbers in it."""
    place = partial(np.unravel_index, shape=grid.shape, order="F")
    y, x, z = spans = [slice(at.min(), at.max() + 1) for at in place(voxels)]
    box = Grid(grid.x[x], grid.y[y], grid.z[z])

    def renumber(some: Indices) -> Indices:
        moved = [at - span.start for at, span in zip(place(some), spans, strict=True)]
        return np.ravel_multi_index(moved, box.shape, order="F")

    return box, renumber


def uniform_start(problem: Problem) -> Vector:
    """matRad's: equal weights that give the targets, on average, their highest prescribed dose."""
    targets = {s.name for s in problem.case.structures if s.kind == "TARGET"}
    goals = [goal for goal in problem.goals if goal.structure in targets] or problem.goals
    voxels = np.concatenate(list({g.structure: problem.regions.of(g) for g in goals}.values()))
    ones = np.ones(problem.case.dose.shape[1])
    return ones * (prescribed_dose(goals) or 1.0) / problem.model.nominal.apply(ones)[voxels].mean()


class Race:
    """An objective that keeps the score, and says when the race is over."""

    def __init__(self, objective: Objective, target: float, seconds: float) -> None:
        self.objective, self.target, self.seconds = objective, target, seconds
        self.best, self.count, self.start = math.inf, 0, time.perf_counter()
        self.last: tuple[Vector, Evaluation] | None = None

    def __call__(self, w: Vector) -> Evaluation:
        if self.last is None or not np.array_equal(w, self.last[0]):
            self.last = w.copy(), self.objective(w)
            self.best, self.count = min(self.best, self.last[1][0]), self.count + 1
        return self.last[1]

    def is_over(self) -> bool:
        return self.best <= self.target or time.perf_counter() - self.start > self.seconds


def lbfgsb(race: Race, start: Vector, lower: Vector, upper: Vector, history: int) -> None:
    def watch(intermediate_result: object) -> None:
        if race.is_over():
            raise StopIteration

    # Its own criteria would end it before the target.
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6, "maxcor": history}
    bounds = scipy.optimize.Bounds(lower, upper)
    scipy.optimize.minimize(
        race, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options
    )


def ipopt(race: Race, start: Vector, lower: Vector, upper: Vector) -> None:
    import cyipopt

    functions = SimpleNamespace(
        objective=lambda w: race(w)[0],
        gradient=lambda w: race(w)[1],
        intermediate=lambda *_: not race.is_over(),
    )
    solver = cyipopt.Problem(len(start), 0, functions, lower, upper)
    for name, value in (IPOPT_OPTIONS | {"print_level": 0, "sb": "yes"}).items():
        solver.add_option(name, value)
    solver.solve(start)


METHODS = {
    "lbfgsb": partial(lbfgsb, history=10),
    "lbfgsb-50": partial(lbfgsb, history=50),
    "ipopt": ipopt,
}


def main(name: str, workspace: str, protocol: str, plan: str, target: str, seconds: str) -> None:
    if name == "ipopt" and importlib.util.find_spec("cyipopt") is None:
        report(remark="skipped: cyipopt, which conda-forge has, is not installed")
        return
    problem = Problem.of(load_case(workspace), load_protocol(protocol))
    objective, stored = Objective(problem), scipy.io.loadmat(plan)
    here, there = objective(stored["w"].ravel())[0], stored["value"].item()
    if not math.isclose(here, there, rel_tol=1e-6):
        sys.exit(f"The objectives differ: {here} here, and {there} in the plan file.")
    case, start = problem.case, uniform_start(problem)
    lower = 0 * start if case.min_weight is None else case.min_weight
    upper = start + np.inf if case.max_weight is None else case.max_weight
    race = Race(objective, float(target), float(seconds))
    METHODS[name](race, start, lower, upper)
    report(seconds=time.perf_counter() - race.start, value=race.best, evaluations=race.count)


if __name__ == "__main__":
    main(*sys.argv[1:])
