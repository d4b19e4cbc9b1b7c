"""Where a search starts its solves."""

import numpy as np

from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.pareto.search.solves import Request, Search
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver
from tests.support.oracle import protocol, random_case


def test_a_repeated_solve_goes_on_from_its_best_answer():
    """Tangents are taken at the first hint, so from an older one it would only repeat itself."""
    program, firsts = Problem.of(random_case(0), protocol()).program, []

    class Watched(Solver):
        def solve(self, program, weights, level, accuracy, hints, *others):
            firsts.append(hints[0][0])
            return super().solve(program, weights, level, accuracy, hints, *others)

    weights = np.ones(len(program.objectives))
    best = Solver().solve(program, weights, 0.0, Accuracy(1e-6)).x
    known = [Point.of(program, Products(x), 0.0, weights) for x in (0.99 * best, best, 0.98 * best)]
    assert np.argmin([weights @ point.values for point in known]) == 1
    search = Search(program, Archive(program.steepest_ratio, known), 0.1, Watched())
    search.run([Request(weights, 0.0, Accuracy(1e-3))])
    assert np.array_equal(firsts[0], best)
