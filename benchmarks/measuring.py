"""Running a command in a process of its own, for its time and its peak memory."""

import contextlib
import json
import logging
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import scipy.io

_POLL_SECONDS = 0.02
_FAMILY_SECONDS = 0.5  # between looks for child processes, each of which reads the process table
_REPORT = "Result: "


@dataclass(frozen=True)
class Run:
    """What a command took. If it was stopped, the time is a lower bound."""

    seconds: float
    gigabytes: float
    stopped: bool
    output: str

    @property
    def reported(self) -> dict[str, Any]:
        """What the command gave to ``report``."""
        return json.loads(self.output.rpartition(_REPORT)[2].splitlines()[0])


def report(**result: object) -> None:
    """Hand a contestant's result to the script that runs it."""
    print(_REPORT + json.dumps(result), flush=True)


def measure(
    words: Sequence[object], limit: float = float("inf"), python: str = sys.executable
) -> Run:
    """Run Python with these arguments, and stop it after ``limit`` seconds."""
    with tempfile.TemporaryFile("w+") as log:
        start, peak, stopped = time.perf_counter(), 0, False
        child = psutil.Popen([python, *map(str, words)], stdout=log, stderr=log)
        family, next_look = [child], start + _FAMILY_SECONDS
        while child.poll() is None:
            with contextlib.suppress(psutil.Error):
                if time.perf_counter() > next_look:
                    next_look += _FAMILY_SECONDS
                    family = [child, *child.children(recursive=True)]
            peak = max(peak, sum(map(_peak_bytes, family)))
            if stopped := time.perf_counter() - start > limit:
                for process in family:
                    with contextlib.suppress(psutil.Error):
                        process.kill()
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
    try:
        if sys.platform == "linux":
            status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
            return 1024 * int(status.split()[0]) if status else 0
        memory = process.memory_info()
    except (psutil.Error, OSError):
        return 0
    return getattr(memory, "peak_wset", memory.rss)


def median_run(words: Sequence[object], repeats: int) -> Run:
    """Of that many runs, the one in the middle."""
    return sorted((measure(words) for _ in range(repeats)), key=lambda run: run.seconds)[
        repeats // 2
    ]


def front_command(
    workspace: Path, protocol: Path, out: Path, *options: object, repeats: int = 1
) -> tuple[Run, int, float]:
    """The whole ``front`` command: its median run, the number of plans and the gap."""
    words = ["-m", "matrad_invrob", "front", workspace, protocol, "--out", out, *options]
    run = median_run(words, repeats)
    stored = scipy.io.loadmat(out, variable_names=["r", "gap"])
    return run, stored["r"].size, float(stored["gap"][0, 0])


def print_row(*cells: object, head: bool = False) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if head:
        print("|" + "---|" * len(cells), flush=True)


class _SolverLog(logging.Handler):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def emit(self, record: logging.LogRecord) -> None:
        first, *rest = re.findall(r"\w+", record.getMessage()) or [""]
        if first in ("solve", "restart", "fallback"):
            self.counts[f"{first}s"] += 1
        if first == "fallback":
            name = next((word for word in rest if word != "to"), "an unnamed back end")
            self.counts[f"fallbacks to {name}"] += 1


@contextmanager
def counting_solves(counts: Counter[str]) -> Iterator[None]:
    """Count the solves, restarts and fallbacks that the package logs meanwhile."""
    logger, handler = logging.getLogger("matrad_invrob.solvers"), _SolverLog(counts)
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
