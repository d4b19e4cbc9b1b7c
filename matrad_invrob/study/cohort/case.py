"""One case of a cohort, as a worker does it: from the workspace file to its own file."""

import time
import uuid
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias

from matrad_invrob.errors import InputError, InvRobError, warn
from matrad_invrob.files import check_writable
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.monitor import Monitor
from matrad_invrob.names import printable_lines
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.memory import check_memory
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.scorecard import Score, Scorecard
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.study.files.replacing import DAMAGED, check_replaceable

Status: TypeAlias = Literal["computed", "refined", "skipped", "unfinished", "interrupted", "failed"]

STOPS: dict[str, tuple[Status, str]] = {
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
    r = 0 and what that becomes at ``largest_r``. From ``optimize_cohort``, a case has a ``plan``
    file and a ``scorecard`` instead, and ``largest_r`` is that plan's r.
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
    plan: Path | None = None
    scorecard: Scorecard | None = field(default=None, repr=False, compare=False)
    # By the sheet's names.
    _scores: tuple[Score, ...] = field(default=(), repr=False, compare=False)
    _units: dict[str, str] = field(default_factory=dict, repr=False, compare=False)


@dataclass(frozen=True)
class Job(ABC):
    """All that a worker is sent. It reads and writes the files itself."""

    workspace: Path
    file: Path
    protocol: Protocol | None
    settings: dict[str, Any]
    had_file: bool  # before this run
    force: bool  # replace a file of another kind
    # Dask answers a call that it has seen before from its memory, though the files have changed.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    kind: ClassVar[str]  # of its file

    @classmethod
    def suffix(cls) -> str:
        """How the name of its file ends."""
        return f".{cls.kind}.mat"

    @abstractmethod
    def update(self, case: Case) -> CaseResult:
        """Bring the file up to date."""

    def result(self, status: Status, message: str = "") -> CaseResult:
        """A result with no file."""
        name = self.file.name.removesuffix(self.suffix())
        return CaseResult(name, self.workspace, status, message)

    @property
    def found_finished(self) -> Status:
        """A worker of this run may have saved the file, and died before its result arrived."""
        return "skipped" if self.had_file else "computed"

    def check(self, problem: Problem, method: str) -> None:
        """Refuse work whose result could not be written, or that would not fit in memory."""
        check_writable(self.file)
        if not self.force:
            check_replaceable(self.file, self.kind, DAMAGED)
        try:
            check_memory(problem, method)
        except InputError as error:
            raise MemoryError(str(error)) from None

    def note_afresh(self, message: str) -> None:
        """Say why the file that is there is not used."""
        reason = message.removeprefix(f"{self.file}: ").split(". ")[0].removesuffix(".")
        warn(f"Computed afresh. The earlier {self.kind} {reason}.")


def run_case(job: Job) -> CaseResult:
    """Bring a case's file up to date. Raises only for lack of memory, which may pass."""
    start, notes = time.monotonic(), list[str]()
    with Monitor(on_note=lambda note: notes.append(printable_lines(note)), hides_notes=True):
        try:
            result = job.update(load_case(job.workspace))
        except InvRobError as error:
            result = job.result("failed", str(error))
        except MemoryError:
            raise
        except Exception as error:
            result = job.result("failed", f"Unexpected {type(error).__name__}: {error}")
    return replace(result, seconds=time.monotonic() - start, notes=tuple(dict.fromkeys(notes)))
