"""An estimate of the memory that a front needs, so that what cannot fit is refused at once."""

import math
import sys
from pathlib import Path

import psutil

from matrad_invrob.errors import InputError
from matrad_invrob.planning.problem import Problem
from matrad_invrob.solvers.linalg.rows import WIDE_RATIO

_GB = 1e9
_ALWAYS_IN = 4000  # beamlets; of any further ones, about a third are in use at a time
_ROWS_PER_COLUMN = 5
_BYTES_PER_ENTRY = 24  # the program of a round, its predecessor, and their tiles
_SIDE_BY_SIDE = 1.5  # two solves are seldom at their largest together
# The files with a group's limits and with its usage, and the entries of memory.stat that are cache.
_CGROUP_V1 = (
    ("memory.limit_in_bytes",),
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_CGROUP_V2 = ("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")


def needed_bytes(problem: Problem, method: str) -> tuple[float, float]:
    """Beyond the case itself: what the dense working set takes, and what the voxel doses take."""
    program = problem.program
    columns = min(program.size, _ALWAYS_IN) + max(0, program.size - _ALWAYS_IN) / 3
    rows = sum(len(term) * len(term.perturbations) for term in program.terms())
    working = min(rows, _ROWS_PER_COLUMN * min(program.size, _ALWAYS_IN))
    copies = _SIDE_BY_SIDE * (2 if method == "sdp" else 1)
    dense = copies * working * (8 * program.size + _BYTES_PER_ENTRY * columns)
    normal = 24 * (2 * columns if method == "sdp" else min(columns, WIDE_RATIO * working)) ** 2
    matrices = {op for extremes in problem.model.extremes.values() for op in extremes}
    doses = 8 * (3 * len(matrices) * problem.model.grid.size + 4 * rows)
    return dense + normal, doses


def available_bytes() -> float:
    """Free memory, within the limits of a container, a cluster job and a Dask worker."""
    return min(float(psutil.virtual_memory().available), _room_in_cgroups(), _room_in_worker())


def _room_in_cgroups(root: Path = Path("/")) -> float:
    """The least that is left in this process's control groups and in those above them."""
    rooms = [math.inf]
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        limits, usage, cache = _CGROUP_V1 if controllers else _CGROUP_V2
        # In a container the group's own folder is the top one, whatever the line says.
        own = Path(group.lstrip("/"))
        for place in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / place
            for limit in filter(str.isdigit, (_text(folder / name) for name in limits)):
                rooms.append(int(limit) - _used_in(folder, usage, cache))
    return min(rooms)


def _used_in(folder: Path, usage: str, cache: tuple[str, ...]) -> int:
    """What all processes of a group hold, without cached files, which give way."""
    rows = (line.split() for line in _text(folder / "memory.stat").splitlines())
    cached = sum(int(row[1]) for row in rows if row and row[0] in cache)
    held = _text(folder / usage)
    return int(held) - cached if held.isdigit() else psutil.Process().memory_info().rss


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8", errors="replace").strip()
    except OSError:
        return ""


def _room_in_worker() -> float:
    """What is left before Dask ends the worker that this code runs in, if it runs in one."""
    if "distributed" not in sys.modules:
        return math.inf
    import dask
    from distributed import get_worker

    try:
        limit = get_worker().memory_manager.memory_limit
    except ValueError:
        return math.inf
    share = dask.config.get("distributed.worker.memory.terminate")
    return limit * share - psutil.Process().memory_info().rss if limit and share else math.inf


def check_memory(problem: Problem, method: str, limit_gb: float | None = None) -> None:
    """Refuse a front that would need more than is free, or than ``limit_gb``."""
    if limit_gb is not None and not limit_gb > 0:
        raise InputError(f"the memory limit must be above 0 GB, got {limit_gb}.")
    dense, doses = needed_bytes(problem, method)
    room = available_bytes() if limit_gb is None else limit_gb * _GB
    if dense + doses > room:
        advice = (
            f"Use fewer than these {problem.program.size:,} beamlets (wider bixels or spots)"
            if dense > doses
            else 'Use grid = "dose", a coarser grid or fewer scenarios'
        )
        larger = "a larger machine. To try all the same, set a higher memory limit"
        if limit_gb is None and _room_in_worker() < dense + doses:
            larger = "Dask workers with a higher --memory-limit"
        raise InputError(
            f"this front needs about {(dense + doses) / _GB:.2g} GB beyond the case itself, and "
            f"{max(room, 0) / _GB:.2g} GB are available. {advice}, or {larger}."
        )
