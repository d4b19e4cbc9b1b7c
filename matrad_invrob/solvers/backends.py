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
from matrad_invrob.errors import InputError, suggestion, warn
from matrad_invrob.solvers.backend import Answer, Backend, LinearProgram, Status, Task, matching
from matrad_invrob.solvers.external.worker import POLL, call_apart
from matrad_invrob.solvers.interior.backend import InteriorPoint

BackendFactory: TypeAlias = Callable[[], Backend]
Basis: TypeAlias = tuple[Indices, Indices]  # HiGHS's status of each row and of each column

# Entries of a program. Up to here, a solver ends or heeds an interrupt within about a second, which
# is also what starting a process for it takes.
_SMALL = 200_000
_STALLED = Answer.failed(Status.STALLED)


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

    def solved_by(self, function: Callable[..., Any], seconds: float, *arguments: Any) -> Any:
        """``function(self, seconds, *arguments)``, or None if the time is up first."""
        if self.rows.nnz <= _SMALL:
            return function(self, seconds, *arguments)
        try:
            return call_apart(seconds, function, self, seconds, *arguments)
        except TimeoutError:
            return None

    def back(self, answer: Answer) -> Answer:
        if answer.status is not Status.SOLVED:
            return answer
        x = (answer.x * self.columns)[: self.width]
        return Answer(Status.SOLVED, x, answer.duals * self.unit / self.sizes)


class Highs:
    """HiGHS's simplex method, started from its last basis."""

    def __init__(self) -> None:
        self._last: tuple[tuple[Indices, Indices], Basis] | None = None

    def solve(self, lp: LinearProgram, task: Task) -> Answer:
        scaled, ids = Scaled(lp), (lp.row_ids, np.r_[lp.column_ids, -1 - lp.row_ids[lp.hinges]])
        start = self._last and _carried_over(*self._last, ids)
        answer, basis = scaled.solved_by(_by_highs, task.seconds, start) or (_STALLED, None)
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


class Conic:
    """Clarabel or MOSEK, through CVXPY."""

    def __init__(self, name: str) -> None:
        self.name = name

    def solve(self, lp: LinearProgram, task: Task) -> Answer:
        scaled = Scaled(lp)
        answer, trouble = scaled.solved_by(_by_cvxpy, task.seconds, self.name) or (_STALLED, "")
        if trouble:
            warn(f"MOSEK failed, and HiGHS takes over where it does: {trouble}")
        return scaled.back(answer)


def _by_cvxpy(lp: Scaled, seconds: float, name: str) -> tuple[Answer, str]:
    """The answer, and the words of an error that the user should hear of."""
    import cvxpy as cp

    x = cp.Variable(len(lp.cost), bounds=[lp.lower, lp.upper])
    rows = [lp.rows @ x <= lp.bounds] if len(lp.bounds) else []
    problem = cp.Problem(cp.Minimize(lp.cost @ x), rows)
    limit: dict[str, Any] = {"time_limit": seconds} if seconds < np.inf else {}
    if limit and name == "mosek":
        limit = {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}
    try:
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # an inaccurate answer is checked like any other
            problem.solve(solver=name.upper(), **limit)
    except own_errors(name) as error:
        return _STALLED, str(error)
    if problem.status in cp.settings.INF_OR_UNB:
        return Answer.failed(Status.INFEASIBLE), ""
    if x.value is None or problem.status == cp.USER_LIMIT:
        return _STALLED, ""
    duals = np.asarray(rows[0].dual_value) if rows else np.zeros(0)
    return Answer(Status.SOLVED, x.value, duals), ""


def own_errors(name: str) -> tuple[type[Exception], ...]:
    """What a solver raises past CVXPY, as MOSEK does when its licence is lost in mid-run."""
    if name != "mosek":
        return ()
    import mosek

    return (mosek.Error,)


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
