"""The Dask cluster that a command runs on: the user's, or one on this machine."""

import logging
import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from matrad_invrob.errors import InputError, warn
from matrad_invrob.planning.memory import available_bytes

_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# A guess at a worker's peak memory, made before any workspace is opened.
_BYTES_PER_WORKER = 0.7e9
_BYTES_PER_FILE_BYTE = 12


@contextmanager
def dask_executor(
    address: str | None, workers: int | None, workspaces: Sequence[str]
) -> Iterator[Executor]:
    """An executor on the scheduler at ``address``, or else on workers that are started here."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            f"{'batch' if address is None else '--scheduler'} needs Dask. Install it with: "
            'pip install "dask[distributed]"'
        ) from None
    with ExitStack() as stack:
        if address is None:
            client = Client(_local_cluster(stack, workers, workspaces), set_as_default=False)
        else:
            try:
                client = Client(address, set_as_default=False)
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"--scheduler {address}: no Dask scheduler answers there ({error}). Give an "
                    "address like tcp://HOST:8786, or none to run on this machine."
                ) from None
        stack.enter_context(client)
        if not client.nthreads():
            warn("The scheduler has no workers yet. The work waits for them.")
        yield client.get_executor()


def share_machine(
    cores: int, memory: float, sizes: Sequence[int], workers: int | None
) -> tuple[int, int]:
    """How many workers to start for files of these sizes, and the BLAS threads of each."""
    fitting = int(memory // (_BYTES_PER_WORKER + _BYTES_PER_FILE_BYTE * max(sizes, default=0)))
    count = max(1, min(workers or min(cores, fitting), len(sizes)))
    return count, max(1, cores // count)


def _local_cluster(stack: ExitStack, workers: int | None, workspaces: Sequence[str]) -> Any:
    import dask
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    sizes = [Path(path).stat().st_size for path in filter(os.path.isfile, workspaces)]
    count, threads = share_machine(CPU_COUNT, available_bytes(), sizes, workers)
    # Workers inherit the environment, and BLAS reads it once, as it loads.
    stack.enter_context(patch.dict(os.environ, dict.fromkeys(_THREAD_COUNTS, str(threads))))
    settings: dict[str, Any] = {
        "distributed.scheduler.allowed-failures": 1,
        "distributed.scheduler.worker-ttl": None,  # the nanny sees a death; silence is only work
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
        # Trimming the heap at each release would slow down work on large arrays.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    }
    stack.enter_context(dask.config.set(settings))
    scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    cluster = LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Even with no dashboard, the scheduler would take that one's usual port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,  # a large case may use what the small ones leave
        local_directory=scratch,
        silence_logs=logging.CRITICAL,
    )
    return stack.enter_context(cluster)
