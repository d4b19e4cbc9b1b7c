"""Long runs lose nothing, and one front's solves spread over any executor."""

import multiprocessing
import os
import re
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from distributed import Client, LocalCluster
from scipy.optimize import linprog

from matrad_invrob import compute_front, load_case, load_protocol
from matrad_invrob.cli import main
from tests.support import small_case
from tests.support.processes import started, wait_until
from tests.support.small_case import VOXELS, checked_front, protocol_text, save_case

ENDLESS = ("--tolerance", "0.0001")  # takes thousands of plans with three objectives


@pytest.fixture
def inputs(tmp_path):
    (tmp_path / "p.toml").write_text(protocol_text(3))
    return save_case(tmp_path / "case.mat"), tmp_path / "p.toml"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "front.mat"


def front(*arguments):
    result = CliRunner().invoke(main, ["front", *map(str, arguments)])
    assert result.exit_code == 0, result.output
    return result.output


def wait_for_plans(count, out, run):
    checkpoint = out.with_name("front.mat.checkpoint")

    def enough():
        return checkpoint.exists() and scipy.io.loadmat(checkpoint)["r"].size >= count

    wait_until(enough, run)
    return checkpoint


def assert_continues(earlier, later):
    """The later front starts with the earlier plans, and solved none of their problems again."""
    count = earlier["r"].size
    assert np.array_equal(later["w"][:, :count], earlier["w"])
    problems = np.r_[later["searchWeights"], later["r"]].T
    assert not (problems[count:, None] == problems[:count]).all(axis=2).any()


def assert_gap_is_honest(stored):
    """No weighted sum at r = 1 beats the stored plans by more than the gap allows."""
    dose = small_case.FRACTIONS * small_case.dose_matrix()
    means = np.array([dose[VOXELS[name]].mean(axis=0) for name in ("PTV", "Near", "Back")])
    means *= np.array([[-1], [1], [1]]) / stored["searchRanges"].T
    rows = np.r_[(1 + small_case.RELATIVE) * dose, (small_case.RELATIVE - 1) * dose[VOXELS["PTV"]]]
    limits = np.repeat([small_case.MOST, -small_case.LEAST], [len(dose), len(VOXELS["PTV"])])
    gap = stored["gap"].item()
    for weights in np.random.default_rng(0).dirichlet(np.ones(3), 5):
        best = linprog(weights @ means, rows, limits).fun
        mix = linprog(
            weights @ means @ stored["w"],
            -stored["r"],
            [gap - 1],
            np.ones_like(stored["r"]),
            [1],
        )
        assert mix.fun <= best + gap + 1e-6


def test_a_killed_run_resumes_from_its_checkpoint(inputs, out):
    with started("matrad_invrob", "front", *inputs, "--out", out, *ENDLESS) as run:
        checkpoint = wait_for_plans(5, out, run)
        run.kill()
        run.wait()
    saved = checked_front(checkpoint)
    assert not out.exists()
    output = front(*inputs, "--out", out, "--tolerance", 0.05)
    assert f"which has {saved['r'].size} plans" in output
    assert all(int(n) >= saved["r"].size for n in re.findall(r"Progress: (\d+)", output))
    final = checked_front(out)
    assert_continues(saved, final)
    assert final["gap"] <= 0.05 and not checkpoint.exists()
    assert_gap_is_honest(final)


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
def test_ctrl_c_leaves_a_valid_front(inputs, out):
    with started("matrad_invrob", "front", *inputs, "--out", out, *ENDLESS) as run:
        wait_for_plans(12, out, run)
        run.send_signal(signal.SIGINT)
        output = run.communicate(timeout=240)[0]
    assert run.returncode == 130 and "Interrupted" in output and "Traceback" not in output, output
    stored = checked_front(out)
    assert stored["r"].size >= 12 and 1e-4 < stored["gap"] < np.inf
    assert_gap_is_honest(stored)


@pytest.mark.parametrize("method", ["exact", "levels", "sdp"])
@pytest.mark.parametrize("seconds", [1e-6, 0.4])
def test_the_time_limit_leaves_a_valid_front(inputs, out, method, seconds):
    output = front(*inputs, "--out", out, *ENDLESS, "--method", method, "--time-limit", seconds)
    assert "time limit was reached" in output
    assert checked_front(out)["gap"] > 1e-4


@pytest.mark.parametrize("method", ["exact", "sdp"])
def test_refining_keeps_the_plans(inputs, out, tmp_path, method):
    coarse = tmp_path / "coarse.mat"
    front(*inputs, "--out", coarse, "--tolerance", 0.3, "--method", method)
    before = checked_front(coarse)
    tolerance = 0.5 * before["gap"].item()
    front(*inputs, "--out", out, "--tolerance", tolerance, "--method", method, "--refine", coarse)
    after = checked_front(out)
    assert after["r"].size > before["r"].size and after["gap"] <= tolerance
    assert_continues(before, after)


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            yield client.get_executor()


@pytest.mark.parametrize("method", ["exact", "sdp"])
def test_solves_spread_over_an_executor(inputs, out, executor, method, monkeypatch):
    sent, submit = [], executor.submit
    monkeypatch.setattr(executor, "submit", lambda *job: sent.append(job) or submit(*job))
    case, protocol = load_case(inputs[0]), load_protocol(inputs[1])
    result = compute_front(case, protocol, method=method, tolerance=0.15, executor=executor)
    result.save(out)
    stored = checked_front(out)
    assert len(sent) >= 3 and result.stopped_by is None and stored["gap"] <= 0.15
    if method == "exact":
        assert_gap_is_honest(stored)
