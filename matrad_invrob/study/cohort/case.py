"""One case of a cohort, as a worker does it: from the workspace file to the front file."""

import time
import uuid
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

from matrad_invrob.errors import InputError, InvRobError, warn
from matrad_invrob.files import check_writable
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.monitor import Monitor
from matrad_invrob.names import printable_lines
from matrad_invrob.pareto.search.methods import Options
from matrad_invrob.planning.memory import check_memory
from matrad_invrob.planning.problem import Problem
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.study.compute import compute_front, resumed_front
from matrad_invrob.study.files.replacing import DAMAGED, check_replaceable
from matrad_invrob.study.fronts.checkpoint import checkpoint_of, save_in_place_of_checkpoint
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.meaning import problem_for

Status: TypeAlias = Literal["computed", "refined", "skipped", "unfinished", "interrupted", "failed"]

FRONT_SUFFIX = ".front.mat"
_STOPS: dict[str, tuple[Status, str]] = {
    "time limit": ("unfinished", "The time limit was reached."),
    "interrupt": ("interrupted", ""),
    "solver": ("failed", "The solver stopped early. The plans so far are valid."),
}


@dataclass(frozen=True)
class CaseResult:
    """What became of one workspace of a cohort.

    ``status`` is "computed", "refined" (from an earlier front), "skipped" (as finished),
    "unfinished" (at the time limit), "interrupted" or "failed". ``front`` is the front file, if the
    case has a valid one. ``objectives`` gives, by name and in Gy, the balanced plan's value at
    r = 0 and what that becomes at ``largest_r``.
    """

    name: str
    workspace: Path
    status: Status
    message: str = ""
    front: Path | None = None
    plans: int | None = None
    largest_r: float | None = None
    robustness: str = ""  # what largest_r means
    gap: float | None = None
    objectives: dict[str, tuple[float, float]] = field(default_factory=dict)
    seconds: float | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Job:
    """All that a worker is sent. It reads and writes the files itself."""

    workspace: Path
    front: Path
    protocol: Protocol | None
    settings: dict[str, Any]  # for compute_front
    had_front: bool  # before this run
    force: bool  # replace a file that is no front
    # Dask answers a call that it has seen before from its memory, though the files have changed.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def result(self, status: Status, message: str = "") -> CaseResult:
        """A result with no front."""
        name = self.front.name.removesuffix(FRONT_SUFFIX)
        return CaseResult(name, self.workspace, status, message)


def run_case(job: Job) -> CaseResult:
    """Bring a case's front file up to date. Raises only for lack of memory, which may pass."""
    start, notes = time.monotonic(), list[str]()
    with Monitor(on_note=lambda note: notes.append(printable_lines(note)), hides_notes=True):
        try:
            result = _update(job)
        except InvRobError as error:
            result = job.result("failed", str(error))
        except MemoryError:
            raise
        except Exception as error:
            result = job.result("failed", f"Unexpected {type(error).__name__}: {error}")
    return replace(result, seconds=time.monotonic() - start, notes=tuple(dict.fromkeys(notes)))


def _update(job: Job) -> CaseResult:
    case = load_case(job.workspace)
    problem = problem_for(case, job.protocol)
    earlier = _earlier_front(job, problem)
    if earlier is not None and earlier.gap <= job.settings["tolerance"]:
        # A worker of this run may have saved it, and died before its result arrived.
        return _described(job, earlier, "skipped" if job.had_front else "computed")
    check_writable(job.front)
    if not job.force:
        check_replaceable(job.front, "front", DAMAGED)
    try:
        check_memory(problem, job.settings["method"])
    except InputError as error:
        raise MemoryError(str(error)) from None
    checkpoint = checkpoint_of(job.front)
    front = compute_front(case, job.protocol, **job.settings, resume=earlier, checkpoint=checkpoint)
    save_in_place_of_checkpoint(front, job.front)
    if front.stopped_by:
        return _described(job, front, *_STOPS[front.stopped_by])
    return _described(job, front, "computed" if earlier is None else "refined")


def _earlier_front(job: Job, problem: Problem) -> Front | None:
    """The front in the file, if it is of this workspace, protocol and method, and still valid."""
    if not job.front.is_file():
        return None
    options = Options(job.settings["method"], job.settings["tolerance"])
    try:
        return resumed_front(job.front, problem, options)
    except InputError as error:
        reason = str(error).removeprefix(f"{job.front}: ").split(". ")[0].removesuffix(".")
        warn(f"Computed afresh. The earlier front {reason}.")
        return None


def _described(job: Job, front: Front, status: Status, message: str = "") -> CaseResult:
    top = float(front.r.max())
    ends = map(tuple, front.price([0.0, top]).tolist())
    return replace(
        job.result(status, message),
        front=job.front,
        plans=len(front),
        largest_r=top,
        robustness=front.describe(top),
        gap=front.gap,
        objectives=dict(zip(front.objective_names, ends, strict=True)),
    )
