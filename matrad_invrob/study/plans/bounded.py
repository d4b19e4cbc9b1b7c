"""A plan under bounds that its front does not have."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InfeasibleError
from matrad_invrob.monitor import quietly
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import NoFeasibleLevelError, bracket
from matrad_invrob.planning.penalty import Penalty
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.voxel_selection import CHOSEN
from matrad_invrob.program.composites import worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.terms import Term
from matrad_invrob.protocol.goals import Constraint
from matrad_invrob.solvers.working_set.solver import Accuracy, Solver
from matrad_invrob.study import OPTIMUM_TOLERANCE
from matrad_invrob.study.plans.choice import choose
from matrad_invrob.study.plans.plan import Plan, checked_plan

_TIE_BREAK = 0.01  # the weight of each objective beside the largest loss, so that none is wasted
_LOSS_ACCURACY = Accuracy(2e-4)  # of the objectives' ranges; fine enough for the tie-break to act
_REACH_ACCURACY = Accuracy(5e-3, 5e-3)  # of by how many Gy a bound is missed
_LEVEL_TOLERANCE = 0.04  # as a front's, for the largest level


def with_constraints(problem: Problem, constraints: Sequence[Constraint]) -> Problem:
    """The problem with more constraints, whose bounds come last."""
    protocol = problem.protocol._changed(constraints=[*problem.protocol.constraints, *constraints])
    with quietly():
        bounded = Problem(problem.case, protocol)
    bounded.model = problem.model  # it is the same, and may hold matrices of its own
    return bounded


def bounded_plan(
    picked: Plan,
    constraints: Sequence[Constraint],
    level: float | None,
    limits: Vector,
    solver: Solver,
) -> Plan:
    """The plan that loses least against a picked one, under more constraints and the limits.

    Without a ``level`` it has the picked plan's r, or else the same share of the r that is left.
    """
    problem = with_constraints(picked._problem, constraints)
    least, scales = picked.r if level is None else level, picked._scales
    if problem.program.admits(picked.w, least):
        own = np.minimum(limits, problem.program.values(Products(picked.w), picked.r))
        return checked_plan(problem, picked.w, least, scales, own, picked.r_relaxed)
    if problem.ranked:
        start = choose(
            problem, solver, least, level or 0.0, [(picked.w, picked.r)], _losses(problem, picked)
        )
        if start.stop:
            raise start.stop
        problem, least = start.best.problem, start.best.merit
    w = _nearest(problem, picked, least, limits, solver)
    if w is None:
        top = _top(problem.program.bounded(limits), picked, least, solver)
        if level is None and top is not None:
            least *= top
            w = _nearest(problem, picked, least, limits, solver)
        if w is None:
            least = 0.0 if level is None else least
            raise InfeasibleError(_what_can_be(problem, picked, least, top, limits, solver))
    return checked_plan(problem, w, least, scales, problem.program.values(Products(w), least))


def _losses(problem: Problem, picked: Plan) -> Callable[[Products], list[Function]] | None:
    """For choosing voxels: one more than the largest scaled loss, unless a sum is minimised."""
    if problem.is_penalised:
        return None
    values = problem.program.values(Products(picked.w), picked.r) - picked._scales
    return lambda _: [worst_of(problem.program.towards(values, picked._scales).objectives[0])]


def _nearest(
    problem: Problem, picked: Plan, level: float, limits: Vector, solver: Solver
) -> Vector | None:
    """The least penalised sum, if there is one; otherwise the least largest scaled loss."""
    program, products = problem.program.bounded(limits), Products(picked.w)
    if problem.is_penalised:
        total = Penalty(problem, LinearisationPoint(products, level), True).function
        program, weights = program.minimising(total), np.ones(1)
        floor = OPTIMUM_TOLERANCE**2 * total.magnitude(products) / 100
        accuracy = Accuracy(floor, OPTIMUM_TOLERANCE)
    else:
        losses = program.towards(program.values(products, level), picked._scales)
        program = replace(losses, objectives=losses.objectives + program.objectives)
        weights, accuracy = np.r_[1.0, _TIE_BREAK / picked._scales], _LOSS_ACCURACY
    solution = solver.solve(program, weights, level, accuracy, [(picked.w, level)])
    return None if solution is None else solution.x


def _top(program: Program, picked: Plan, infeasible: float, solver: Solver) -> float | None:
    """The largest feasible level, below one that is not."""
    archive = Archive(program.steepest_ratio, top=0.0, ceiling=infeasible)
    search = Search(program, archive, _LEVEL_TOLERANCE, solver, hints=[(picked.w, infeasible)])
    try:
        return bracket(search)[0] if infeasible > 0 else None
    except NoFeasibleLevelError:
        return None


def _what_can_be(
    problem: Problem, picked: Plan, level: float, top: float | None, limits: Vector, solver: Solver
) -> str:
    offers = []
    if top is not None:
        offers.append(f"with these bounds, r can be at most {math.floor(top * 1e3) / 1e3:g}")
    free = picked._problem.keeping_as(Products(picked.w), picked.r)
    offers += offers_for(free, problem, picked.w, level, limits, solver)
    head = f"a plan that meets that wish was not found. What can be had, {CHOSEN}:"
    head = head if problem.kept else "no plan meets that wish. What can be had:"
    return "\n".join([head, *(f"  {offer}" for offer in offers)])


def offers_for(
    free: Problem, bounded: Problem, w: Vector, level: float, limits: Vector, solver: Solver
) -> list[str]:
    """In words, how far each added bound's figure can go, where they cannot all be met."""
    first, offers = len(free.bounds), []
    terms = bounded.separate_program.constraints[first:]
    plain = replace(free.program, upper=np.maximum(free.program.upper, bounded.program.upper))
    for bound, term in zip(bounded.bounds[first:], terms, strict=True):
        kept = plain.bounded(limits)
        others = (*kept.constraints, *(other for other in terms if other is not term))
        tries = [(replace(kept, constraints=others), ""), (plain, " without the other bounds")]
        for program, words in tries:
            # Room under the bound is of no interest, and may have no end.
            missing = program.minimising(term, Term.constant(0.0, plain.size))
            best = solver.solve(missing, np.ones(1), level, _REACH_ACCURACY, [(w, level)])
            if best is None:
                continue
            if (miss := float(best.values[0])) <= _REACH_ACCURACY.absolute and words:
                offers.append(f"at r = {level:.3g}, {bound.label} can be met{words}")
            elif bound.dose_volume:
                loosened = f"if its dose is loosened by {math.ceil(miss * 100) / 100:g} Gy"
                offers.append(f"at r = {level:.3g}, {bound.label} can be met {loosened}{words}")
            else:
                sign, way = (1, "down") if bound.upper else (-1, "up")
                dose = sign * math.ceil((sign * bound.dose + miss) * 100) / 100 + 0.0
                figure = f"{bound.structure} {bound.measure}"
                offers.append(f"at r = {level:.3g}, {figure} can go {way} to {dose:g} Gy{words}")
            break
    return offers
