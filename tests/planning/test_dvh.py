"""DVHs and indicators against brute force, a linear program and matRad."""

import subprocess

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.optimize import linprog

from matrad_invrob.errors import InputError
from matrad_invrob.goals import dvh
from matrad_invrob.goals.goal import DoseVolume
from matrad_invrob.goals.measures import (
    Coldest,
    Hottest,
    Overdose,
    Underdose,
)
from matrad_invrob.protocol.dose_volume import parse_limit


@pytest.mark.parametrize(
    "levels",
    [
        dvh.dose_levels(60),
        np.arange(5, 40, 0.1),
        np.arange(50) + np.random.default_rng(0).uniform(-0.1, 0.1, 50),
        np.array([0, 1, 1, 7.5, 50]),
        np.array([20.0]),
        dvh.dose_levels(0, 5),
    ],
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dvh_equals_counting_also_for_doses_on_a_level(levels, dtype):
    near = [levels, np.nextafter(levels, -np.inf), np.nextafter(levels, np.inf), [-3, 1e30]]
    doses = np.concatenate([np.random.default_rng(1).uniform(0, 70, 40_000), *near]).astype(dtype)
    counted = [100 * np.mean(doses.astype(float) >= level) for level in levels]
    np.testing.assert_allclose(dvh.cumulative_dvh(doses, levels), counted, rtol=0, atol=1e-10)


def test_indicators_of_a_ramp():
    doses = np.random.default_rng(0).permutation(11) * 10
    assert dvh.indicators(doses, levels=[20]) == pytest.approx(
        {"Dmean": 50, "Dmin": 0, "Dmax": 100, "D2": 98, "D50": 50, "D95": 5, "D98": 2}
        | {"V20": 900 / 11}
    )


def test_one_voxel_and_none():
    assert set(dvh.indicators([7.0]).values()) == {7.0}
    assert np.isnan(list(dvh.indicators([], levels=[1]).values())).all()
    assert np.isnan(dvh.cumulative_dvh([], [0, 1])).all()


def test_bad_arguments():
    with pytest.raises(InputError, match="NaN"):
        dvh.cumulative_dvh([1, np.nan], [0, 1])
    with pytest.raises(InputError, match="ascending"):
        dvh.cumulative_dvh([1], [1, 0])
    with pytest.raises(InputError, match="0 to 100"):
        dvh.dose_at_volume([1], 101)


@pytest.mark.parametrize("count", [1, 7, 40])
@pytest.mark.parametrize("share", [0.01, 0.25, 1 / 3, 1.0])
def test_tail_means_equal_their_linear_program(count, share):
    doses = np.random.default_rng(count).uniform(0, 60, count).round()
    for kind, sign in ((Coldest, 1), (Hottest, -1)):
        best = linprog(sign * doses, A_eq=[[1] * count], b_eq=[1], bounds=(0, 1 / (share * count)))
        assert kind(100 * share).of(doses) == pytest.approx(sign * best.fun)


def test_over_and_underdose_average_over_all_voxels():
    assert Overdose(20).of([0, 10, 22, 26]) == 2
    assert Underdose(20).of([0, 10, 22, 26]) == 7.5


@pytest.mark.parametrize("relation", ["<=", ">="])
def test_a_tail_mean_that_holds_ensures_its_dose_volume_goal(relation):
    rng = np.random.default_rng(2)
    sign = 1 if relation == "<=" else -1
    for _ in range(300):
        doses, volume = rng.uniform(1, 60, rng.integers(1, 30)), int(rng.integers(1, 100))
        measure, *_ = parse_limit(f"D{volume} {relation} 1", tail_means=True)
        tightest = measure.of(doses) + sign * 1e-9
        assert parse_limit(f"V{tightest} {relation} {volume}%", tail_means=True)[0] == measure
        assert sign * dvh.dose_volume_value(DoseVolume("D", volume), doses) <= sign * tightest
        assert sign * dvh.dose_volume_value(DoseVolume("V", tightest), doses) <= sign * volume


def test_equal_to_matrad(matrad_root, octave, tmp_path):
    rng = np.random.default_rng(3)
    cube = rng.gamma(2, 10, (12, 10, 8)).round(1) * (rng.random((12, 10, 8)) > 0.2)
    members = [rng.choice(cube.size, size, replace=False) for size in (2, 3, 101, cube.size, 1)]
    cst = np.empty((len(members), 6), dtype=object)
    for row, voxels in enumerate(members):
        cell = np.empty(1, dtype=object)
        cell[0] = voxels[:, None] + 1.0
        for column, value in enumerate([row, f"S{row}", "OAR", cell, {"Priority": 1}, []]):
            cst[row, column] = value
    savemat(tmp_path / "in.mat", {"cube": cube, "cst": cst, "root": str(matrad_root.resolve())})
    script = (
        "load in.mat; addpath(genpath(fullfile(root, 'matRad')));"
        "dvh = matRad_calcDVH(cst, cube);"
        "qi = matRad_calcQualityIndicators(cst(1:4, :), struct(), cube, [20 45], [2 37 50 95 98]);"
        "save -v7 out.mat dvh qi"
    )
    subprocess.run([octave, "--norc", "--eval", script], cwd=tmp_path, check=True, timeout=300)
    theirs = loadmat(tmp_path / "out.mat", simplify_cells=True)

    levels = dvh.dose_levels(cube.max())
    doses = [cube.ravel(order="F")[voxels] for voxels in members]
    for values, curve in zip(doses, theirs["dvh"], strict=True):
        assert levels == pytest.approx(curve["doseGrid"], abs=1e-9)
        assert dvh.cumulative_dvh(values, levels) == pytest.approx(curve["volumePoints"], abs=1e-9)
    for values, qi in zip(doses[:4], theirs["qi"], strict=True):
        expected = {f"D{name}": qi[name] for name in ("mean", "min", "max")}
        expected |= {f"D{at}": qi[f"D_{at}"] for at in (2, 37, 50, 95, 98)}
        expected |= {f"V{at}": 100 * qi[f"V_{at}Gy"] for at in (20, 45)}
        ours = dvh.indicators(values, [2, 37, 50, 95, 98], [20, 45])
        assert ours == pytest.approx(expected, abs=1e-9)
