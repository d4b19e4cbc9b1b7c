"""Minimising matRad's objective: in one solve if it is convex, and else by a run of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InfeasibleError
from matrad_invrob.pareto.navigation.mixing import last_true
from matrad_invrob.planning.penalty import Penalty
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.solvers.working_set.solver import Accuracy, Interrupted, Solver
from matrad_invrob.study.plans.choice import choose

_FLOOR = 1e-8  # of the sum if each goal were missed by its whole dose: an optimum may be 0
_TRIM_BISECTIONS = 16
_MOST_CHOICES = 30
_FIRST_TRIES = 4  # choices that are tried for a first plan, where a bound is not convex
_ROUGH = 0.01  # of the sum: how exactly the first choice is solved
_WORTH_A_CHOICE = 2  # times the accuracy: a smaller gain may be the solver's noise
_WORTH_NEW_VOXELS = 0.01  # of the sum: the gains of a new choice of voxels dwindle slowly


@dataclass(frozen=True, eq=False)
class Least:
    """A valid plan, its sum, and a proved lower bound on all sums; None for a local optimum."""

    x: Vector
    value: float
    lower_bound: float | None
    is_interrupted: bool = False


def value_of(problem: Problem, x: Vector, level: float, all_count: bool) -> float:
    """matRad's objective at a plan."""
    products = Products(x)
    return Penalty(problem, LinearisationPoint(products, level), all_count).function.value(
        products, level
    )


def least_sum(
    problem: Problem,
    level: float,
    all_count: bool,
    tolerance: float,
    solver: Solver,
    hints: Sequence[Hint] = (),
    as_marked: bool = False,
) -> Least | None:
    """The plan that minimises the sum at a level; None if it is proved that none is feasible.

    Goals that are not convex give way to convex ones that are never lower, and equal at the last
    plan, so each solve gains. With ``as_marked`` the bounds are read as they are marked, and the
    voxels of dose-volume bounds are chosen here. Ctrl-C then leaves the best valid plan.
    """
    found: list[Least] = []
    try:
        for least in _descent(problem, level, all_count, tolerance, solver, hints, as_marked):
            found.append(least)
    except KeyboardInterrupt as stop:
        if isinstance(stop, Interrupted) and stop.x is not None:
            marked = problem.choosing(LinearisationPoint(Products(stop.x), level))
            if marked.program.admits(stop.x, level):
                found.append(Least(stop.x, value_of(problem, stop.x, level, all_count), None))
        if not (found and as_marked):
            raise
        return replace(min(found, key=lambda least: least.value), is_interrupted=True)
    return found[-1] if found else None


def _descent(
    problem: Problem,
    level: float,
    all_count: bool,
    tolerance: float,
    solver: Solver,
    hints: Sequence[Hint],
    as_marked: bool,
) -> Iterator[Least]:
    """Ever better plans; none if it is proved that there is none."""
    x, best, tries = hints[0][0] if hints else problem.program.typical, np.inf, 0

    def sums(products: Products) -> list[Function]:
        return [_summed(problem, Penalty(problem, LinearisationPoint(products, level), all_count))]

    if is_chosen := as_marked and bool(problem.ranked):
        chooser = choose(
            problem.choosing(LinearisationPoint(Products(x), level)),
            solver,
            level,
            level,
            hints,
            sums,
        )
        hints = [(x := chooser.best.x, level)]
        yield Least(x, value_of(problem, x, level, all_count), None)
        if chooser.stop:
            raise chooser.stop
    accuracy = max(_ROUGH, tolerance)
    for _ in range(_MOST_CHOICES):
        choice, bounded = LinearisationPoint(products := Products(x), level), problem
        if as_marked:
            bounded = problem.choosing(choice).keeping_as(products, level)
        penalty = Penalty(problem, choice, all_count)
        program = bounded.program.minimising(_summed(problem, penalty))
        is_convex = penalty.is_convex and bounded.has_convex_bounds
        accuracy = tolerance if is_convex else accuracy
        floor = _FLOOR * program.objectives[0][0].magnitude(Products(program.typical))
        solution = solver.solve(program, np.ones(1), level, Accuracy(floor, accuracy), hints)
        if solution is None and (is_chosen or bounded.has_convex_bounds):
            return
        if solution is None:
            if best < np.inf or (tries := tries + 1) > _FIRST_TRIES:
                break
            x = solver.loosen(program, level, hints).x
            continue
        x, hints = solution.x, [(solution.x, level)]
        if is_convex:
            x = _trimmed(bounded, program, x, level)
            value = float(program.values(Products(x), level)[0])
            yield Least(x, value, min(solution.cut.own[1], value))
            if not is_chosen or best - value <= _WORTH_NEW_VOXELS * abs(value) + floor:
                return
            best = value
            continue
        value = value_of(problem, x, level, all_count)
        gain, best = best - value, min(best, value)
        if gain > 0:
            yield Least(x, value, None)
        if gain <= _WORTH_A_CHOICE * (floor + accuracy * abs(value)):
            if accuracy == tolerance:
                break
            accuracy = tolerance
    if best == np.inf:
        labels = ", ".join(bound.label for bound in bounded.unproved_bounds)
        raise InfeasibleError(
            f"no plan was found that keeps all bounds. One may exist, since these are not convex: "
            f"{labels}. Loosen them, or the bounds that they compete with."
        )


def _trimmed(problem: Problem, program: Program, x: Vector, level: float) -> Vector:
    """The plan with its weights scaled down for as long as that costs nothing.

    Where no goal holds the dose down, every large enough plan is optimal, and the solver gives one
    from far inside that set.
    """
    if not problem.is_penalised or (reached := program.values(Products(x), level)[0]) > 0:
        return x

    def less(share: float) -> Vector:
        return x + share * (program.lower - x)

    def is_free(share: float) -> bool:
        is_as_good = program.values(Products(less(share)), level)[0] <= reached
        return bool(is_as_good) and program.violation(Products(less(share)), level) <= 0

    return less(last_true(is_free, 0.0, 1.0, _TRIM_BISECTIONS))


def _summed(problem: Problem, penalty: Penalty) -> Function:
    is_void = all(goal.is_void for axis in problem.axes for goal in axis.goals)
    return problem.fluence if is_void else penalty.function
