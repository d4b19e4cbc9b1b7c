"""Cohorts: the library function, and the command on real Dask clusters."""

import multiprocessing
import os
import re
import shutil
import signal
import socket
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack

import dask
import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

from matrad_invrob import InputError, compute_cohort
from matrad_invrob.cli import main
from matrad_invrob.errors import warn
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.study.cohort import case as batch_case
from matrad_invrob.study.cohort import front_job
from matrad_invrob.study.cohort.cluster import share_machine
from tests.support.processes import hooked, read_csv, started, wait_until
from tests.support.small_case import checked_front, protocol_text, save_case

PROTOCOL = parse_protocol(protocol_text())


@pytest.fixture
def cases(tmp_path):
    return [save_case(tmp_path / f"case{seed}.mat", seed) for seed in range(3)]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def batch(tmp_path, out):
    """The command up to its workspaces."""
    (tmp_path / "p.toml").write_text(protocol_text())
    return ["batch", "--out", str(out), "--tolerance", "0.1", str(tmp_path / "p.toml")]


def statuses(cases, out, protocol=PROTOCOL, **settings):
    return [r.status for r in compute_cohort(cases, protocol, out, **{"tolerance": 0.2} | settings)]


def test_bad_cases_do_not_stop_the_others(cases, out, tmp_path):
    (tmp_path / "=junk.mat").write_text("no workspace")
    other = save_case(tmp_path / "other.mat", names={"Near": "Far"})
    files = [tmp_path / "=junk.mat", cases[0], tmp_path / "absent.mat", other, cases[1]]
    assert statuses(files, out) == ["failed", "computed", "failed", "failed", "computed"]
    rows = read_csv(out / "summary.csv")
    assert [row["name"] for row in rows] == ["'=junk", "case0", "absent", "other", "case1"]
    assert '"Near"' in rows[3]["message"] and rows[3]["front"] == ""
    for seed, row in enumerate([rows[1], rows[4]]):
        front = checked_front(out / row["front"], seed)
        assert (int(row["plans"]), float(row["gap"])) == (front["r"].size, front["gap"].item())
        assert float(row["largest r"]) == front["r"].max()
        assert float(row["PTV mean at r = 0 (Gy)"]) > float(row["PTV mean at the largest r (Gy)"])
    assert len(list(out.iterdir())) == 3


def test_a_rerun_does_only_what_is_not_finished(cases, out):
    one, file = cases[:1], out / "case0.front.mat"
    assert statuses(one, out, time_limit=1e-6) == ["unfinished"]
    assert statuses(one, out) == ["refined"]
    before, written = checked_front(file), file.stat().st_mtime_ns
    save_case(cases[0], 0)  # the same content in a newer file
    assert statuses(one, out) == statuses(one, out, tolerance=0.5) == ["skipped"]
    assert file.stat().st_mtime_ns == written
    assert statuses(one, out, tolerance=before["gap"].item() / 2) == ["refined"]
    assert np.array_equal(checked_front(file)["w"][:, : before["r"].size], before["w"])

    save_case(cases[0], 7)
    assert statuses(one, out) == ["computed"]
    checked_front(file, 7)
    assert statuses(one, out, method="sdp") == ["computed"]
    assert statuses(one, out, method="sdp") == ["skipped"]
    assert statuses(one, out, parse_protocol(protocol_text(1)), method="sdp") == ["computed"]
    file.write_bytes(file.read_bytes()[:300])
    assert statuses(one, out) == ["computed"]
    assert "afresh" in read_csv(out / "summary.csv")[0]["notes"]


def test_workspaces_of_one_name_keep_their_own_fronts(tmp_path, out):
    a, b, c = (save_case(tmp_path / name / "ct.mat", seed) for seed, name in enumerate("abc"))

    def run(*files):
        return [(r.name, r.status) for r in compute_cohort(files, PROTOCOL, out, tolerance=0.5)]

    assert run(a, a) == [("ct", "computed")]
    assert run(b) == [("b_ct", "computed")]
    assert run(c, b, a) == [("c_ct", "computed"), ("b_ct", "skipped"), ("ct", "skipped")]
    assert run(shutil.copytree(a.parent, tmp_path / "copy") / "ct.mat") == [("ct", "skipped")]
    for seed, name in enumerate(["ct", "b_ct", "c_ct"]):
        checked_front(out / f"{name}.front.mat", seed)


def test_names_differ_in_more_than_case_and_spare_the_inputs(tmp_path):
    files = [tmp_path / name for name in ("x/A.mat", "y/a.mat", "b.mat", "b.front.mat")]
    for seed, file in enumerate(files):
        save_case(file, seed)
    content = files[3].read_bytes()
    results = compute_cohort(files, PROTOCOL, tmp_path, tolerance=0.5)
    assert [result.name for result in results[:2]] == ["x_A", "y_a"]
    assert files[3].read_bytes() == content
    for seed, result in enumerate(results):
        checked_front(result.front, seed)


def test_each_thread_keeps_its_own_notes(cases, out, monkeypatch):
    together, load = threading.Barrier(3, timeout=60), batch_case.load_case

    def noisy(path):
        together.wait()
        warn("for all")
        warn(path.name)
        together.wait()
        return load(path)

    monkeypatch.setattr(batch_case, "load_case", noisy)
    before = warnings.showwarning, list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        results = compute_cohort(cases, PROTOCOL, out, tolerance=0.5, executor=pool)
    assert [result.notes for result in results] == [("for all", case.name) for case in cases]
    assert (warnings.showwarning, warnings.filters) == before


def test_a_case_that_lacks_memory_is_tried_again_alone(cases, out, monkeypatch):
    free = iter([0.0, 1e12, 1e12, 1e12, 1e12])
    monkeypatch.setattr("matrad_invrob.planning.memory.available_bytes", lambda: next(free, 0.0))
    arrived = []
    with ThreadPoolExecutor(1) as pool:
        assert statuses(cases[:2], out, executor=pool, progress=arrived.append) == ["computed"] * 2
        (result,) = compute_cohort(cases[2:], PROTOCOL, out, executor=pool)
    assert [result.name for result in arrived] == ["case1", "case0"]
    assert result.status == "failed" and "GB are available" in result.message


def test_ctrl_c_within_a_case_ends_the_cohort(cases, out, monkeypatch):
    def interrupt(plans, gap):
        if plans == 2:
            raise KeyboardInterrupt

    compute = front_job.compute_front
    with monkeypatch.context() as patch:
        patch.setattr(
            front_job, "compute_front", lambda *a, **k: compute(*a, **k, progress=interrupt)
        )
        assert statuses(cases[:2], out) == ["interrupted"] * 2
    assert checked_front(out / "case0.front.mat")["r"].size == 2
    assert statuses(cases[:2], out) == ["refined", "computed"]


def test_a_broken_process_pool_is_reported(cases, out, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", hooked(tmp_path)["PYTHONPATH"])
    files = [cases[0], save_case(tmp_path / "poison.mat"), cases[1]]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert statuses(files, out, executor=pool) == ["computed", "failed", "failed"]
    checked_front(out / "case0.front.mat")
    assert "Run it again" in read_csv(out / "summary.csv")[2]["message"]


@pytest.mark.parametrize("wrong", [{"tolerance": 0}, {"method": "best"}, {"solver": "ipopt"}])
def test_bad_settings_are_refused_once(cases, out, wrong):
    with pytest.raises(InputError):
        statuses(cases, out, **wrong)
    assert not out.exists()


def test_workers_share_the_cores_and_fit_in_memory():
    rng = np.random.default_rng(0)
    for cores, count in rng.integers(1, 65, (50, 2)):
        workers, threads = share_machine(cores, 1e12, [10**6] * count, None)
        assert workers == min(cores, count) and cores / 2 < workers * threads <= cores
    assert share_machine(16, 16e9, [10**6, 500 * 10**6] * 8, None) == (2, 8)
    assert share_machine(16, 1e8, [10**9] * 8, None) == (1, 16)
    assert share_machine(2, 1e8, [10**9] * 8, 4) == (4, 1)


def test_without_dask_the_command_says_how_to_get_it(batch, cases, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = CliRunner().invoke(main, [*batch, str(cases[0])])
    assert result.exit_code == 2 and 'pip install "dask[distributed]"' in result.output


def test_a_scheduler_that_does_not_answer(batch, cases):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        command = [*batch, str(cases[0]), "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}"]
        result = CliRunner().invoke(main, command)
        assert result.exit_code == 2 and "no Dask scheduler answers" in result.output
        result = CliRunner().invoke(main, [*command, "--workers", "2"])
        assert result.exit_code == 2 and "--workers" in result.output


def test_every_front_arrives_though_a_worker_is_ended(batch, cases, out, tmp_path):
    with ExitStack() as stack:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        cluster = stack.enter_context(LocalCluster(n_workers=0, **options))
        client, address = stack.enter_context(Client(cluster)), cluster.scheduler_address
        worker = ["distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--no-nanny"]
        worker += ["--nthreads", 1, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        doomed = stack.enter_context(started(*worker, env=hooked(tmp_path, stall=True)))
        stack.enter_context(started(*worker))
        client.wait_for_workers(2, timeout=240)
        run = stack.enter_context(started("matrad_invrob", *batch, *cases, "--scheduler", address))
        wait_until((tmp_path / "stalled").exists, run)
        doomed.kill()
        output = run.communicate(timeout=240)[0]
        assert run.returncode == 0, output
        assert len(client.nthreads()) == 1
    assert output.count("Resuming from the checkpoint") == 1
    for seed in range(3):
        assert checked_front(out / f"case{seed}.front.mat", seed)["gap"] <= 0.1
    assert not list(out.glob("*.checkpoint"))


def test_on_this_machine_a_case_that_kills_its_worker_is_reported(batch, cases, out, tmp_path):
    files = [save_case(tmp_path / "poison.mat"), *cases]
    environment = hooked(tmp_path) | dict.fromkeys(
        ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "64"
    )
    with started("matrad_invrob", *batch, *files, "--workers", 2, env=environment) as run:
        output = run.communicate(timeout=400)[0]
    assert run.returncode == 1 and "Traceback" not in output, output
    rows = read_csv(out / "summary.csv")
    assert [row["status"] for row in rows] == ["failed", *["computed"] * 3]
    assert "died" in rows[0]["message"]
    for seed in range(3):
        checked_front(out / f"case{seed}.front.mat", seed)
    assert [file.name for file in tmp_path.glob("bound-*")] == ["bound-127.0.0.1-0"]
    in_workers = set(tmp_path.glob("threads-*")) - {tmp_path / f"threads-{run.pid}"}
    assert max(int(file.read_text()) for file in in_workers) <= max(1, os.cpu_count() // 2)


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT to a process group, as a terminal does")
def test_ctrl_c_ends_the_workers_and_a_rerun_goes_on(batch, cases, out, tmp_path):
    options = {"env": hooked(tmp_path, stall=True), "start_new_session": True}
    with started("matrad_invrob", *batch, *cases[:2], "--workers", 1, **options) as run:
        wait_until((tmp_path / "stalled").exists, run)
        children = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, signal.SIGINT)
        output = run.communicate(timeout=240)[0]
    assert run.returncode == 130 and "Traceback" not in output, output
    alive = psutil.wait_procs(children, timeout=5)[1]
    assert children and all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    assert [row["status"] for row in read_csv(out / "summary.csv")] == ["interrupted"] * 2
    results = compute_cohort(cases[:2], PROTOCOL, out, tolerance=0.1)
    assert any("Resuming" in note for result in results for note in result.notes)
    for seed, result in enumerate(results):
        checked_front(result.front, seed)


def test_batch_says_how_far_the_cases_under_way_are(batch, cases, out, tmp_path):
    code = "from matrad_invrob.cli import batch, main; batch._PAUSE = 0.2; main()"
    (tmp_path / "hasty.py").write_text(f"if __name__ == '__main__':\n    {code}")
    with started("hasty", *batch, *cases[:2], "--workers", 1, env=hooked(tmp_path, True)) as run:
        lines = (line for line in run.stdout if " has " in line)
        assert re.match(
            r"Progress: 0 of 2 cases done after \d+ s; case\d has 1 plan, no", next(lines)
        )
