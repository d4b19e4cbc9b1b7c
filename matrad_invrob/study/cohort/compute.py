"""Fronts or plans for a cohort of cases, on any executor."""

import contextlib
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, wait
from dataclasses import replace
from typing import Any
from uuid import uuid4

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike, check_writable, make_folder
from matrad_invrob.pareto.search.methods import Options
from matrad_invrob.planning import OPTIMUM_TOLERANCE
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.cohort.case import CaseResult, Job, run_case
from matrad_invrob.study.cohort.front_job import FrontJob
from matrad_invrob.study.cohort.names import files_for
from matrad_invrob.study.cohort.plan_job import PlanJob
from matrad_invrob.study.cohort.summary import SUMMARY, Summary
from matrad_invrob.study.plans.optimum import check_tolerance
from matrad_invrob.study.plans.wishes import level_of


def compute_cohort(
    workspaces: Iterable[PathLike],
    protocol: Protocol | None,
    out: PathLike,
    *,
    method: str = "exact",
    tolerance: float = 0.04,
    solver: str = "interior",
    time_limit: float | None = None,
    force: bool = False,
    executor: Executor | None = None,
    progress: Callable[[CaseResult], None] | None = None,
) -> list[CaseResult]:
    """Write NAME.front.mat for each workspace file, and summary.csv, to the folder ``out``.

    A case that fails does not stop the others. A front that is there already is kept if it is
    finished, and else refined or replaced. Ctrl-C ends the run, and the cases that are left are
    returned as "interrupted". The results are in the order of the workspaces.

    protocol, method, tolerance, solver: as in ``compute_front``.
    time_limit: seconds for each case.
    force: replace a file that is no front, or no summary, where one is to be written.
    executor: runs the cases, on workers that see the same files; by default they run in turn.
    progress: called with each result as it arrives.
    """
    Options(method, tolerance, backend_named(solver), time_limit)  # refused once, not for each case
    settings = {
        "method": method,
        "tolerance": tolerance,
        "solver": solver,
        "time_limit": time_limit,
    }
    return _run(FrontJob, workspaces, protocol, out, settings, force, executor, progress)


def optimize_cohort(
    workspaces: Iterable[PathLike],
    protocol: Protocol | None,
    out: PathLike,
    *,
    robustness: float | None = None,
    tolerance: float = OPTIMUM_TOLERANCE,
    solver: str = "interior",
    time_limit: float | None = None,
    force: bool = False,
    executor: Executor | None = None,
    progress: Callable[[CaseResult], None] | None = None,
) -> list[CaseResult]:
    """As ``compute_cohort``, but with the plan of ``optimize`` for each case, in NAME.plan.mat.

    summary.csv has their scorecards. A plan that was stopped early is computed afresh.
    """
    check_tolerance(tolerance)
    Solver.started(backend_named(solver), time_limit)  # refused once, not for each case
    level = None if robustness is None else level_of(robustness)
    settings = {
        "robustness": level,
        "tolerance": tolerance,
        "solver": solver,
        "time_limit": time_limit,
    }
    return _run(PlanJob, workspaces, protocol, out, settings, force, executor, progress)


def _run(
    kind: type[Job],
    workspaces: Iterable[PathLike],
    protocol: Protocol | None,
    out: PathLike,
    settings: dict[str, Any],
    force: bool,
    executor: Executor | None,
    progress: Callable[[CaseResult], None] | None,
) -> list[CaseResult]:
    if isinstance(workspaces, str | os.PathLike) or not isinstance(protocol, Protocol | None):
        raise InputError("expected a list of workspace files, and a Protocol from load_protocol.")
    folder = make_folder(out).absolute()
    check_writable(folder / uuid4().hex)
    summary = Summary(folder / SUMMARY, force, kind.kind)
    jobs = [
        kind(workspace, file, protocol, settings, os.path.isfile(file), force)  # noqa: PTH113
        for workspace, file in files_for(workspaces, folder, kind.suffix()).items()
    ]
    results = {job.workspace: job.result("interrupted") for job in jobs}
    arrivals = _in_turn(jobs) if executor is None else _spread(jobs, executor)
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(arrivals):
        for result in arrivals:
            results[result.workspace] = result
            summary.write(list(results.values()))
            if progress is not None:
                progress(result)
            if result.status == "interrupted":
                break
    summary.write(list(results.values()))
    return list(results.values())


def _in_turn(jobs: Sequence[Job]) -> Generator[CaseResult, None, None]:
    for job in jobs:
        try:
            yield run_case(job)
        except MemoryError as error:
            yield _lost(job, error)


def _spread(jobs: Sequence[Job], executor: Executor) -> Generator[CaseResult, None, None]:
    """All side by side, and then alone each one that gave no result.

    Such a case may only have been short of the memory that others held, or have waited on a
    worker that another case killed.
    """
    again = []
    for job, outcome in _outcomes(jobs, executor):
        if isinstance(outcome, CaseResult):
            yield outcome
        else:
            again.append((job, outcome))
    for job, error in again:
        ((_, outcome),) = _outcomes([replace(job, token=uuid4().hex)], executor)
        yield outcome if isinstance(outcome, CaseResult) else _lost(job, error)


def _outcomes(
    jobs: Sequence[Job], executor: Executor
) -> Iterator[tuple[Job, CaseResult | BaseException]]:
    pending = {}
    try:
        for job in jobs:
            try:
                pending[executor.submit(run_case, job)] = job
            except Exception as error:  # each kind of executor has its own for being out of order
                yield job, error
        while pending:
            # On Windows, a wait with no end is deaf to Ctrl-C.
            for future in wait(pending, 1.0, FIRST_COMPLETED).done:
                failure = CancelledError() if future.cancelled() else future.exception()
                if isinstance(failure, KeyboardInterrupt):
                    raise failure
                yield pending.pop(future), failure or future.result()
    finally:
        for future in pending:
            future.cancel()


def _lost(job: Job, error: BaseException) -> CaseResult:
    if isinstance(error, MemoryError):
        message = f"Out of memory: {error}" if str(error) else "Out of memory."
    elif type(error).__name__ == "KilledWorker":  # Dask's, which need not be installed
        message = "Each worker that ran this case died, perhaps for lack of memory."
    elif isinstance(error, BrokenExecutor | CancelledError):
        message = "A worker or the scheduler was lost before this case was done. Run it again."
    else:
        message = f"The executor could not run this case. {type(error).__name__}: {error}"
    return job.result("failed", message)
