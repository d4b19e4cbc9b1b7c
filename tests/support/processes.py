"""Running commands in processes of their own, and waiting for what they do."""

import csv
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

# Runs in every Python process below the test, workers too, and acts as files are opened or renamed.
_HOOK = """
import os, pathlib, sys, time

def hook(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".mat") and "threadpoolctl" in sys.modules:
        threads = [pool["num_threads"] for pool in sys.modules["threadpoolctl"].threadpool_info()]
        (HERE / f"threads-{os.getpid()}").write_text(str(max(threads, default=1)))
    if event == "open" and str(arguments[0]).endswith("poison.mat"):
        os._exit(1)
    if event == "socket.bind" and isinstance(arguments[1], tuple):
        (HERE / f"bound-{arguments[1][0]}-{arguments[1][1]}").touch()
    if event == "os.rename" and os.environ.get("STALL") and ".front.mat" in str(arguments[1]):
        if os.path.exists(str(arguments[1]).removesuffix(".checkpoint") + ".checkpoint"):
            (HERE / "stalled").touch()
            time.sleep(600)

HERE = pathlib.Path(__file__).parent
sys.addaudithook(hook)
"""


def hooked(folder, stall=False):
    """An environment in which "poison.mat" kills its reader, and sockets and BLAS leave traces.

    With ``stall``, a case stops for good after its first checkpoint, and "stalled" appears.
    """
    (folder / "sitecustomize.py").write_text("import threadpoolctl\n" + _HOOK)
    return os.environ | {"PYTHONPATH": str(folder), "STALL": "1" if stall else ""}


@contextmanager
def started(module, *arguments, **options):
    """``python -m module``, which is ended with all its children when the block is left."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    with subprocess.Popen(command, **pipes | options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for one in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        one.kill()


def wait_until(condition, process):
    """Poll, and fail if the process that should bring the condition about ends first."""
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.02)


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))
