"""Other people's solvers behind the same interface as the interior-point method."""

import contextlib
import io
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

from matrad_invrob.arrays import Indices, Sparse, Vector
from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.solvers.linear import Answer, Backend, LinearProgram, Status, Task, matching
from matrad_invrob.solvers.tuned import InteriorPoint

BackendFactory: TypeAlias = Callable[[], Backend]


def highs_model(cost: Vector, rows: Sparse, bounds: Vector, lower: Vector, upper: Vector) -> Any:
    """A silent HiGHS instance that holds ``min cost @ x, rows @ x <= bounds`` (CSR) in a box."""
    import highspy

    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    model.setOptionValue("primal_feasibility_tolerance", 1e-9)
    model.setOptionValue("dual_feasibility_tolerance", 1e-9)
    model.setOptionValue("small_matrix_value", 1e-12)
    empty = np.zeros(0, np.int32)
    model.addCols(len(cost), cost, lower, upper, 0, empty, empty, np.zeros(0))
    floor = np.full(len(bounds), -np.inf)
    model.addRows(len(bounds), floor, bounds, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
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
            while not wait([future], 0.1).done:  # on Windows, Ctrl-C ends no wait
                pass
        finally:
            stop.set()
    return future.result()


class Scaled:
    """A program with variables, rows and cost of order one, for solvers with fixed tolerances."""

    def __init__(self, lp: LinearProgram) -> None:
        cost, rows, lower, upper = lp.flat()
        self.width = len(lp.cost)
        self.columns = np.r_[lp.scale, np.zeros(len(lp.hinges))]
        self.columns[self.width :] = (abs(rows[lp.hinges]) @ self.columns) + 1e-30
        self.sizes = np.maximum(abs(rows) @ self.columns, np.abs(lp.bounds)) / 10
        self.sizes[self.sizes == 0] = 1.0
        self.unit = float(np.abs(cost * self.columns).max()) or 1.0
        rows.data *= self.columns[rows.indices] / np.repeat(self.sizes, np.diff(rows.indptr))
        self.cost, self.rows = cost * self.columns / self.unit, rows
        self.bounds = lp.bounds / self.sizes
        self.lower, self.upper = lower / self.columns, upper / self.columns

    def back(self, answer: Answer) -> Answer:
        if answer.status is not Status.SOLVED:
            return answer
        x = (answer.x * self.columns)[: self.width]
        return Answer(Status.SOLVED, x, answer.duals * self.unit / self.sizes)


class Highs:
    """HiGHS's simplex method, started from its last basis."""

    def __init__(self) -> None:
        self._basis: tuple[Indices, Indices, Any] | None = None

    def solve(self, lp: LinearProgram, task: Task) -> Answer:
        deadline, scaled = time.monotonic() + task.seconds, Scaled(lp)
        column_ids = np.r_[lp.column_ids, -1 - lp.row_ids[lp.hinges]]
        for method in ("simplex", "ipm"):
            model = highs_model(scaled.cost, scaled.rows, scaled.bounds, scaled.lower, scaled.upper)
            model.setOptionValue("solver", method)
            model.setOptionValue("time_limit", max(deadline - time.monotonic(), 0.0))
            if self._basis is not None and method == "simplex":
                model.setBasis(_carried_over(self._basis, lp.row_ids, column_ids))
            answer = _interruptible_answer(model)
            if answer.status is not Status.STALLED:
                break
        solved = answer.status is Status.SOLVED
        self._basis = (lp.row_ids, column_ids, model.getBasis()) if solved else None
        return scaled.back(answer)


def _carried_over(last: tuple[Indices, Indices, Any], rows: Indices, columns: Indices) -> Any:
    """A basis in which new rows are slack and new columns are at their lower bound."""
    import highspy

    def statuses(old_ids: Indices, old: list[Any], ids: Indices, default: Any) -> list[Any]:
        new = [default] * len(ids)
        for was, now in zip(*matching(old_ids, ids), strict=True):
            new[now] = old[was]
        return new

    (old_rows, old_columns, old), basis = last, highspy.HighsBasis()
    basis.row_status = statuses(old_rows, old.row_status, rows, highspy.HighsBasisStatus.kBasic)
    basis.col_status = statuses(
        old_columns, old.col_status, columns, highspy.HighsBasisStatus.kLower
    )
    basis.alien = True
    return basis


class Conic:
    """Clarabel or MOSEK, through CVXPY."""

    def __init__(self, name: str) -> None:
        self.name = name

    def solve(self, lp: LinearProgram, task: Task) -> Answer:
        import cvxpy as cp

        scaled = Scaled(lp)
        x = cp.Variable(len(scaled.cost), bounds=[scaled.lower, scaled.upper])
        rows = [scaled.rows @ x <= scaled.bounds] if len(scaled.bounds) else []
        problem = cp.Problem(cp.Minimize(scaled.cost @ x), rows)
        limit: dict[str, Any] = {"time_limit": task.seconds} if task.seconds < np.inf else {}
        if limit and self.name == "mosek":
            limit = {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": task.seconds}}
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # an inaccurate answer is checked like any other
            problem.solve(solver=self.name.upper(), **limit)
        if problem.status in cp.settings.INF_OR_UNB:
            return Answer.failed(Status.INFEASIBLE)
        if x.value is None or problem.status == cp.USER_LIMIT:
            return Answer.failed(Status.STALLED)
        duals = np.asarray(rows[0].dual_value) if rows else np.zeros(0)
        return scaled.back(Answer(Status.SOLVED, x.value, duals))


@cache
def mosek_obstacle() -> str | None:
    """Why MOSEK cannot be used on this machine, or None if it can."""
    try:
        import mosek
    except ImportError:
        return 'MOSEK is not installed. Install the "mosek" extra of matrad-invrob'
    try:
        with contextlib.redirect_stdout(io.StringIO()), mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        return f"MOSEK finds no valid licence ({error}). Set MOSEKLM_LICENSE_FILE"
    return None


def require_mosek() -> None:
    """Refuse, with the reason, if MOSEK cannot be used."""
    if obstacle := mosek_obstacle():
        raise InputError(f"{obstacle}, or leave out the choice of solver: the default needs none.")


BACKENDS: dict[str, BackendFactory] = {
    "interior": InteriorPoint,
    "highs": Highs,
    "clarabel": partial(Conic, "clarabel"),
    "mosek": partial(Conic, "mosek"),
}


def backend_named(name: str) -> BackendFactory:
    """What makes the back end of that name."""
    if name.lower() not in BACKENDS:
        raise InputError(f'no solver "{name}". {suggestion(name, BACKENDS)}')
    if name.lower() == "mosek":
        require_mosek()
    return BACKENDS[name.lower()]
