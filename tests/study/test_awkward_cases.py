"""Seeded awkward cases, from the front to the last step, on every back end, against the oracle.

For a longer hunt, set INVROB_AWKWARD_SEEDS to a number of seeds.
"""

import os
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from matrad_invrob import Protocol, Scenario, SolverError, compute_front, load_case
from matrad_invrob.patient.beams import Beam
from matrad_invrob.solvers.backends import BACKENDS
from matrad_invrob.solvers.external.conic import mosek_obstacle
from matrad_invrob.solvers.working_set.restriction import Restriction
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver
from tests.support.oracle import BOUNDS, OBJECTIVES, Oracle, random_case, settings
from tests.support.small_case import save_case

SEEDS = int(os.environ.get("INVROB_AWKWARD_SEEDS", 8))
SLACK = 1e-5  # Gy; the oracle's own accuracy


def reaches_zero(case, data, rng):
    wishes = [(name, "overdose", rng.uniform(40, 62)) for name in ("Left", "Right", "Back")]
    name, kind, threshold = [*wishes, ("Target", "underdose", rng.uniform(35, 45))][rng.integers(4)]
    data["objectives"][0] = {"structure": name, "minimize": kind, "threshold": round(threshold)}
    return case


def no_active_row(case, data, rng):
    data["constraints"] = [{"structure": "Body", "max": 1e4}]
    data["beamlets"] = {"max_weight": float(rng.uniform(0.5, 3))}
    return case


def tail_bound(case, data, rng):
    tail = {"volume": int(rng.integers(5, 60)), "dose": int(rng.integers(35, 55))}
    data["constraints"] = [*data["constraints"], {"structure": "Left", "max_hottest": tail}]
    return case


def duplicate_rows(case, data, rng):
    data["constraints"] = data["constraints"] * 2
    rows = np.arange(case.dose.shape[0]) % (case.dose.shape[0] // 2)
    return with_each_matrix(case, lambda dose: dose[rows])


def low_top(case, data, rng):
    data["uncertainty"]["relative"] = float(rng.uniform(0.2, 0.5))
    return case


def duplicate_and_idle_beamlets(case, data, rng):
    return with_each_matrix(
        case, lambda dose: sparse.hstack([dose, dose[:, :3], 0 * dose[:, :1]], format="csr")
    )


def one_objective_twice(case, data, rng):
    data["objectives"].append(data["objectives"][-1] | {"name": "again"})
    return case


def scenario_like_the_nominal(case, data, rng):
    data["uncertainty"]["scenarios"] = "each"
    return replace(case, scenarios=(*case.scenarios, Scenario("the same", case.dose)))


TWISTS = [
    reaches_zero,
    no_active_row,
    tail_bound,
    duplicate_rows,
    low_top,
    duplicate_and_idle_beamlets,
    one_objective_twice,
    scenario_like_the_nominal,
]


def with_each_matrix(case, change):
    scenarios = tuple(replace(s, dose=change(s.dose)) for s in case.scenarios)
    return replace(case, dose=change(case.dose), scenarios=scenarios)


def awkward(seed):
    """A feasible case and protocol with the seed's own twist, and perhaps others."""
    rng = np.random.default_rng(seed)
    while True:
        case = random_case(rng.integers(2**30), 16, shifts=[0.3])
        data = settings([OBJECTIVES[k] for k in rng.permutation(5)[:2]], BOUNDS)
        for number, twist in enumerate(TWISTS):
            if number == seed % len(TWISTS) or rng.random() < 0.25:
                case = twist(case, data, rng)
        if (oracle := Oracle(case, data)).loosening(0.0) < -0.01:
            case = with_beams(case, str(rng.choice(["photons", "protons"])))
            return case, Protocol(**data), oracle, rng


def room_for_gain(oracle, plan):
    """The most by which a valid plan is better in all objectives at once, and in their sum."""

    def most(in_all):
        w = cp.Variable(len(plan.w), bounds=[0, oracle.most])
        gains = oracle.values(plan.w, plan.r) - oracle.objectives(w, plan.r)
        rows = [oracle.misses(w, plan.r) <= 0, *([] if in_all else [gains >= 0])]
        return cp.Problem(cp.Maximize((cp.min if in_all else cp.sum)(gains)), rows).solve("HIGHS")

    return most(True), most(False)


def with_beams(case, modality):
    """Two beams, whose beamlets lie three to a leaf pair."""
    halves = np.array_split(np.arange(case.dose.shape[1]), 2)
    beams = []
    for number, columns in enumerate(halves):
        z, x = 10.0 * np.array(divmod(np.arange(len(columns)), 3))
        energy = None if modality == "photons" else 100 + z
        beams.append(Beam(90.0 * number, 0.0, modality, 10.0, columns, x, z, energy))
    return replace(case, modality=modality, beams=tuple(beams))


def assert_delivers(oracle, plan):
    if plan._problem.case.modality == "photons":
        delivered = plan.deliver(12)
        assert len(delivered.segments.weight) <= 12
    else:
        least = 0.02 * plan.w.max() + 1e-3
        delivered = plan.deliver(min_weight=least)
        assert np.all((delivered.w == 0) | (delivered.w >= least * (1 - 1e-9)))
    assert_valid(oracle, delivered)


def assert_valid(oracle, plan):
    assert oracle.miss(plan.w, plan.r) <= 1e-6
    np.testing.assert_allclose(
        oracle.signs * oracle.values(plan.w, plan.r), plan.objectives, 0, 1e-8
    )


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
@pytest.mark.parametrize("solver", BACKENDS)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_from_the_front_to_the_last_step(seed, solver):
    if solver == "mosek" and mosek_obstacle():
        pytest.skip(mosek_obstacle())
    case, protocol, oracle, rng = awkward(seed)
    front = compute_front(case, protocol, tolerance=0.2, solver=solver)
    assert front.stopped_by is None and front.gap <= 0.2
    oracle.assert_valid(front)

    level = rng.choice([0, rng.random(), 1]) * front.r.max()
    picked = front.pick(level)
    assert picked.r >= level - 1e-4
    assert_valid(oracle, picked)
    assert room_for_gain(oracle, picked)[0] <= picked.check(solver).epsilon + SLACK

    best = picked.reoptimize(solver)
    assert_valid(oracle, best)
    assert best.r >= picked.r
    assert np.all(oracle.signs * (best.objectives - picked.objectives) <= SLACK)
    verdict, (in_all, in_sum) = best.check(solver), room_for_gain(oracle, best)
    assert in_all <= verdict.epsilon + SLACK and verdict.epsilon <= 0.01
    assert in_sum <= 0.01 or not verdict.efficient
    if solver == "interior":  # the only one that deliver has
        assert_delivers(oracle, best)


@pytest.mark.parametrize("seed", [0, 10])
def test_an_overdose_of_zero_cannot_be_lowered_by_a_hair(seed, tmp_path, monkeypatch):
    """That program is infeasible by less than a solver can tell, and its multipliers run off."""
    take = Restriction.take

    def only_sound(restriction, answer):
        assert np.abs(np.r_[answer.x, answer.duals]).max() < 1e100
        take(restriction, answer)

    monkeypatch.setattr(Restriction, "take", only_sound)
    case = load_case(save_case(tmp_path / "case.mat", seed))
    objectives = [
        {"structure": "Near", "minimize": "overdose", "threshold": 50},
        {"structure": "Back", "minimize": "mean"},
    ]
    bounds = [{"structure": "PTV", "min": 45}, {"structure": "Body", "max": 60}]
    data = settings(objectives, bounds, {"relative": 0.03})
    oracle, picked = Oracle(case, data), compute_front(case, Protocol(**data)).pick()
    best = picked.reoptimize()
    assert_valid(oracle, best)
    assert best.objectives[0] <= 1e-6 and best.objectives[1] <= picked.objectives[1]
    assert room_for_gain(oracle, best)[1] <= 0.01

    program = picked._problem.program
    asked = program.bounded(picked.objectives - program.tolerance)
    weights, hints = (
        picked._preference.scales.min() / picked._preference.scales,
        [(picked.w, picked.r)],
    )
    with suppress(SolverError):
        found = Solver().solve(asked, weights, picked.r, Accuracy(3e-6), hints)
        assert found is None or oracle.miss(found.x, picked.r) <= 1e-6
