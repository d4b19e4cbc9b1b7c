"""Fronts of random cases: every plan holds, and no true Pareto point lies beyond the gap."""

from unittest import mock

import numpy as np
import pytest

from matrad_invrob import InputError, InvRobWarning, Protocol, compute_front
from matrad_invrob.pareto.search import solves as search
from matrad_invrob.pareto.search.level_schedule import LevelSchedule
from tests.support.oracle import BOUNDS, OBJECTIVES, Oracle, numbered, random_case, settings

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

SHIFTS = (-0.4, 0.4)
UNCERTAINTIES = [
    {"relative": 0.05},
    {"relative": 0.02, "relative_by_structure": {"Target": 0.1}},
    {"scenarios": "each"},
    {"scenarios": "each", "relative": 0.02},
    {"scenarios": "hull"},
]


def assert_certified(case, data, tolerance=0.04, levels=7, directions=6, **options):
    front = compute_front(case, Protocol(**data), tolerance=tolerance, **options)
    oracle = Oracle(case, data)
    oracle.assert_valid(front)
    assert front.gap <= tolerance
    assert front.r.max() == pytest.approx(oracle.top(), abs=2e-3)
    assert oracle.true_gap(front, levels, directions) <= front.gap + 1e-6
    return front


@pytest.mark.parametrize(("seed", "count"), numbered([1, 2, 3, 4, 5]))
def test_relative_fronts_of_one_to_five_objectives(seed, count):
    case = random_case(seed, coarse=seed % 2 == 1)
    assert_certified(case, settings(count), 0.04 if count < 4 else 0.12, levels=5, directions=15)


@pytest.mark.parametrize(("seed", "uncertainty"), numbered(UNCERTAINTIES))
def test_every_kind_of_uncertainty_against_a_fine_sweep_over_r(seed, uncertainty):
    data = settings(2 + seed % 2, uncertainty=uncertainty)
    tolerance = 0.1 if seed == 3 else 0.04  # three objectives under scenarios take many plans
    assert_certified(random_case(seed, shifts=SHIFTS), data, tolerance, levels=23, directions=2)


@pytest.mark.parametrize(("seed", "uncertainty"), numbered([{"relative": 0.3}, *UNCERTAINTIES[2:]]))
def test_a_largest_level_below_one_is_found_and_certified(seed, uncertainty):
    case, data = random_case(seed, shifts=(-1.8, 1.8)), settings(uncertainty=uncertainty)
    assert 0 < assert_certified(case, data, 0.1, levels=11, directions=2).r.max() < 1


@pytest.mark.parametrize(("count", "tolerance"), [(1, 0.04), (2, 0.02), (3, 0.1)])
def test_ladders_prove_a_staircase_with_fewer_solves(count, tolerance):
    case, data = random_case(0, shifts=SHIFTS), settings(count, uncertainty=UNCERTAINTIES[2])

    def solves():
        with mock.patch.object(search, "_solve", wraps=search._solve) as solve:
            assert_certified(case, data, tolerance, levels=9, directions=2)
        return solve.call_count

    with mock.patch.object(LevelSchedule, "wishes", return_value=None):
        by_halving = solves()
    assert solves() < 0.9 * by_halving


def test_explicit_matrices_uncertain_bounds_and_a_nominal_bound():
    dose = random_case(0).dose
    case = random_case(
        0, matrices={"low": dose * 0.93, "dij.high": dose.sqrt().multiply(0.1) + dose}
    )
    bounds = [{**BOUNDS[0], "delta": 1.5}, {**BOUNDS[1], "nominal": True}]
    bounds.append({"structure": "Back", "max_mean": 20, "delta": 1})
    data = settings(constraints=bounds, uncertainty={"lower": "low", "upper": "dij.high"})
    assert_certified(case, data)


def test_uncertain_bounds_beside_relative_errors():
    bounds = [{**bound, "delta": 2.0} for bound in BOUNDS]
    assert_certified(random_case(1), settings(3, bounds, beamlets={"max_weight": 1.5}), levels=12)


def test_a_small_tolerance():
    assert_certified(random_case(2), settings(), 0.005, directions=12)


@pytest.mark.parametrize("solver", ["highs", "clarabel"])
def test_other_solvers(solver):
    assert_certified(random_case(3), settings(3), 0.1, levels=3, solver=solver)


@pytest.mark.parametrize("uncertainty", [UNCERTAINTIES[0], UNCERTAINTIES[2]])
def test_levels_steps_through_r(uncertainty):
    case, data = random_case(4, shifts=SHIFTS), settings(uncertainty=uncertainty)
    front = assert_certified(case, data, method="levels")
    np.testing.assert_allclose(np.unique(front.r), np.linspace(0, 1, 26))


def test_the_oracle_sees_a_front_that_lacks_plans():
    case, data = random_case(2), settings()
    front = compute_front(case, Protocol(**data), tolerance=0.01)
    del front._archive.points[3:]
    assert Oracle(case, data).true_gap(front, 3, 10) > 2 * front.gap


def test_anchors_are_efficient_and_steep_ends_do_not_inflate_the_ranges():
    # The hottest voxel of one organ leaves the other objectives free: weak optima abound.
    case, data = random_case(5), settings([OBJECTIVES[2], OBJECTIVES[1], OBJECTIVES[0]])
    front, oracle = compute_front(case, Protocol(**data), tolerance=0.2), Oracle(case, data)
    weights = 0.001 + 0.999 * np.eye(3)
    anchors = np.array([oracle.weighted(r)(each) for r in (0.0, 1.0) for each in weights])
    ranges = np.ptp(anchors, axis=0)
    assert np.all(front._archive.ranges <= 1.01 * ranges)
    ours = (oracle.signs[:, None] * front.objectives)[:, front.r == 0]
    for number, best in enumerate(ours.argmin(axis=1)):
        assert np.all(ours[:, best] <= anchors[number] + 0.03 * ranges)


def test_without_uncertainty_every_plan_is_fully_robust():
    front = assert_certified(random_case(6), settings(uncertainty={}), levels=2)
    assert np.all(front.r == 1)


def test_a_time_limit_leaves_valid_plans_and_no_unproved_gap():
    case, data = random_case(7), settings(3)
    with pytest.warns(InvRobWarning, match="time limit"):
        front = compute_front(case, Protocol(**data), time_limit=1e-9)
    Oracle(case, data).assert_valid(front)
    assert (front.gap, front.stopped_by) == (np.inf, "time limit")


@pytest.mark.parametrize("uncertainty", [UNCERTAINTIES[0], UNCERTAINTIES[2]])
def test_the_gap_of_an_interrupted_run_is_honest_and_the_run_goes_on(uncertainty):
    case, data = random_case(8, shifts=SHIFTS), settings(3, uncertainty=uncertainty)

    def interrupt(plans, gap):
        if plans >= 9:
            raise KeyboardInterrupt

    early = compute_front(case, Protocol(**data), tolerance=0.01, progress=interrupt)
    assert Oracle(case, data).true_gap(early, 5, 10) <= early.gap < np.inf
    later = assert_certified(case, data, 0.6 * early.gap, levels=3, resume=early)
    np.testing.assert_array_equal(later.w[:, : len(early)], early.w)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exakt"}, 'Did you mean "exact"'),
        ({"tolerance": 0}, "tolerance must be"),
        ({"tolerance": np.nan}, "tolerance must be"),
        ({"time_limit": -1}, "time limit must be"),
        ({"linear_cut": True}, "belongs to method"),
        ({"memory_limit": 1e-6}, r"needs about .* GB.* Use "),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        compute_front(random_case(0), Protocol(**settings()), **options)
