"""A smooth fluence, and roughness as a goal, against a plain model in CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from matrad_invrob import (
    Beamlets,
    InputError,
    InvRobWarning,
    Protocol,
    compute_front,
    load_case,
    load_front,
    load_plan,
    optimize,
)
from tests.support.beam_case import MEANS, VOXELS, WIDTH, Phantom

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

PHANTOM = Phantom(3)
PTV, ORGAN, BODY = (PHANTOM.dose[VOXELS[name]] for name in ("PTV", "Organ", "Body"))
BOUNDS = [{"structure": "PTV", "min": 45}, {"structure": "Body", "max": 56}]
SQUARES = [
    {"structure": "PTV", "minimize": "rms_deviation", "threshold": 50, "penalty": 800},
    {"structure": "Organ", "minimize": "rms_overdose", "threshold": 10, "penalty": 50},
]


def differences():
    """In Gy in the target."""
    column, rows = {tuple(own[:3]): k for k, own in enumerate(PHANTOM.beamlets)}, []
    for (beam, x, z), middle in column.items():
        for dx, dz in ((WIDTH, 0), (0, WIDTH)):
            ends = [column.get((beam, x + way * dx, z + way * dz)) for way in (-1, 1)]
            if None not in ends:
                rows.append(np.bincount([*ends, middle], [1, 1, -2], len(column)))
    return PTV.sum(axis=1).mean() * np.array(rows)


DIFFERENCES = differences()


def roughness(w):
    return cp.norm2(DIFFERENCES @ w) / np.sqrt(len(DIFFERENCES))


def least(objective, rough, bounded=True, error=0.0):
    w = cp.Variable(len(PHANTOM.beamlets), nonneg=True)
    bounds = [(1 - error) * PTV @ w >= 45, (1 + error) * BODY @ w <= 56] * bounded
    return cp.Problem(cp.Minimize(objective(w)), [*bounds, roughness(w) <= rough]).solve("CLARABEL")


def organ(w):
    return cp.mean(ORGAN @ w)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(PHANTOM.save(tmp_path_factory.mktemp("smooth") / "case.mat"))


def protocol(smooth=True, **fields):
    fields = {"objectives": MEANS[:1], "constraints": BOUNDS} | fields
    return Protocol(beamlets={"smooth": smooth}, **fields)


def test_more_strength_is_smoother_and_each_plan_is_the_best_that_is_no_rougher(case, tmp_path):
    plans = [optimize(case, protocol(strength)) for strength in (False, 0.1, True, 10)]
    rough = np.array([roughness(plan.w).value for plan in plans])
    assert np.all(rough[1:] < 0.8 * rough[:-1])
    for plan, own in zip(plans[1:], rough[1:], strict=True):
        best = least(organ, own) / 25
        assert plan.lower_bound - 1e-7 <= best <= plan.value + 1e-7 <= best * 1.002
        assert plan.objectives[0] == pytest.approx(organ(plan.w).value)
        assert plan.gap_scope == "among the plans that are no rougher"
    plans[2].save(tmp_path / "plan.mat")
    assert load_plan(tmp_path / "plan.mat", case).lower_bound == plans[2].lower_bound


def test_it_serves_squares_with_no_bound_whatever_the_scale_of_penalties_and_weights(case):
    def total(w):
        over = cp.sum_squares(cp.pos(ORGAN @ w - 10)) / len(ORGAN)
        return (800 * cp.sum_squares(PTV @ w - 50) / len(PTV) + 50 * over) / 25**2

    plan = optimize(case, protocol(objectives=SQUARES, constraints=[]))
    best = least(total, roughness(plan.w).value, bounded=False)
    assert plan.lower_bound - 1e-5 <= best <= plan.value + 1e-5 <= best * 1.002
    heavier = [goal | {"penalty": 100 * goal["penalty"]} for goal in SQUARES]
    other = optimize(
        replace(case, dose=8 * case.dose), protocol(objectives=heavier, constraints=[])
    )
    assert 8 * other.w == pytest.approx(plan.w, abs=0.03 * plan.w.max())


def test_a_smooth_front_shows_true_doses_and_keeps_its_plans_smooth(case, tmp_path):
    wanted = protocol(objectives=MEANS, uncertainty={"relative": 0.03})
    compute_front(case, wanted).save(tmp_path / "front.mat")
    front = load_front(tmp_path / "front.mat", case)
    assert front.gap <= 0.04 and "price on roughness" in front.gap_scope
    assert front.objectives == pytest.approx(np.array([ORGAN.mean(0), BODY.mean(0)]) @ front.w)
    plain = compute_front(case, wanted._changed(beamlets={})).pick(robustness=0.5)
    plan = front.pick(robustness=0.5)
    assert roughness(plan.w).value < 0.5 * roughness(plain.w).value
    wish = front.objectives[0][front.r == 1].min() + 1e-3
    assert front.pick(robustness=1, bounds={"Organ": wish}).objectives[0] <= wish + 1e-5
    better, bounded = plan.reoptimize(), front.pick(robustness=0.5, bounds="Organ max<=44")
    assert roughness(better.w).value <= roughness(plan.w).value + 1e-4
    assert roughness(bounded.w).value < 0.5 * roughness(plain.w).value
    assert "no rougher" in plan.check().reason


def test_roughness_can_be_a_bound(case):
    bounds = [*BOUNDS, {"structure": "PTV", "max_roughness": "12 Gy"}]
    for errors in ({"relative": 0.02}, {"setup_mm": 1}):
        plan = optimize(case, protocol(False, constraints=bounds, uncertainty=errors), robustness=1)
        assert plan.goals()[-1].figures == pytest.approx([roughness(plan.w).value] * 2)
        assert 11.9 < roughness(plan.w).value <= 12 + 1e-6
        if "relative" in errors:
            assert plan.objectives[0] == pytest.approx(least(organ, 12, error=0.02), rel=1e-3)


def test_roughness_can_be_a_slider_or_a_wish(case):
    wishes = [MEANS[0], {"structure": "PTV", "minimize": "roughness"}]
    front = compute_front(case, protocol(False, objectives=wishes), tolerance=0.02)
    plan = front.pick(bounds="PTV roughness<=12")
    assert plan.objectives[1] == pytest.approx(roughness(plan.w).value)
    best = least(organ, 12)
    assert plan.objectives[1] <= 12 + 1e-5 and plan.objectives[0] >= best - 1e-4
    added = compute_front(case, protocol(False)).pick(bounds="PTV roughness<=12")
    assert added.objectives[0] == pytest.approx(best, rel=5e-3)


@pytest.mark.parametrize(("given", "strength"), [(True, 1), ("yes", 1), (False, 0), ("2,5", 2.5)])
def test_it_is_a_switch_or_a_number(given, strength):
    assert Beamlets(smooth=given).smooth == strength


def test_what_has_no_fluence_is_told_so(case, tmp_path):
    with pytest.raises(InputError, match="smooth: roughness needs the beams, but"):
        optimize(replace(case, beams=()), protocol())
    with pytest.raises(InputError, match="expected a finite strength of 0 or more"):
        protocol(-1)
    protons = load_case(Phantom(0, "protons").save(tmp_path / "protons.mat"))
    with pytest.warns(InvRobWarning, match='"smooth" is for photons'):
        assert optimize(protons, protocol(constraints=BOUNDS[:1])).gap_scope == ""
    with pytest.raises(InputError, match="roughness is for photons"):
        optimize(protons, protocol(constraints=[{"structure": "PTV", "max_roughness": 3}]))
