"""Goals that are not convex are searched through stand-ins, and judged and shown as written."""

import numpy as np
import pytest

from matrad_invrob import InfeasibleError, Protocol, compute_front, load_front, load_plan, optimize
from tests.support import DATA
from tests.support.oracle import FRACTIONS, random_case, settings

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
CASE, RELATIVE = random_case(1), 0.02
SPARE = [{"structure": "Left", "minimize": "mean"}, {"structure": "Right", "minimize": "mean"}]
CEILING = {"structure": "Body", "max": 70}


def protocol(bound, objectives=SPARE, others=(CEILING,)):
    bounds = [{"structure": "Target", **bound}, *others]
    return Protocol(**settings(objectives, bounds, {"relative": RELATIVE}))


def eud(w, exponent):
    dose = FRACTIONS * (CASE.dose @ w)[CASE.structures[0].voxels]
    return np.mean(dose**exponent, axis=0) ** (1 / exponent)


@pytest.mark.parametrize("exponent", [3.5, -6])
def test_no_plan_or_mix_leaves_either_side_of_a_distance(exponent, tmp_path):
    bound = {"max_eud_distance": {"threshold": 35, "exponent": exponent, "dose": 2}}
    compute_front(CASE, protocol(bound)).save(tmp_path / "front.mat")
    front = load_front(tmp_path / "front.mat", CASE)
    mixes = [front.pick(robustness=share * front.r.max()) for share in (0.13, 0.5, 0.87)]
    for w, r in [*zip(front.w.T, front.r, strict=True), *((plan.w, plan.r) for plan in mixes)]:
        assert abs(eud(w, exponent) - 35) + r * RELATIVE * eud(w, exponent) <= 2 + 1e-5
    assert front.gap <= 0.04 and "stand-in" in front.gap_scope


def test_a_lower_bound_on_an_eud_is_shown_with_its_own_figure_and_level():
    front = compute_front(CASE, protocol({"min_eud": {"exponent": 8, "dose": 45}}))
    plan = front.pick(robustness=0.3)
    status, figure = plan.goals()[0], eud(plan.w, 8)
    assert status.label == "Target EUD(8) >= 45 Gy" and status.stand_in is None
    assert status.figures == pytest.approx((figure, figure * (1 - plan.r * RELATIVE)))
    assert status.holds_up_to == pytest.approx((1 - 45 / figure) / RELATIVE, abs=1e-3)


def test_a_bound_is_met_where_its_first_stand_in_cannot_be():
    """The mean is the stand-in at equal doses. It cannot reach 45 Gy, but the EUD can."""
    bound = {"min_eud": {"exponent": 8, "dose": 45}, "max_mean": 42}
    front = compute_front(CASE, protocol(bound, others=()))
    assert eud(front.w, 8).min() >= 45 - 1e-5


def test_a_failure_is_not_called_impossible():
    bound = {"min_eud": {"exponent": 8, "dose": 60}, "max_eud": {"exponent": 10, "dose": 50}}
    for run in (compute_front, optimize):
        with pytest.raises(InfeasibleError, match=r"not found|was found"):
            run(CASE, protocol(bound))


def test_a_stated_penalty_of_one_means_what_any_other_does():
    def picked(scale):
        goals = [{"structure": "Target", "minimize": "rms_deviation", "threshold": 50}, SPARE[0]]
        weighed = [goal | {"penalty": scale} for goal in goals]
        return compute_front(CASE, protocol({"min": 20}, weighed)).pick(robustness=0).objectives

    np.testing.assert_allclose(picked(1), picked(1.01), rtol=0.01)


def test_a_stored_local_optimum_shows_its_goal_and_not_the_stand_in():
    """matRad's MaxDVH counts what lies between the reference and the dose at that volume."""
    plan = load_plan(DATA / "format2" / "local_optimum_plan.mat", DATA / "format2" / "photons.mat")
    dose = np.sort(plan.dose("Organ"))[::-1]
    counted = dose[dose <= dose[int(np.ceil(0.3 * len(dose))) - 1]]
    miss = np.sqrt(np.sum(np.maximum(counted - 20, 0) ** 2) / len(dose))
    assert plan.objectives[1] == pytest.approx(miss)


def test_a_stored_front_with_one_side_of_a_distance_claims_no_gap():
    with pytest.warns(match="one side of the distance of an EUD"):
        front = load_front(
            DATA / "format2" / "eud_distance_front.mat", DATA / "format2" / "photons.mat"
        )
    assert front.gap == np.inf
