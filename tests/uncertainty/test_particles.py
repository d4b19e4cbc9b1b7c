"""Particles under setup and range errors, against the phantom's true dose under each."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from matrad_invrob import InputError, InvRobWarning, Protocol, compute_front, load_case, optimize
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.uncertainty.ball import Ball
from matrad_invrob.uncertainty.sampling import on_shells
from tests.support.ball import drawn, nine, particles, twenty_five, with_scenarios
from tests.support.beam_case import MEANS, VOXELS, Phantom

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

PHANTOM, MM, PERCENT = Phantom(2, "protons"), 2.0, 2.0
SIZES = np.array([MM, MM, MM, PERCENT])
BOUNDS = [{"structure": "PTV", "min": 45}, {"structure": "Body", "max": 75}]


def protocol(objectives=MEANS[:1], **errors):
    errors = errors or {"setup_mm": MM, "range_percent": PERCENT}
    return Protocol(uncertainty=errors, objectives=objectives, constraints=BOUNDS)


def case_with(folder, errors, **options):
    return load_case(with_scenarios(folder / "case.mat", PHANTOM, errors, **options))


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return case_with(tmp_path_factory.mktemp("particles"), twenty_five(MM, PERCENT))


def quadratic(phantom, error):
    """A dose that is a quadratic in the errors, with cross terms."""
    x, y, z, depth = error
    tilt = np.random.default_rng(0).uniform(-1, 1, (5, phantom.dose.shape[1]))
    return phantom.dose * (1 + 0.01 * np.array([x, y - z, depth, x * depth, y * z + x * x]) @ tilt)


def miss(w, sizes):
    doses = np.array([particles(PHANTOM, sizes * error) @ w for error in drawn(60)])
    return max(45 - doses[:, VOXELS["PTV"]].min(), doses[:, VOXELS["Body"]].max() - 75)


def test_a_quadratic_dose_is_met_exactly_and_its_optimum_is_that_of_highs(tmp_path):
    case = case_with(tmp_path, twenty_five(MM, PERCENT), matrix=quadratic)
    plan = optimize(case, protocol()._changed(constraints=BOUNDS[:1]), robustness=1)
    errors = on_shells(Ball((MM,) * 3, PERCENT)).errors * [1, 1, 1, PERCENT]
    rows = np.vstack([quadratic(PHANTOM, error)[VOXELS["PTV"]] for error in errors])
    assert (rows @ plan.w).min() == pytest.approx(45, abs=0.03)
    tight = np.argsort(rows @ plan.w)[:4000]
    cost = PHANTOM.dose[VOXELS["Organ"]].mean(axis=0)
    best = linprog(cost, sparse.csr_array(-rows[tight]), np.full(len(tight), -45.0)).fun
    assert plan.objectives[0] == pytest.approx(best, rel=3e-3)


@pytest.mark.parametrize("level", [0.4, 1.0])
def test_a_plan_holds_in_the_true_dose_where_that_of_the_scenarios_does_not(case, tmp_path, level):
    plan = optimize(case, protocol(), robustness=level)
    assert miss(plan.w, level * SIZES) < 0.7
    assert f"{level * MM:g} mm in any direction, together with a range error" in plan.robustness
    each = optimize(
        case_with(tmp_path, nine(MM, PERCENT)), protocol(scenarios="each"), robustness=1
    )
    assert miss(each.w, SIZES) > 3
    assert each.robustness == "covers a 2 mm setup error along one axis or a 2 % range error"


def test_noise_in_the_depths_of_the_scenarios_gets_a_margin_and_an_exact_dose_none(tmp_path):
    errors, rng = twenty_five(MM, PERCENT), np.random.default_rng(0)

    def planned(noise):
        def matrix(phantom, error):
            return quadratic(phantom, np.add(error, [0, 0, 0, noise * PERCENT * rng.normal()]))

        case = case_with(tmp_path, errors, matrix=matrix)
        plan = optimize(case, protocol()._changed(constraints=BOUNDS[:1]), robustness=1)
        assert plan.robustness.endswith("a range error of up to 2 %")
        least = min((own.dose @ plan.w)[VOXELS["PTV"]].min() for own in case.scenarios)
        assert case.fractions * case.rbe * least > 44.99
        return re.findall(r"(\d+) % more range error as a margin", plan.rests_on)

    assert planned(0) == []
    assert 5 <= int(planned(0.05)[0]) <= 15
    assert planned(0.5) == ["20"]


def test_the_usual_nine_are_used_and_a_note_says_what_they_cannot_show(tmp_path):
    with pytest.warns(InvRobWarning, match="do not show how errors act together.*--setup-mm 2 "):
        plan = optimize(case_with(tmp_path, nine(MM, PERCENT)), protocol(), robustness=1)
    assert "9 scenarios in dij, which do not show" in plan.rests_on
    for error in nine(MM, PERCENT):
        assert (particles(PHANTOM, error) @ plan.w)[VOXELS["PTV"]].min() > 45 - 0.01


@pytest.mark.parametrize(
    ("errors", "sizes"),
    [({"setup_mm": 1}, [1, 1, 1, 0]), ({"range_percent": 1.5}, [0, 0, 0, 1.5])],
)
def test_less_may_be_asked_for_than_was_computed(case, errors, sizes):
    plan = optimize(case, protocol(**errors), robustness=1)
    assert -0.3 < miss(plan.w, np.array(sizes)) < 0.4


def test_range_errors_that_were_computed_together_stay_together(tmp_path):
    case = case_with(tmp_path, nine(MM, PERCENT), range_mm=0.5)
    with pytest.warns(InvRobWarning, match=r"planned with 1 % \+ 0.5 mm, which is more"):
        plan = optimize(case, protocol(range_mm=0.5), robustness=1)
    assert -0.3 < miss(plan.w, np.array([0, 0, 0, 1.0])) < 0.3


def test_a_random_sample_of_scenarios_will_do(tmp_path):
    errors = 1.5 * SIZES * np.random.default_rng(1).uniform(-1, 1, (30, 4))
    assert miss(optimize(case_with(tmp_path, errors), protocol(), robustness=1).w, SIZES) < 1


def test_a_front_with_an_objective_under_the_errors_has_plans_that_hold(case):
    wishes = [MEANS[0], {"structure": "PTV", "minimize": "rms_deviation", "threshold": 55}]
    plan = compute_front(case, protocol(wishes), tolerance=0.5).pick(robustness=0.6)
    assert miss(plan.w, plan.r * SIZES) < 0.7
    each = [particles(PHANTOM, e) @ plan.w for e in twenty_five(MM, PERCENT)]
    worst = max(np.sqrt(np.mean((dose[VOXELS["PTV"]] - 55) ** 2)) for dose in each)
    assert plan._problem.program.values(Products(plan.w), 1.0)[1] == pytest.approx(worst, rel=1e-3)


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        ({"setup_mm": [2, 2.5, 2]}, "shift along y of only 2 mm.*--setup-mm 2,2.5,2"),
        ({"range_percent": 3}, "range error of only 2 %.*--range-percent 3"),
        ({"range_mm": 1}, "range error of only 0 mm"),
        ({"systematic_mm": 1}, "2.5 mm is asked for.*--setup-mm 2.51"),
        ({"systematic_mm": 0.5, "random_mm": 1}, '"random_mm" is for photons'),
    ],
)
def test_no_more_is_claimed_than_was_computed(case, errors, words):
    with pytest.raises(InputError, match=words):
        Problem.of(case, protocol(**errors))


def test_scenarios_that_cannot_tell_the_dose_are_refused(case, tmp_path):
    unknown = tuple(replace(scenario, error=None) for scenario in case.scenarios)
    for own, words in [
        (replace(case, scenarios=()), "has no error scenarios"),
        (replace(case, scenarios=unknown), "does not say which errors"),
        (case_with(tmp_path, [SIZES, -SIZES]), "do not vary the errors apart"),
    ]:
        with pytest.raises(InputError, match=words):
            Problem.of(own, protocol())
