"""What stands in for a solve: points rescaled for r = 0, and cuts that come without a point."""

import numpy as np
import pytest

from matrad_invrob.pareto.archive import Archive
from matrad_invrob.pareto.search.anchors import anchors
from matrad_invrob.pareto.search.rescaled_plans import add_rescaled
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import find_top
from matrad_invrob.planning.problem import Problem
from matrad_invrob.solvers.external.highs import Highs
from matrad_invrob.solvers.working_set.results import Accuracy, EnoughError
from matrad_invrob.solvers.working_set.solver import Solver
from tests.solvers.test_solver import highs, program_of, random_lp
from tests.support.oracle import protocol, random_case


def test_a_twin_is_kept_only_if_it_holds_and_is_nearly_the_best():
    kept = []
    for seed, tolerance in enumerate([0.002, 0.01, 0.04, 0.1, 0.3, 0.6]):
        program = Problem.of(random_case(seed), protocol()).program
        archive = Archive(program.steepest_ratio)
        search = Search(program, archive, tolerance)
        for anchor in anchors(search, find_top(search)):
            kept.append(add_rescaled(search, anchor))
            if kept[-1]:
                twin, weights = archive.points[-1], anchor.weights
                best = Solver(Highs).solve(program, weights, 0.0, Accuracy(1e-6))
                assert twin.level == 0 and program.admits(twin.x, 0.0)
                assert weights @ (twin.values - best.values) < tolerance * weights @ archive.scales
                assert not add_rescaled(search, anchor)
    assert 0 < sum(kept) < len(kept)


@pytest.mark.parametrize("seed", range(4))
def test_a_solve_ends_at_a_bound_that_is_enough_and_only_if_that_is_true(seed):
    data, weights = random_lp(seed), np.array([1.0, 0.0])
    optimum = highs(weights, 0.5, *data).fun

    def solve(enough):
        return Solver().solve(program_of(*data), weights, 0.5, Accuracy(1e-6, enough=enough))

    with pytest.raises(EnoughError) as ended:
        solve(optimum - 1)
    assert optimum - 1 <= ended.value.cut.own[1] <= optimum + 1e-8
    assert solve(optimum + 0.01).values[0] == pytest.approx(optimum, abs=2e-5)
