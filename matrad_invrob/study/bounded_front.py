"""A front under more bounds, refined from one without them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from matrad_invrob.errors import InfeasibleError
from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.pareto.search.methods import Options, trace_front
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import NoFeasibleLevelError
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.goals import Constraint
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.compute import traced_front
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.fronts.penalty_optima import seed
from matrad_invrob.study.plans.bounded import offers_for, with_constraints


def bounded_front(front: Front, constraints: Sequence[Constraint], solver: Solver) -> Front:
    """The front of the same tolerance under more constraints, by method "exact"."""
    problem = with_constraints(front._problem, constraints)
    options = Options("exact", front.tolerance, solver.backend, top_only=not problem.axes)
    start = front._archive.points[front._archive.default or 0]
    # New stand-ins for the bounds, or new prices, are another program, for which no cut holds.
    if not (problem.has_convex_bounds and _is_priced_alike(problem, front._problem, start)):
        return traced_front(problem, options, hints=[(start.x, start.level)])
    convex = replace(front._convex, problem=problem)

    def prepare(search: Search) -> None:
        search.hints = [(start.x, start.level)]
        seed(convex, search)

    try:
        archive = _what_holds(front._archive, convex.priced_program)
        archive = trace_front(convex.priced_program, options, archive, None, prepare)
    except NoFeasibleLevelError:
        free = np.full(len(start.values), np.inf)
        offers = "; ".join(offers_for(front._convex, convex, start.x, 0.0, free, solver))
        raise InfeasibleError(f"no plan keeps that. What can be had: {offers}.") from None
    return Front(convex, archive, options, [*front._steps, options.step])


def _is_priced_alike(problem: Problem, other: Problem, point: Point) -> bool:
    """A bound can change the typical weights and the prescription, which prices go by."""
    products = Products(point.x)
    ours, theirs = (
        [options[0].value(products, point.level) for options in own.priced_objectives]
        for own in (problem, other)
    )
    return np.allclose(ours, theirs, rtol=1e-12, atol=0)


def _what_holds(old: Archive, program: Program) -> Archive:
    """The points that are still valid; and all cuts, since the feasible set has only shrunk."""
    archive = Archive(program.steepest_ratio, cuts=list(old.cuts), ceiling=old.ceiling)
    places: dict[int | None, int] = {}
    for number, point in enumerate(old.points):
        if program.admits(point.x, point.level):
            places[number] = len(archive.points)
            beyond = Point.of(program, Products(point.x), point.level, point.weights).beyond
            archive.points.append(replace(point, beyond=beyond))
    if archive.points:
        archive.top = min(max(point.level for point in archive.points), archive.ceiling)
    # An optimum that keeps the new bounds is still the optimum.
    archive.optima = [places[number] for number in takewhile(places.__contains__, old.optima)]
    archive.default = places.get(old.default)
    return archive
