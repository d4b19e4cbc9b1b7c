"""HiGHS as a back end, and for the small linear programs of a front."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeAlias

import numpy as np

from matrad_invrob.arrays import Indices, Sparse, Vector
from matrad_invrob.solvers.backend import (
    STALLED,
    Answer,
    Backend,
    SmallProgram,
    Status,
    Task,
    matching,
)
from matrad_invrob.solvers.external.scaling import Scaled
from matrad_invrob.solvers.external.worker import POLL

Basis: TypeAlias = tuple[Indices, Indices]  # HiGHS's status of each row and of each column


def highs_model(cost: Vector, rows: Sparse, bounds: Vector, lower: Vector, upper: Vector) -> Any:
    """A silent HiGHS instance that holds ``min cost @ x, rows @ x <= bounds`` (CSR) in a box."""
    import highspy

    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    model.setOptionValue("primal_feasibility_tolerance", 1e-9)
    model.setOptionValue("dual_feasibility_tolerance", 1e-9)
    model.setOptionValue("small_matrix_value", 1e-12)
    empty = np.zeros(0, np.int32)
    floor, entries = np.full(len(bounds), -np.inf), (rows.indptr[:-1], rows.indices, rows.data)
    statuses = (
        model.addCols(len(cost), cost, lower, upper, 0, empty, empty, np.zeros(0)),
        model.addRows(len(bounds), floor, bounds, rows.nnz, *entries),
    )
    if highspy.HighsStatus.kError in statuses:
        model.clearModel()  # or what is left of it would be solved in its place
    return model


def highs_answer(model: Any) -> Answer:
    """Run a HiGHS instance."""
    model.run()
    status = model.getModelStatus().name
    if status != "kOptimal":
        return Answer.failed(Status.INFEASIBLE if "Infeasible" in status else Status.STALLED)
    solution = model.getSolution()
    return Answer(Status.SOLVED, np.array(solution.col_value), -np.array(solution.row_dual))


def _interruptible_answer(model: Any) -> Answer:
    """Run HiGHS in a thread, since Python notices Ctrl-C only while it runs code of its own."""
    stop = threading.Event()
    for hook in (model.cbSimplexInterrupt, model.cbIpmInterrupt):
        hook.subscribe(lambda event: event.interrupt(stop.is_set()))

    def run() -> Answer:
        answer = highs_answer(model)
        model.resetGlobalScheduler(False)  # or Windows may hang when the thread ends
        return answer

    with ThreadPoolExecutor(1) as pool:
        # A pool does not wait for a thread whose start Ctrl-C cut short, so it starts idle.
        pool.submit(lambda: None)
        try:
            future = pool.submit(run)
            while not wait([future], POLL).done:
                pass
        finally:
            stop.set()
    return future.result()


class Highs(Backend):
    """HiGHS's simplex method, started from its last basis."""

    name = "highs"

    def __init__(self) -> None:
        self._last: tuple[tuple[Indices, Indices], Basis] | None = None

    def solve(self, lp: SmallProgram, task: Task) -> Answer:
        scaled, ids = Scaled(lp), (lp.row_ids, np.r_[lp.column_ids, -1 - lp.row_ids[lp.hinges]])
        start = self._last and _carried_over(*self._last, ids)
        answer, basis = scaled.solved_by(_by_highs, task.seconds, start) or (STALLED, None)
        self._last = basis and (ids, basis)
        return scaled.back(answer)


def _by_highs(lp: Scaled, seconds: float, start: Basis | None) -> tuple[Answer, Basis | None]:
    import highspy

    deadline = time.monotonic() + seconds
    for method in ("simplex", "ipm"):
        model = highs_model(lp.cost, lp.rows, lp.bounds, lp.lower, lp.upper)
        model.setOptionValue("solver", method)
        model.setOptionValue("time_limit", max(deadline - time.monotonic(), 0.0))
        if start is not None and method == "simplex":
            basis = highspy.HighsBasis()
            basis.row_status = list(map(highspy.HighsBasisStatus, start[0].tolist()))
            basis.col_status = list(map(highspy.HighsBasisStatus, start[1].tolist()))
            basis.alien = True
            model.setBasis(basis)
        answer = _interruptible_answer(model)
        if answer.status is not Status.STALLED:
            break
    if answer.status is not Status.SOLVED:
        return answer, None
    basis = model.getBasis()
    rows, columns = (np.fromiter(map(int, s), int) for s in (basis.row_status, basis.col_status))
    return answer, (rows, columns)


def _carried_over(
    old_ids: tuple[Indices, Indices], old: Basis, ids: tuple[Indices, Indices]
) -> Basis:
    """A basis in which new rows are slack and new columns are at their lower bound."""
    from highspy import HighsBasisStatus

    def statuses(side: int, default: Any) -> Indices:
        new, (was, now) = np.full(len(ids[side]), int(default)), matching(old_ids[side], ids[side])
        new[now] = old[side][was]
        return new

    return statuses(0, HighsBasisStatus.kBasic), statuses(1, HighsBasisStatus.kLower)
