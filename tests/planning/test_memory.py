"""Limits on memory beside the machine's own."""

import math

import pytest
from distributed import Client, LocalCluster

from matrad_invrob.planning import memory

GB = 10**9


def room(root, membership, files):
    for name, content in {"../../../proc/self/cgroup": membership, **files}.items():
        file = (root / "sys/fs/cgroup" / name).resolve()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{content}\n")
    return memory._room_in_cgroups(root)


@pytest.mark.parametrize("folder", ["memory/slurm/job_7/step_0", "memory/slurm/job_7", "memory"])
def test_cgroup_v1_in_a_job_and_in_a_container(tmp_path, folder):
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        f"{folder}/memory.limit_in_bytes": 8 * GB,
        f"{folder}/memory.usage_in_bytes": 7 * GB,
        f"{folder}/memory.stat": f"rss 1\ntotal_inactive_file {3 * GB}\ntotal_active_file {GB}",
    }
    assert room(tmp_path, "5:cpu,cpuacct:/\n4:memory:/slurm/job_7/step_0\n0::/", files) == 5 * GB


def test_cgroup_v2_takes_the_tightest_group(tmp_path):
    files = {
        "a/b/memory.max": "max",
        "a/b/memory.high": 6 * GB,
        "a/b/memory.current": GB,
        "a/memory.max": 8 * GB,
        "a/memory.current": 5 * GB,
        "a/memory.stat": f"inactive_file {GB}",
        "other/memory.max": 1,
    }
    assert room(tmp_path, "0::/a/b", files) == 4 * GB


def test_no_cgroups_are_no_limit(tmp_path):
    assert memory._room_in_cgroups(tmp_path) == math.inf


def test_a_dask_workers_own_limit():
    options = {"dashboard_address": None, "host": "127.0.0.1", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=1, memory_limit=GB, **options) as cluster,
        Client(cluster) as client,
    ):
        assert 0.3 * GB < client.submit(memory.available_bytes).result() < 0.95 * GB
        assert memory._room_in_worker() == math.inf
