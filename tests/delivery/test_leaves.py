"""Photon plans with leaves, against fluences and doses that the product did not compute."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from matrad_invrob import Protocol, load_case, load_plan, optimize
from matrad_invrob.cli import main
from matrad_invrob.delivery.leaves import Bixels, swept
from matrad_invrob.delivery.rounds import Rounds
from matrad_invrob.delivery.segments import fluence
from matrad_invrob.errors import InfeasibleError, InputError, InvRobWarning
from matrad_invrob.planning.preferences import EqualLoss
from matrad_invrob.solvers.sequential import Found
from matrad_invrob.solvers.working_set.solver import Solver
from tests.delivery.fluences import PLAIN, picked
from tests.support.beam_case import (
    GAP,
    GOALS,
    MEANS,
    UNCERTAINTIES,
    VOXELS,
    WIDTH,
    Phantom,
    constraints,
)
from tests.support.workspaces import save

pytestmark = pytest.mark.filterwarnings(
    "ignore:pln.multScen|The (largest feas|shift takes)|PTV. a PTV|The bounds hold|Hot spot"
)

PHANTOM, RELATIVE = Phantom(), UNCERTAINTIES["relative"]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(PHANTOM.save(tmp_path_factory.mktemp("leaves") / "case.mat"))


@cache
def delivered(case):
    return picked(case).deliver(15)


def assert_is_delivered(plan, count, least=0.02):
    """The leaves give w, and are open only over bixels."""
    own, w = plan.segments, np.zeros(len(plan.w))
    assert 0 < len(own) <= count and own.weight.min() >= least and np.all(own.left <= own.right)
    assert np.all(np.diff(own.beam) >= 0) and np.all((own.right > own.left).any(axis=0))
    for segment, beam in enumerate(own.beam):
        for z, left, right in zip(
            own.pair_z, own.left.T[segment], own.right.T[segment], strict=True
        ):
            row = np.flatnonzero((PHANTOM.beamlets[:, [0, 2]] == [beam, z]).all(axis=1))
            edges = PHANTOM.beamlets[row, 1] + np.array([[-0.5], [0.5]]) * WIDTH
            opened = np.diff(np.clip(edges, left, right), axis=0)[0]
            assert opened.sum() == pytest.approx(right - left, abs=1e-9)
            w[row] += own.weight[segment] * opened / WIDTH
    np.testing.assert_allclose(plan.w, w, atol=1e-12)


def test_segments_of_one_shape_become_one_with_the_same_fluence(case):
    bixels = Bixels(case.beams)
    flat = swept(bixels, np.ones(len(PHANTOM.beamlets)), 20)
    point = flat.point * np.random.default_rng(0).uniform(0.5, 1, len(flat.point))
    shapes = flat.at(point)
    merged = shapes.merged().segments(100)
    assert np.bincount(merged.beam)[1:].tolist() == [1] * 4 and len(merged) < len(flat.weight)
    np.testing.assert_allclose(fluence(merged, case.beams), shapes.matrix @ shapes.point)


@pytest.mark.parametrize(
    ("errors", "goals", "grid"),
    [
        *((errors, GOALS, "dose") for errors in UNCERTAINTIES),
        ("scenarios", (*PLAIN, "Organ mean <= 33", "PTV mean >= 52"), "ct"),
    ],
)
def test_the_leaves_keep_the_bounds_at_the_plans_r(case, errors, goals, grid):
    free = picked(case, goals, errors, 0.3, grid)
    plan = free.deliver(20)
    assert_is_delivered(plan, 20)
    assert plan.r >= free.r > 0.1
    assert not PHANTOM.missed(plan.w, plan.r, UNCERTAINTIES[errors], goals)


def test_the_cost_is_the_true_one(case):
    plan, free = delivered(case), picked(case)
    own, before = (
        np.array([(PHANTOM.dose @ w)[VOXELS[aim["structure"]]].mean() for aim in MEANS])
        for w in (plan.w, free.w)
    )
    np.testing.assert_allclose(plan.objectives, own)
    np.testing.assert_allclose(plan.cost, own - before, atol=1e-9)
    assert np.array_equal(np.sign(plan.loss), np.sign(plan.cost)) and plan.fluence is free
    assert np.all(own < 1.03 * before)


def test_no_opening_spans_a_gap_that_the_fluence_lies_on_both_sides_of(case):
    plan = optimize(case, Protocol(objectives=[{"sum": SQUARES[:1]}])).deliver(25)
    beside = (PHANTOM.beamlets[:, [0, 2]] == [0, GAP[1]]).all(axis=1) & (plan.w > 0.01)
    assert set(np.sign(PHANTOM.beamlets[beside, 1])) == {-1, 1}
    assert_is_delivered(plan, 25)


SQUARES = [
    {"structure": "PTV", "minimize": "rms_deviation", "threshold": 50, "penalty": 800},
    {"structure": "Organ", "minimize": "rms_overdose", "threshold": 25, "penalty": 100},
]


def test_a_plan_of_optimize_keeps_its_sum_low(case):
    goals = ["PTV D95 >= 46", "Body max <= 56"]
    protocol = Protocol(
        uncertainty=RELATIVE, objectives=[{"sum": SQUARES}], constraints=constraints(goals)
    )
    free = optimize(case, protocol, robustness=0.5)
    plan = free.deliver(25)
    assert_is_delivered(plan, 25)
    assert plan.r == 0.5 and not PHANTOM.missed(plan.w, plan.r, RELATIVE, goals)
    doses = PHANTOM.doses(plan.w, 0.5, RELATIVE)
    misses = np.abs(doses[:, VOXELS["PTV"]] - 50), np.maximum(doses[:, VOXELS["Organ"]] - 25, 0)
    true = np.dot([800, 100], [np.mean(own.max(axis=0) ** 2) for own in misses]) / 25**2
    assert plan.value == pytest.approx(true) and 0.98 * free.value < true < 1.3 * free.value


def test_the_limits_on_weights_hold(case):
    usual = delivered(case).segments
    least, total = 0.8 * np.median(usual.weight), 0.9 * usual.weight.sum()
    assert usual.weight.min() < least
    np.testing.assert_allclose(usual.monitor_units, 100 * usual.weight)
    plan = picked(case).deliver(
        15, min_segment_weight=least, max_total_weight=total, mu_per_weight=87.5
    )
    assert_is_delivered(plan, 15, least)
    assert plan.segments.weight.sum() <= total
    np.testing.assert_allclose(plan.segments.monitor_units, 87.5 * plan.segments.weight)
    assert not PHANTOM.missed(plan.w, plan.r, RELATIVE, PLAIN)


def test_the_limit_on_each_bixel_holds(case):
    most = 0.6 * picked(case).w.max()
    protocol = Protocol(
        beamlets={"max_weight": most}, objectives=MEANS, constraints=constraints(PLAIN)
    )
    plan = optimize(case, protocol).deliver(15)
    assert_is_delivered(plan, 15)
    assert 0.99 * most < plan.w.max() <= most


def test_an_r_that_cannot_be_kept_gives_way_to_the_one_that_holds(case):
    goals, errors = PLAIN, UNCERTAINTIES["hull"]
    free = picked(case, goals, "hull", 1.0)
    with pytest.warns(InvRobWarning, match="could not be kept.*Gy.*more segments") as notes:
        plan = free.deliver(8)
    assert_is_delivered(plan, 8)
    assert plan.r < free.r and f"holds up to r = {plan.r:.3f}" in str(notes[0].message)
    assert not PHANTOM.missed(plan.w, plan.r, errors, goals)
    assert PHANTOM.missed(plan.w, plan.r + 0.001, errors, goals)


@pytest.mark.parametrize("reach", [-1, 0.1, 0.3, 0.7, 0.8])
def test_levels_are_halved_towards_the_highest_that_can_be_kept(case, reach):
    """The search finds no plan at all when it aims too high."""
    free = picked(case)
    rounds = Rounds(free._problem, free._preference, free.w, 0.8, Solver())
    rounds.best, aims = Found(None, free.w, None, 1, 0), []
    while not aims or rounds.retreat():
        aims.append(rounds.level)
        if rounds.level <= reach:
            rounds.best = Found(None, free.w, rounds.level, 0, 0)
    assert len(set(aims)) == len(aims) <= 4
    assert aims[-1] == 0 if reach < 0 else reach - 0.2 <= rounds.level == rounds.best.level


def test_missing_the_bounds_never_pays_where_all_objectives_want_less_dose(case, monkeypatch):
    free, judge, found = picked(case), Rounds.judge, []
    monkeypatch.setattr(Rounds, "judge", lambda *given: found.append(judge(*given)))
    replace(free, _preference=EqualLoss(free._preference.scales / 5)).deliver(15)
    assert max(own.miss for own in found) < 1


def test_no_plan_is_handed_out_that_misses_a_bound_with_no_error(case):
    with pytest.raises(InfeasibleError, match=r"not found.*PTV min >= 47 Gy by.*higher total"):
        picked(case).deliver(5, max_total_weight=1)


@pytest.mark.parametrize("has_plan", [False, True])
def test_ctrl_c_keeps_a_valid_plan_if_there_is_one(case, monkeypatch, has_plan):
    free, task = picked(case), Rounds.task

    def stopped(self, accuracy):
        if self.holds_at(self.wanted) or not has_plan:
            raise KeyboardInterrupt
        return task(self, accuracy)

    monkeypatch.setattr(Rounds, "task", stopped)
    if not has_plan:
        with pytest.raises(KeyboardInterrupt):
            free.deliver(15)
        return
    with pytest.warns(InvRobWarning, match="Interrupted"):
        plan = free.deliver(15)
    assert_is_delivered(plan, 15)
    assert plan.r >= free.r and not PHANTOM.missed(plan.w, plan.r, RELATIVE, PLAIN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the number of segments"),
        *(({"segments": n}, "whole number") for n in (0, -3, 2.5, True, "9", 10**9)),
        ({"segments": 9, "min_weight": 1}, "for particles"),
        ({"segments": 9, "min_segment_weight": -1}, "least weight of a segment must"),
        ({"segments": 9, "mu_per_weight": 0}, "monitor units"),
        ({"segments": 9, "max_total_weight": np.nan}, "total weight must"),
        ({"segments": 9, "min_segment_weight": 1, "max_total_weight": 8}, "leave nothing"),
    ],
)
def test_bad_options_are_named(case, options, message):
    with pytest.raises(InputError, match=message):
        picked(case).deliver(**options)


def test_beams_that_leaves_cannot_form_are_named(case, tmp_path):
    def deliver(case):
        return optimize(case, Protocol(constraints=constraints(PLAIN))).deliver(9)

    variables = PHANTOM.variables()
    del variables["stf"]
    with pytest.raises(InputError, match="the workspace has no stf"):
        deliver(load_case(save(tmp_path / "bare.mat", variables)))
    first, *others = case.beams
    with pytest.raises(InputError, match="beam 1 are no lattice"):
        deliver(replace(case, beams=[replace(first, width=7.0), *others]))
    with pytest.raises(InputError, match="photons and protons"):
        deliver(replace(case, beams=[replace(first, modality="protons"), *others]))


def test_a_file_gives_the_plan_back_and_is_checked(case, tmp_path):
    plan, path = delivered(case), tmp_path / "plan.mat"
    plan.save(path)
    again = load_plan(path)
    assert_is_delivered(again, 15)
    assert (again.r, again.fluence.r) == (plan.r, plan.fluence.r)
    for name in ("w", "objectives", "cost", "loss"):
        np.testing.assert_allclose(getattr(again, name), getattr(plan, name), atol=1e-12)
    stored = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    assert stored["segmentBeam"].tolist() == [list(plan.segments.beam + 1)]
    assert stored["leftLeaf"].shape == (len(stored["leafPairZ"]), stored["segmentWeight"].shape[1])
    weaker = {name: 0.9 * stored[name] for name in ("w", "segmentWeight")}
    for change, message in [
        ({"w": weaker["w"]}, "do not give its weights"),
        (weaker, "miss a bound"),
        ({"leftLeaf": stored["leftLeaf"] - 50}, "no bixel"),
        ({"segmentBeam": stored["segmentBeam"] + 5}, "do not give its weights"),
        ({"rightLeaf": stored["rightLeaf"][1:]}, "rightLeaf"),
    ]:
        scipy.io.savemat(path, stored | change)
        with pytest.raises(InputError, match=message):
            load_plan(path, case)


def test_the_command_shows_the_cost_and_the_monitor_units(case, tmp_path):
    delivered(case).save(source := tmp_path / "plan.mat")  # it starts anew from the fluence
    words = f"deliver {source} --segments 12 --mu-per-weight 50 --out {tmp_path / 'out.mat'}"
    result = CliRunner().invoke(main, words.split())
    assert result.exit_code == 0 and "Cost of delivery" in result.output, result.output
    plan = load_plan(tmp_path / "out.mat")
    assert_is_delivered(plan, 12)
    assert np.array_equal(plan.fluence.w, picked(case).w)
    total = plan.segments.weight.sum()
    row = ["All", str(len(plan.segments)), f"{total:.2f}", f"{50 * total:.0f}"]
    assert row in map(str.split, result.output.splitlines())
