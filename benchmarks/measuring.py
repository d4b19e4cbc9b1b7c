"""Running a command in a process of its own, for its time and its peak memory."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil
import scipy.io

_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Run:
    """What a command took. If it was stopped, the time is a lower bound."""

    seconds: float
    gigabytes: float
    stopped: bool
    output: str


def measure(words: Sequence[object], limit: float = float("inf")) -> Run:
    """Run Python with these arguments, and stop it after ``limit`` seconds."""
    with tempfile.TemporaryFile("w+") as log:
        start, peak, stopped = time.perf_counter(), 0, False
        child = psutil.Popen([sys.executable, *map(str, words)], stdout=log, stderr=log)
        while child.poll() is None:
            with contextlib.suppress(psutil.Error, OSError):
                peak = max(peak, _peak_bytes(child))
            if stopped := time.perf_counter() - start > limit:
                child.kill()
                child.wait()
                break
            with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                child.wait(_POLL_SECONDS)
        seconds = time.perf_counter() - start
        log.seek(0)
        output = log.read()
    if child.returncode and not stopped:
        sys.exit(output)
    return Run(seconds, peak / 1e9, stopped, output)


def _peak_bytes(process: psutil.Process) -> int:
    """The system's own high-water mark where it keeps one, so that no spike is missed."""
    if sys.platform == "linux":
        status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
        return 1024 * int(status.split()[0]) if status else 0
    memory = process.memory_info()
    return getattr(memory, "peak_wset", memory.rss)


def front_command(
    workspace: Path, protocol: Path, out: Path, *options: object, repeats: int = 1
) -> tuple[Run, int, float]:
    """The whole ``front`` command: its median run, the number of plans and the gap."""
    words = ["-m", "matrad_invrob", "front", workspace, protocol, "--out", out, *options]
    runs = sorted((measure(words) for _ in range(repeats)), key=lambda run: run.seconds)
    stored = scipy.io.loadmat(out, variable_names=["r", "gap"])
    return runs[len(runs) // 2], stored["r"].size, float(stored["gap"][0, 0])


def print_row(*cells: object, head: bool = False) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if head:
        print("|" + "---|" * len(cells), flush=True)
