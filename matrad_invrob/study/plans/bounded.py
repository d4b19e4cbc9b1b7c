"""A plan under bounds that its front does not have."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InfeasibleError
from matrad_invrob.monitor import quietly
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import NoFeasibleLevelError, bracket
from matrad_invrob.planning.advice.caveats import note_unlikely
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.voxel_search import VoxelSearch
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.terms import Term
from matrad_invrob.protocol.goals import Constraint
from matrad_invrob.solvers.working_set.results import Accuracy, Solution
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.plans.plan import Plan, checked_plan

_OFFER_ACCURACY = Accuracy(5e-3, 5e-3)  # of by how many Gy a bound is missed
_LEVEL_TOLERANCE = 0.04  # as a front's, for the largest level


def with_constraints(problem: Problem, constraints: Sequence[Constraint]) -> Problem:
    """The problem with more constraints, whose bounds come last."""
    protocol = problem.protocol._changed(constraints=[*problem.protocol.constraints, *constraints])
    with quietly():
        wider = Problem.of(problem.case, protocol, problem.model).settled(problem.settlement)
    note_unlikely(problem, wider.criteria[len(problem.criteria) :])
    return replace(wider, is_matrads=problem.is_matrads, notes=problem.notes)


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
    least, preference = picked.r if level is None else level, picked._preference
    products = Products(picked.w)
    if problem.program.admits(picked.w, least):
        own = np.minimum(limits, problem.program.values(products, picked.r))
        return checked_plan(problem, preference, picked.w, least, own, picked.r_relaxed)
    convex = ConvexProblem(problem, LinearisationPoint(products, least))
    if not problem.has_convex_bounds:
        objectives = preference.objectives(problem, least, products)
        search = VoxelSearch(problem, objectives, solver, least, level or 0.0)
        start = search.find([(picked.w, picked.r)])
        if search.stop:
            raise search.stop
        convex, least = start.form, start.level or 0.0
    program = replace(convex.program.bounded(limits), objectives=convex.priced_program.objectives)

    def nearest(at: float) -> Solution | None:
        point = LinearisationPoint(products, at)
        own, weights, accuracy = preference.nearest(problem, program, point)
        return solver.solve(own, weights, at, accuracy, [(picked.w, at)])

    if (solution := nearest(least)) is None:
        top = _top(program, picked, least, solver)
        if level is None and top is not None:
            solution = nearest(least := least * top)
        if solution is None:
            least = 0.0 if level is None else least
            free = ConvexProblem.at(picked._problem, Products(picked.w), picked.r)
            offers = offers_for(free, convex, picked.w, least, limits, solver)
            raise InfeasibleError(_what_can_be(convex.scope, top, offers))
    values = problem.program.values(Products(solution.x), least)
    return checked_plan(problem, preference, solution.x, least, values)


def _top(program: Program, picked: Plan, infeasible: float, solver: Solver) -> float | None:
    """The largest feasible level, below one that is not."""
    archive = Archive(program.steepest_ratio, top=0.0, ceiling=infeasible)
    search = Search(program, archive, _LEVEL_TOLERANCE, solver, hints=[(picked.w, infeasible)])
    try:
        return bracket(search)[0] if infeasible > 0 else None
    except NoFeasibleLevelError:
        return None


def _what_can_be(scope: str, top: float | None, offers: list[str]) -> str:
    if top is not None:
        offers = [f"with these bounds, r can be at most {math.floor(top * 1e3) / 1e3:g}", *offers]
    head = f"a plan that meets that wish was not found. What can be had, {scope}:"
    head = head if scope else "no plan meets that wish. What can be had:"
    return "\n  ".join([head, *offers])


def offers_for(
    free: ConvexProblem,
    bounded: ConvexProblem,
    w: Vector,
    level: float,
    limits: Vector,
    solver: Solver,
) -> list[str]:
    """In words, how far each added bound's figure can go, where they cannot all be met."""
    first, offers = len(free.problem.bounds), []
    terms = bounded.separate_program.constraints[first:]
    plain = replace(free.program, upper=np.maximum(free.program.upper, bounded.program.upper))
    for bound, term in zip(bounded.problem.bounds[first:], terms, strict=True):
        kept, unit = plain.bounded(limits), f" {bound.unit}".rstrip()
        others = (*kept.constraints, *(other for other in terms if other is not term))
        tries = [(replace(kept, constraints=others), ""), (plain, " without the other bounds")]
        for program, words in tries:
            # Room under the bound is of no interest, and may have no end.
            missing = program.minimising(term, Term.constant(0.0, plain.size))
            best = solver.solve(missing, np.ones(1), level, _OFFER_ACCURACY, [(w, level)])
            if best is None:
                continue
            if (miss := float(best.values[0])) <= _OFFER_ACCURACY.absolute and words:
                offers.append(f"at r = {level:.3g}, {bound.label} can be met{words}")
            elif bound.dose_volume:
                loosened = f"if its dose is loosened by {math.ceil(miss * 100) / 100:g}{unit}"
                offers.append(f"at r = {level:.3g}, {bound.label} can be met {loosened}{words}")
            else:
                sign, way = (1, "down") if bound.upper else (-1, "up")
                dose = sign * math.ceil((sign * bound.dose + miss) * 100) / 100 + 0.0
                figure = f"{bound.structure} {bound.measure}"
                offers.append(f"at r = {level:.3g}, {figure} can go {way} to {dose:g}{unit}{words}")
            break
    return offers
