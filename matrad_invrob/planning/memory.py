"""An estimate of the memory that a front needs, so that what cannot fit is refused at once."""

from pathlib import Path

import psutil

from matrad_invrob.errors import InputError
from matrad_invrob.planning.problem import Problem
from matrad_invrob.solvers.normal import WIDE_RATIO

_GB = 1e9
_ALWAYS_IN = 4000  # beamlets; of any further ones, about a third are in use at a time
_ROWS_PER_COLUMN = 5
_BYTES_PER_ENTRY = 20  # the program of a round, its predecessor, and a copy in single precision


def needed_bytes(problem: Problem, method: str) -> tuple[float, float]:
    """Beyond the case itself: what the dense working set takes, and what the voxel doses take."""
    program = problem.program
    columns = min(program.size, _ALWAYS_IN) + max(0, program.size - _ALWAYS_IN) / 3
    rows = sum(len(term) * len(term.spreads) for term in program.terms())
    working = min(rows, _ROWS_PER_COLUMN * min(program.size, _ALWAYS_IN))
    copies = 2 if method == "sdp" else 1
    dense = copies * working * (8 * program.size + _BYTES_PER_ENTRY * columns)
    normal = 24 * (2 * columns if method == "sdp" else min(columns, WIDE_RATIO * working)) ** 2
    matrices = {op for extremes in problem.model.extremes.values() for op in extremes}
    doses = 8 * (3 * len(matrices) * problem.model.grid.size + 4 * rows)
    return dense + normal, doses


def available_bytes() -> float:
    """Free memory, within the limit of a container or a cluster job where there is one."""
    free = float(psutil.virtual_memory().available)
    try:
        group = Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2]
        own = Path("/sys/fs/cgroup", group)
        files = [folder / "memory.max" for folder in (own, *own.parents)]
        limits = [file.read_text().strip() for file in files if file.is_file()]
    except OSError:
        return free
    used = psutil.Process().memory_info().rss
    return min([free, *(int(limit) - used for limit in limits if limit.isdigit())])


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
        raise InputError(
            f"this front needs about {(dense + doses) / _GB:.2g} GB beyond the case itself, and "
            f"{max(room, 0) / _GB:.2g} GB are available. {advice}, or a larger machine. To try "
            "all the same, set a higher memory limit."
        )
