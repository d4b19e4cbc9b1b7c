"""Each kind of goal, as a bound and as an objective, against a plain CVXPY model."""

import numpy as np
import pytest

from matrad_invrob import Protocol, compute_front
from matrad_invrob.planning.problem import Problem
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.linalg.normal import NormalEquations
from matrad_invrob.solvers.working_set import blocks
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver
from tests.support.oracle import BOUNDS, OBJECTIVES, Oracle, numbered, random_case, settings

UNCERTAINTIES = [{"relative": 0.04}, {"scenarios": "each"}, {"scenarios": "hull", "relative": 0.01}]
AIMS = [
    {"structure": "Body", "minimize": "max"},
    {"structure": "Target", "maximize": "min"},
    {"structure": "Body", "minimize": "hottest", "volume": 17},
    {"structure": "Target", "maximize": "coldest", "volume": 30},
    {"structure": "Body", "minimize": "overdose", "threshold": 25},
    {"structure": "Target", "minimize": "underdose", "threshold": 55},
]
LEVEL = 0.6


@pytest.fixture(autouse=True)
def few_cells(monkeypatch):
    """So that structures as small as these are merged into cells, which must be split."""
    monkeypatch.setattr(blocks, "_FIRST_CELLS", 3)


def optimum(case, data, weights, solver="interior"):
    program = Problem.of(case, Protocol(**data)).program
    solution = Solver(backend_named(solver)).solve(program, weights, LEVEL, Accuracy(1e-5))
    oracle = Oracle(case, data)
    expected = weights @ oracle.weighted(LEVEL)(weights)
    assert oracle.miss(solution.x, LEVEL) <= 1e-6
    assert weights @ oracle.values(solution.x, LEVEL) == pytest.approx(expected, abs=2e-5)
    assert expected - 2e-5 <= solution.cut.own[1] <= expected + 1e-7
    return expected


@pytest.mark.parametrize(("seed", "aim", "uncertainty"), numbered(AIMS, UNCERTAINTIES))
def test_objectives(seed, aim, uncertainty):
    case = random_case(seed % 4, shifts=(-0.2, 0.2), coarse=seed % 2 == 1)
    optimum(case, settings([aim, OBJECTIVES[1]], BOUNDS, uncertainty), np.array([1.0, 0.2]))


def bound_on(aim, dose):
    kind = aim.get("minimize") or aim["maximize"]
    key = ("max" if "minimize" in aim else "min") + f"_{kind}" * (kind not in ("min", "max"))
    detail = {name: aim[name] for name in ("volume", "threshold") if name in aim}
    return {"structure": aim["structure"], key: {**detail, "dose": dose} if detail else dose}


MEANS = [{"structure": "Right", "minimize": "mean"}, {"structure": "Target", "maximize": "mean"}]


@pytest.mark.parametrize(("seed", "aim", "uncertainty"), numbered(AIMS + MEANS, UNCERTAINTIES))
def test_bounds_that_bind(seed, aim, uncertainty):
    case = random_case(seed % 4, shifts=(-0.2, 0.2), coarse=seed % 2 == 1)
    wants_dose = aim["structure"] == "Target"
    against = OBJECTIVES[1] if wants_dose else OBJECTIVES[0]
    free = Oracle(case, settings([aim, against], BOUNDS, uncertainty))
    ends = np.array([free.weighted(LEVEL)(each) for each in ([1, 1e-4], [1e-4, 1])])
    bound = bound_on(aim, free.signs[0] * float([0.3, 0.7] @ ends[:, 0]))
    data = settings([against], [*BOUNDS, bound], uncertainty)
    assert optimum(case, data, np.ones(1)) > ends[1, 1] + 1e-3


@pytest.mark.parametrize("solver", ["highs", "clarabel"])
def test_other_solvers_take_tails_too(solver):
    bounds = [*BOUNDS, bound_on(AIMS[4], 9.0)]
    optimum(random_case(0), settings([AIMS[3], AIMS[2]], bounds), np.array([1.0, 0.2]), solver)


def test_the_normal_matrix_has_no_row_for_a_voxel(monkeypatch):
    widths, factorise = [], NormalEquations.factorise

    def watched(self, *weights):
        done = factorise(self, *weights)
        widths.append(len(self.factor._matrix))
        return done

    monkeypatch.setattr(NormalEquations, "factorise", watched)
    optimum(random_case(0), settings([AIMS[2], AIMS[5]]), np.ones(2))
    assert 0 < max(widths) <= 12 + 3  # the beamlets, two objectives and one threshold


@pytest.mark.parametrize("uncertainty", UNCERTAINTIES[:2])
def test_a_front_of_tails_is_certified(uncertainty):
    bounds = [*BOUNDS, bound_on(AIMS[4], 9.0)]
    case, data = random_case(1, shifts=(-0.3, 0.3)), settings(AIMS[2:4], bounds, uncertainty)
    front, oracle = compute_front(case, Protocol(**data)), Oracle(case, data)
    oracle.assert_valid(front)
    assert oracle.true_gap(front, 6, 4) <= front.gap <= 0.04


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
def test_dose_volume_goals_hold_as_written_and_their_true_values_are_reported():
    written = [
        {"structure": "Target", "dose_volume": "D90 >= 45"},
        {"structure": "Right", "dose_volume": "V30 <= 40%"},
    ]
    case = random_case(0)
    front = compute_front(case, Protocol(**settings(2, [*written, BOUNDS[1]])))
    plan = front.pick(robustness=0.4)
    target, right = (10 * (case.dose @ plan.w)[case.structures[k].voxels] for k in (0, 2))
    low, high = 1 - 0.05 * plan.r, 1 + 0.05 * plan.r
    d90, v30 = np.percentile(low * target, 10), 100 * np.mean(high * right >= 30)
    assert d90 >= 45
    assert v30 <= 40
    reported = [goal.true_value for goal in plan.goals()]
    assert reported == [f"D90 = {d90:.1f} Gy", f"V30 = {v30:.1f} %", None]
