"""Picking and assessing plans, and storing fronts and plans."""

import functools
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

from matrad_invrob import (
    InfeasibleError,
    InputError,
    Protocol,
    assess,
    compute_front,
    load_case,
    load_front,
    load_plan,
)
from tests.support import DATA
from tests.support.oracle import OBJECTIVES, Oracle, protocol, random_case, settings
from tests.support.workspaces import run_octave

KINDS = ["relative", "each"]


@functools.cache
def solved(kind, objectives=3):
    uncertainty = {"relative": 0.05} if kind == "relative" else {"scenarios": kind}
    case, data = random_case(1, shifts=(-0.4, 0.4)), settings(objectives, uncertainty=uncertainty)
    return compute_front(case, Protocol(**data)), Oracle(case, data)


@pytest.mark.parametrize("kind", KINDS)
def test_random_wishes_are_met_or_answered_with_what_can_be(kind):
    (front, oracle), rng, refused = solved(kind), np.random.default_rng(0), 0
    low, high = front.objectives.min(axis=1), front.objectives.max(axis=1)
    for _ in range(40):
        r, limits = rng.random(), rng.uniform(low, high)
        bounds = dict(zip(front.objective_names, limits, strict=True))
        try:
            plan = front.pick(r, bounds)
        except InfeasibleError as error:
            refused += 1
            assert "can go" in str(error)
            continue
        assert plan.r >= r
        assert oracle.miss(plan.w, plan.r) <= 1e-6
        np.testing.assert_allclose(oracle.signs * oracle.values(plan.w, plan.r), plan.objectives)
        assert np.all(oracle.signs * (plan.objectives - limits) <= 1e-6)
    assert 0 < refused < 40


@pytest.mark.parametrize("kind", KINDS)
def test_a_plans_r_is_the_largest_that_holds(kind):
    front, oracle = solved(kind, 2)
    plan = front.pick(robustness=0.37)
    assert oracle.miss(plan.w, plan.r) <= 1e-6 < oracle.miss(plan.w, plan.r + 1e-3)
    assert plan.limiting_bound() in [goal.label for goal in plan.goals() if goal.margin < 1e-3]


def test_what_is_offered_can_be_had():
    front, _ = solved("relative", 2)
    with pytest.raises(InfeasibleError) as error:
        front.pick(0.9, ["left <= 0.01 Gy"])
    offer = float(re.search(r"Left mean can go down to (\S+) Gy", str(error.value))[1])
    assert front.pick(0.9, {"Left": offer}).objectives[1] == pytest.approx(offer, abs=2e-3)
    with pytest.raises(InfeasibleError) as error:
        front.pick(1, {"Left": offer})
    highest = float(re.search(r"r can be at most (\S+)", str(error.value))[1])
    assert 0.9 <= highest <= front.pick(highest, {"Left": offer}).r < 1


def test_with_no_wish_the_plan_is_at_no_end_of_the_front():
    front, _ = solved("relative", 2)
    plan, ends = front.pick(), front.objectives
    shares = (plan.objectives - ends.min(axis=1)) / np.ptp(ends, axis=1)
    assert np.all((shares > 0.05) & (shares < 0.95))
    assert plan.r > 0.5


@pytest.mark.parametrize(
    ("wish", "message"),
    [
        ({"robustness": 1.5}, "from 0 to 1"),
        ({"robustness": np.nan}, "expected a number"),
        ({"bounds": "Lfet mean<=3"}, 'Did you mean "Left mean"'),
        ({"bounds": "Left>=3"}, "is minimised"),
        ({"bounds": "Left 3"}, "cannot read the bound"),
        ({"bounds": "Left<=3-"}, "expected a number"),
        ({"relaxed": True}, "no relaxed points"),
    ],
)
def test_bad_wishes(wish, message):
    with pytest.raises(InputError, match=message):
        solved("relative")[0].pick(**wish)


def test_two_objectives_on_one_structure_must_be_told_apart():
    front = compute_front(random_case(0), protocol([OBJECTIVES[0], OBJECTIVES[4]]), tolerance=0.2)
    with pytest.raises(InputError, match='"Target mean" or "Target min"'):
        front.pick(bounds="Target>=45")
    assert front.pick(bounds="Target min>=41").objectives[1] >= 41 - 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_the_dvh_band_holds_the_doses_of_the_level(kind):
    front, oracle = solved(kind, 2)
    plan, levels = front.pick(0.5), np.linspace(0, 70, 141)
    rows, relative = oracle.voxels["Target"], oracle.uncertainty.get("relative", 0)
    doses = [
        ((1 - plan.r) * oracle.nominal + plan.r * (1 + sign * relative) * extreme)[rows] @ plan.w
        for sign in (1, -1)
        for extreme in oracle.extremes[sign]
    ]
    curves = 100 * np.array([(dose[:, None] >= levels + 1e-3).mean(axis=0) for dose in doses])
    _, least, most = plan.dvh("Target", levels + 1e-3)
    np.testing.assert_allclose([least, most], [curves.min(axis=0), curves.max(axis=0)])


@pytest.mark.parametrize("kind", KINDS)
def test_assess_finds_the_level_its_limit_and_a_better_plan(kind):
    front, oracle = solved(kind, 2)
    w = front.w[:, front.r == 1].mean(axis=1) * 1.002
    w[np.argmax(oracle.nominal[oracle.voxels["Left"]].mean(axis=0))] += 0.01
    found = assess(front.case, front.protocol, w, front)
    assert oracle.miss(w, found.r) <= 1e-6
    assert found.r == 1 or oracle.miss(w, found.r + 1e-3) > 0
    assert (found.limiting_bound is None) == (found.r == 1)
    gains = oracle.values(w, found.r) - oracle.values(found.better.w, found.r)
    assert gains.min() >= -1e-6 < 0.01 < gains.max()
    assert oracle.miss(found.better.w, found.r) <= 1e-6


def test_assess_of_invalid_efficient_and_misshapen_weights():
    front, oracle = solved("relative", 2)
    found = assess(front.case, front.protocol, front.w[:, 0] / 2, front)
    assert (found.r, found.limiting_bound) == (None, "Target min >= 40 Gy")
    assert oracle.miss(found.better.w, found.better.r) <= 1e-6
    assert assess(front.case, front.protocol, front.pick(0.5).reoptimize().w, front).better is None
    for weights, message in [(np.ones(3), "3 weights"), (np.full(12, np.nan), "NaN")]:
        with pytest.raises(InputError, match=message):
            assess(front.case, front.protocol, weights)
    with pytest.raises(InputError, match="another protocol"):
        assess(front.case, protocol(1), front.w[:, 0], front)


@pytest.mark.parametrize("kind", KINDS)
def test_files_hold_what_is_promised_and_open_whole(kind, tmp_path):
    front, _ = solved(kind)
    front.save(tmp_path / "front.mat")
    stored = scipy.io.loadmat(tmp_path / "front.mat")
    shapes = [stored[name].shape for name in ("w", "r", "objectives", "gap", "formatVersion")]
    assert shapes == [(12, len(front)), (1, len(front)), (3, len(front)), (1, 1), (1, 1)]
    again = load_front(tmp_path / "front.mat", front.case)
    plan = again.pick(0.4)
    assert (again.gap, again.protocol) == (front.gap, front.protocol)
    np.testing.assert_array_equal(plan.w, front.pick(0.4).w)
    resumed = compute_front(front.case, front.protocol, resume=tmp_path / "front.mat")
    np.testing.assert_array_equal(resumed.w, front.w)

    plan.save(tmp_path / "plan.mat")
    stored = scipy.io.loadmat(tmp_path / "plan.mat")
    assert [stored[name].shape for name in ("w", "r", "objectives")] == [(12, 1), (1, 1), (3, 1)]
    loaded = load_plan(tmp_path / "plan.mat", front.case)
    assert loaded.r == pytest.approx(plan.r, abs=1e-4)
    np.testing.assert_allclose(loaded.objectives, plan.objectives, atol=1e-3)


def test_octave_loads_a_front_and_what_it_saves_opens_again(octave, tmp_path):
    front, _ = solved("relative")
    front.save(tmp_path / "front.mat")
    code = "f = load('front.mat'); assert(size(f.w, 1), 12); save -v7 again.mat -struct f"
    run_octave(octave, tmp_path, code)
    np.testing.assert_array_equal(load_front(tmp_path / "again.mat", front.case).w, front.w)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formatVersion": 99.0}, "Update matrad-invrob"),
        ({"format": "other"}, "no front or plan file"),
        ({"format": "matrad-invrob plan"}, "a front file is needed"),
        ({"w": np.ones((5, 2))}, 'damaged; "w"'),
        ({"r": "high"}, 'damaged; "r"'),
        ({"checksum": "0"}, "checksum differs"),
    ],
)
def test_changed_files_are_refused(change, message, tmp_path):
    front, path = solved("relative")[0], tmp_path / "front.mat"
    front.save(path)
    variables = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    scipy.io.savemat(path, variables | change)
    with pytest.raises(InputError, match=message):
        load_front(path, front.case)


def test_weights_changed_in_a_file_are_never_handed_out(tmp_path):
    front, path = solved("relative")[0], tmp_path / "front.mat"
    front.save(path)
    variables = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    scipy.io.savemat(path, variables | {"w": 0.5 * front.w})
    with pytest.raises(InputError, match="miss a bound"):
        load_front(path, front.case).pick()
    with pytest.raises(InputError, match="misses its bounds"):
        compute_front(front.case, front.protocol, resume=path)
    with pytest.raises(InputError, match="another workspace"):
        compute_front(replace(front.case, fractions=11), front.protocol, resume=front)


@pytest.mark.parametrize("method", ["exact", "sdp"])
def test_files_of_format_1_open_whole(method, tmp_path):
    """tests/data/format1 was written by the first release. Never write it again."""
    folder = shutil.copytree(DATA / "format1", tmp_path / "moved")
    front, stored = load_front(folder / f"{method}.mat"), scipy.io.loadmat(folder / f"{method}.mat")
    np.testing.assert_allclose(front.objectives, stored["objectives"])
    assert front.pick(0.5).r >= 0.5
    assert load_plan(folder / "plan.mat").r >= 0.5
    case = load_case(folder / "case.mat")
    finer = compute_front(case, front.protocol, method=method, tolerance=0.05, resume=front)
    assert finer.gap <= 0.05 < front.gap
