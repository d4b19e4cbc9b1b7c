"""Dose-volume bounds hold as written, by sorting doses that the product did not compute."""

import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.io

from matrad_invrob import (
    Protocol,
    assess,
    compute_front,
    load_case,
    load_front,
    load_plan,
    load_protocol,
    optimize,
)
from matrad_invrob.errors import InfeasibleError, InputError, InvRobWarning
from matrad_invrob.patient.beams import Beam
from matrad_invrob.planning.voxel_search import VoxelSearch
from tests.support import DATA, small_case
from tests.support.beam_case import (
    GOALS,
    MEANS,
    UNCERTAINTIES,
    VOXELS,
    Phantom,
    constraints,
    figure,
)
from tests.support.workspaces import goal

pytestmark = pytest.mark.filterwarnings(
    "ignore:pln.multScen|The (largest|shift|bounds|protocol's)|PTV. a PTV|Hot spot|r = 1 st"
)

PHANTOM, RELATIVE = Phantom(), UNCERTAINTIES["relative"]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(PHANTOM.save(tmp_path_factory.mktemp("goals") / "case.mat"))


def protocol(goals=GOALS, errors=RELATIVE, **more):
    settings = {"grid": "dose", "objectives": MEANS} | more
    return Protocol(uncertainty=errors, constraints=constraints(goals), **settings)


@cache
def front_of(case):
    return compute_front(case, protocol(), tolerance=0.3)


def assert_holds(front, errors=RELATIVE, goals=GOALS, phantom=PHANTOM):
    """In each stored plan, and in any mix of them at the least of their levels."""
    rng = np.random.default_rng(0)
    for shares in [*np.eye(len(front)), *rng.dirichlet(np.full(len(front), 0.3), 3)]:
        assert not phantom.missed(front.w @ shares, front.r[shares > 0].min(), errors, goals)
    for level in rng.uniform(0, front.r.max(), 3):
        plan = front.pick(level)
        assert plan.r >= level - 1e-4 and not phantom.missed(plan.w, plan.r, errors, goals)


@pytest.mark.parametrize(("seed", "errors"), list(enumerate(UNCERTAINTIES.values(), 1)))
def test_they_hold_in_a_front_and_after_refining_its_file(seed, errors, tmp_path):
    phantom, path = Phantom(seed), tmp_path / "front.mat"
    case = load_case(phantom.save(tmp_path / "case.mat"))
    wanted = protocol(errors=errors, objectives=MEANS[1:], grid="ct" if seed == 2 else "dose")
    front = compute_front(case, wanted, tolerance=0.4)
    assert front.r.max() > 0.1 and "voxels chosen" in front.gap_scope
    front.save(path)
    assert_holds(load_front(path), errors, phantom=phantom)
    finer = compute_front(case, wanted, tolerance=0.4 * front.gap, resume=path)
    assert len(finer) > len(front) and np.array_equal(finer.w[:, : len(front)], front.w)
    assert_holds(finer, errors, phantom=phantom)


@pytest.mark.parametrize(
    ("method", "more"), [("levels", {}), ("sdp", {}), ("exact", {"clustering": {"share": 0.3}})]
)
def test_they_hold_by_every_method(case, method, more):
    assert_holds(compute_front(case, protocol(**more), method=method, tolerance=0.5))


def test_a_plans_figures_are_the_true_ones(case, tmp_path):
    front_of(case).pick(0.6).save(tmp_path / "plan.mat")
    plan = load_plan(tmp_path / "plan.mat", case)
    doses = PHANTOM.doses(plan.w, plan.r, RELATIVE)
    for text, status in zip(GOALS, plan.goals(), strict=True):
        structure, name, relation, _ = text.split()
        own = [figure(name, dose[VOXELS[structure]]) for dose in (PHANTOM.dose @ plan.w, *doses)]
        assert status.figures == pytest.approx((own[0], (max if relation == "<=" else min)(own)))
        assert status.met == (True, True)
    better = plan.reoptimize()
    assert better.r >= plan.r and not PHANTOM.missed(better.w, better.r, RELATIVE, GOALS)


def test_tail_means_are_more_cautious_and_stay_available(case):
    goals = ["PTV D90 >= 50", "Body max <= 62"]
    exact = optimize(case, protocol(goals), robustness=0.5)
    cautious = optimize(case, protocol(goals, tail_means=True), robustness=0.5)
    own, theirs = (PHANTOM.doses(p.w, 0.5, RELATIVE)[0, VOXELS["PTV"]] for p in (exact, cautious))
    assert coldest(own, 10) < 49.5 and coldest(theirs, 10) == pytest.approx(50, abs=0.05)
    assert figure("D90", own) == pytest.approx(50, abs=0.05) and exact.value < cautious.value


def coldest(doses, volume):
    """The mean of the coldest per cent."""
    shares = np.clip(volume / 100 * len(doses) - np.arange(len(doses)), 0, 1)
    return np.average(np.sort(doses), weights=shares)


@pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
def test_min_max_dvh_in_cst_holds_as_written(tmp_path):
    def bound(*parameters):
        return goal("DoseConstraints.matRad_MinMaxDVH", *parameters)

    goals = {
        "PTV": [goal("DoseObjectives.matRad_SquaredDeviation", 50.0), bound(49.0, 90.0, 100.0)],
        "Organ": [bound(25.0, 0.0, 40.0)],
    }
    case = load_case(PHANTOM.save(tmp_path / "case.mat", goals))
    written = ["PTV V49 >= 90", "Organ V25 <= 40"]
    dose = PHANTOM.dose @ (w := optimize(case).w)
    assert not PHANTOM.missed(w, 0, {}, written)
    assert figure("V25.5", dose[VOXELS["Organ"]]) > 30  # which no tail mean allows
    for settings in (
        Protocol(goals="matrad", uncertainty=RELATIVE),
        Protocol(uncertainty=RELATIVE),
    ):
        front = compute_front(case, settings, tolerance=0.5)
        assert "voxels chosen" in front.gap_scope
        assert_holds(front, goals=written)


@pytest.mark.parametrize("run", [compute_front, optimize])
def test_impossible_is_said_only_with_a_proof(case, run):
    # Both sets of goals contradict themselves, but only the first does so in the mean.
    with pytest.raises(InfeasibleError, match=r"(?s)impossible.*PTV D95 >= 50.*nearest plan"):
        run(case, protocol(["PTV D95 >= 50", "PTV V20 <= 10", "Body max <= 60"]))
    with pytest.raises(InfeasibleError, match=r"not found.*One may exist") as caught:
        run(case, protocol(["PTV V50 >= 60", "PTV V49 <= 40", "Body max <= 70"]))
    *_, in_the_way, _, missed, _ = str(caught.value).splitlines()
    (status,) = (goal for goal in caught.value.goals if not goal.met[1])
    assert "impossible" not in str(caught.value) and status.label.startswith("PTV V")
    assert in_the_way == f"In the way: {status.label}." and status.label in missed


@pytest.mark.parametrize("seed", range(5))
def test_goals_that_some_plan_just_meets_are_never_called_impossible(case, seed):
    rng, errors = np.random.default_rng(seed), [*UNCERTAINTIES.values()][seed]
    doses = PHANTOM.doses(rng.random(len(PHANTOM.beamlets)) ** 3, 1, errors)
    goals = []
    for structure, voxels in VOXELS.items():
        level = np.median(doses[:, voxels])
        for name in ("max", f"D{rng.integers(1, 99)}", f"V{level:.2f}"):
            own = [figure(name, dose[voxels]) for dose in doses]
            goals.append(f"{structure} {name} <= {max(own) + 1e-5:.6f}")
            goals += [f"{structure} {name} >= {max(0, min(own) - 1e-5):.6f}"] * (name != "max")
    try:
        plan = optimize(case, protocol(goals, errors), robustness=1)
    except InfeasibleError as error:
        assert "One may exist" in str(error) and "In the way: ." not in str(error)
    else:
        assert not PHANTOM.missed(plan.w, 1, errors, goals)


def test_the_time_limit_waits_for_a_valid_plan(case):
    with pytest.warns(InvRobWarning, match="time limit"):
        front = compute_front(case, protocol(), time_limit=1e-6)
    assert front.stopped_by == "time limit"
    assert_holds(front)


@pytest.mark.filterwarnings("ignore:Interrupted")
@pytest.mark.parametrize("has_plan", [False, True])
def test_ctrl_c_while_choosing_keeps_a_valid_plan_if_there_is_one(case, monkeypatch, has_plan):
    words = VoxelSearch._words

    def stopped(self, step):
        if self.holds_at(self.least) or not has_plan:
            raise KeyboardInterrupt
        return words(self, step)

    monkeypatch.setattr(VoxelSearch, "_words", stopped)
    if not has_plan:
        with pytest.raises(KeyboardInterrupt):
            compute_front(case, protocol())
        with pytest.raises(KeyboardInterrupt):
            optimize(case, protocol())
        return
    front, plan = compute_front(case, protocol()), optimize(case, protocol(), robustness=0.5)
    assert front.stopped_by == plan.stopped_by == "interrupt"
    assert_holds(front)
    assert plan.r >= 0.5 and not PHANTOM.missed(plan.w, plan.r, RELATIVE, GOALS)


def test_a_choice_that_was_changed_in_the_file_is_refused(case, tmp_path):
    front_of(case).save(path := tmp_path / "front.mat")
    stored = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    scipy.io.savemat(path, stored | {"keptVoxels": stored["keptVoxels"] & 15})
    with pytest.raises(InputError, match="keptVoxels"):
        load_front(path, case)


@pytest.mark.filterwarnings("ignore:The plan's r")
def test_the_releases_goals_stay_tail_means(tmp_path):
    """The first release wrote these files. Never write them again."""
    folder = shutil.copytree(DATA / "format1", tmp_path / "moved")
    case, stored = load_case(folder / "case.mat"), scipy.io.loadmat(folder / "tails.mat")
    dose = small_case.FRACTIONS * small_case.dose_matrix()[small_case.VOXELS["PTV"]]

    def tail(w, r):
        return coldest((1 - 0.03 * r) * dose @ w, 40)

    front = load_front(folder / "tails.mat")
    for name in ("w", "r", "objectives", "gap"):
        np.testing.assert_allclose(np.squeeze(getattr(front, name)), stored[name].squeeze())
    as_typed = load_protocol(folder / "tails.toml")
    with pytest.warns(InvRobWarning, match="stay tail means"):
        finer = compute_front(case, as_typed, tolerance=front.gap / 3, resume=folder / "tails.mat")
    finer.save(folder / "finer.mat")
    finer = load_front(folder / "finer.mat")
    assert len(finer) > len(front) and not finer.gap_scope
    assert min(map(tail, finer.w.T, finer.r)) == pytest.approx(50, abs=0.02)
    x, z = 5.0 * np.mgrid[:5, :5].reshape(2, -1)
    with_beam = replace(case, beams=[Beam(0, 0, "photons", 5.0, np.arange(25), x, z)])
    old = load_plan(folder / "tails_plan.mat", with_beam)
    old.deliver(8).save(folder / "leaves.mat")
    plans = [old, old.reoptimize(), load_plan(folder / "leaves.mat", with_beam)]
    for plan in [*plans, finer.pick(0.5), front.pick(0.5, "Back max<=40")]:
        assert plan.r >= 0.5 and tail(plan.w, plan.r) >= 50 - 1e-6 and plan.goals()[0].stand_in
    with pytest.warns(InvRobWarning, match="stay tail means"):
        assert assess(case, as_typed, old.w, finer).r >= 0.5
    with pytest.warns(InvRobWarning, match="without the checkpoint.*another protocol"):
        anew = compute_front(case, as_typed, tolerance=0.3, checkpoint=folder / "finer.mat")
    assert min(map(tail, anew.w.T, anew.r)) < 49
