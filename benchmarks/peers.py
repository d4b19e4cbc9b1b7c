"""One of the contestants of speed.py. It reports the seconds that count.

python benchmarks/peers.py NAME WORKSPACE PROTOCOL TOLERANCE FRONT
"""

import importlib.util
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from measuring import counting_solves, report
from scipy.linalg import blas, lapack
from scipy.optimize import linprog

from matrad_invrob import InvRobError, load_case, load_front, load_protocol
from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.pareto.search.methods import Options, trace_front
from matrad_invrob.planning.problem import Problem
from matrad_invrob.solvers.backend import Answer, Backend, SmallProgram, Status, Task
from matrad_invrob.solvers.backends import BACKENDS
from matrad_invrob.solvers.external.highs import Highs, highs_answer, highs_model
from matrad_invrob.solvers.external.scaling import Scaled
from matrad_invrob.solvers.linalg.normal import ByRows, NormalEquations

# A solver of ``min cost @ x`` with ``rows @ x <= bounds`` in a box, from a point to start at.
Solve: TypeAlias = Callable[[Vector, Sparse, Vector, Vector, Vector, Vector], Answer]

NEEDS = {"piqp": "piqp", "ipax": "ipax", "hipo": "highspy_extras"}
_DENSE = 3e7  # rows times columns, up to which ipax gets a dense matrix, as working sets nearly are


def by_piqp(
    cost: Vector, rows: Sparse, bounds: Vector, lower: Vector, upper: Vector, _: Vector
) -> Answer:
    """PIQP's dense interior-point method."""
    import piqp

    solver, square = piqp.DenseSolver(), np.zeros((len(cost), len(cost)), order="F")
    solver.setup(square, cost, G=rows.toarray(order="F"), h_u=bounds, x_l=lower, x_u=upper)
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        infeasible = status == piqp.PIQP_PRIMAL_INFEASIBLE
        return Answer.failed(Status.INFEASIBLE if infeasible else Status.STALLED)
    return Answer(Status.SOLVED, solver.result.x, solver.result.z_u)


def by_ipax(
    cost: Vector, rows: Sparse, bounds: Vector, lower: Vector, upper: Vector, start: Vector
) -> Answer:
    """ipax, set as its page on the TROTS cases advises."""
    import ipax
    from ipax.backend.operators import CSROperator
    from ipax.options import BarrierOptions

    is_dense = np.prod(rows.shape) <= _DENSE
    matrix = (
        rows.toarray()
        if is_dense
        else CSROperator(rows.indptr, rows.indices, rows.data, rows.shape)
    )
    limits = matrix, np.full(len(bounds), -np.inf), bounds
    options = ipax.Options(
        hessian="exact",
        linsolve="dense",
        corrections="mehrotra",
        globalization="breedveld",
        barrier=BarrierOptions(slack_init_scale=0.1),
        max_iter=800,
    )
    problem = ipax.LinearProblem(cost, bounds=(lower, upper), linear_ineq=limits)
    result = ipax.solve(problem, start, options=options)
    if not result.success:
        is_infeasible = result.status is ipax.Status.INFEASIBLE
        return Answer.failed(Status.INFEASIBLE if is_infeasible else Status.STALLED)
    return Answer(Status.SOLVED, result.x, result.y_ineq)


def by_highs(method: str, *program: Any, defaults: bool = False) -> Answer:
    """HiPO or PDLP, which SciPy does not offer. Neither is made to find a vertex."""
    import highspy

    model = highs_model(*program[:5])
    if defaults:
        model.resetOptions()
    for option, value in {"output_flag": False, "solver": method, "run_crossover": "off"}.items():
        if model.setOptionValue(option, value) != highspy.HighsStatus.kOk:
            raise InvRobError(f'this HiGHS does not take {option} = "{value}"')
    return highs_answer(model)


def by_scipy(
    method: str, cost: Vector, rows: Sparse, bounds: Vector, lower: Vector, upper: Vector, _: Vector
) -> Answer:
    """SciPy's HiGHS with its default settings."""
    result = linprog(cost, rows, bounds, bounds=np.c_[lower, upper], method=method)
    if not result.success:
        return Answer.failed(Status.STALLED)
    return Answer(Status.SOLVED, result.x, -result.ineqlin.marginals)


ON_ALL_ROWS: dict[str, Solve] = {
    "all-rows": partial(by_scipy, "highs"),
    "all-rows-ipm": partial(by_scipy, "highs-ipm"),
    "all-rows-hipo": partial(by_highs, "hipo", defaults=True),
    "all-rows-pdlp": partial(by_highs, "pdlp", defaults=True),
    "all-rows-ipax": by_ipax,
}


class OnWorkingSet(Backend):
    """A solver as our back end."""

    name = "peer"
    _solve: Solve

    @classmethod
    def of(cls, solve: Solve) -> type[Backend]:
        """The back end for one solver."""
        return type(cls.__name__, (cls,), {"_solve": staticmethod(solve)})

    def solve(self, lp: SmallProgram, task: Task) -> Answer:
        scaled = Scaled(lp)
        start = np.r_[lp.guess, np.zeros(len(lp.hinges))] / scaled.columns
        parts = scaled.cost, scaled.rows, scaled.bounds, scaled.lower, scaled.upper
        return scaled.back(self._solve(*parts, start))


def whole_front(problem: Problem, tolerance: float, name: str) -> dict[str, Any]:
    """Our search and our working set, with another solver."""
    kept, counts = (
        Highs(),
        Counter[str](),
    )  # one instance for all plans, so that its basis carries over
    backends: dict[str, type[Backend]] = {
        "highs": type("Warm", (Backend,), {"name": "warm", "solve": staticmethod(kept.solve)}),
        "clarabel": BACKENDS["clarabel"],
        "piqp": OnWorkingSet.of(by_piqp),
        "ipax": OnWorkingSet.of(by_ipax),
        "hipo": OnWorkingSet.of(partial(by_highs, "hipo")),
        "pdlp": OnWorkingSet.of(partial(by_highs, "pdlp")),
    }
    start = time.perf_counter()
    with counting_solves(counts):
        archive = trace_front(problem.program, Options(tolerance=tolerance, backend=backends[name]))
    if archive.stopped_by:
        raise InvRobError("the front was not finished")
    remark = f"{counts['fallbacks']} fallbacks to another solver" if counts["fallbacks"] else ""
    return {"seconds": time.perf_counter() - start, "remark": remark}


def one_plan(problem: Problem, front: Path, solve: Solve) -> dict[str, Any]:
    """A solver on all rows: equal scaled weights, half the largest r."""
    program, archive = problem.program, load_front(front, problem.case)._archive
    if not all(term.is_rowwise for term in program.constraints) or not all(
        terms[0].is_linear for terms in program.objectives
    ):
        return {"remark": "skipped: this takes mean objectives and plain bounds only"}
    level, rows, limits = archive.top / 2, [], []
    for term in program.constraints:
        for scenario in range(len(term.perturbations)):
            rows.append(
                sum(f * op.rows(term.index) for op, f in term.combinations(level, scenario)[0])
            )
            limits.append(np.broadcast_to(term.limit(level), len(term)))
    cost = sum(
        factor * operator.transpose(term.index, np.ones(1)) / scale
        for (term,), scale in zip(program.objectives, archive.scales, strict=True)
        for operator, factor in term.nominal
    )
    matrix, bounds = sp.csr_array(sp.vstack(rows, format="csr")), np.concatenate(limits)
    start = time.perf_counter()
    answer = solve(cost, matrix, bounds, program.lower, program.upper, program.typical)
    seconds = time.perf_counter() - start
    if answer.status is not Status.SOLVED:
        return {"remark": f"gave up after {seconds:.1f} s"}
    miss = np.max(matrix @ answer.x - bounds, initial=0.0)
    return {"seconds": seconds, "remark": f"value {cost @ answer.x:.6g}, misses {miss:.1g} Gy"}


def blas_floor(problem: Problem, tolerance: float) -> float:
    """The time of bare syrk and potrf calls of the shapes that the engine makes for this front."""
    shapes: Counter[tuple[int, int, type]] = Counter()
    cholesky = NormalEquations._cholesky

    def counted(self: NormalEquations, regularisations: list[float]) -> bool:
        shape = self.rows.count, self.rows.width
        summed, size = shape[::-1] if isinstance(self, ByRows) else shape
        shapes[summed, size, np.float32 if self.single else np.float64] += 1
        return cholesky(self, regularisations)

    NormalEquations._cholesky = counted
    trace_front(problem.program, Options(tolerance=tolerance))
    seconds = 0.0
    for (rows, columns, dtype), count in shapes.items():
        matrix = np.random.default_rng(0).random((columns, rows), dtype).astype(dtype, order="F")
        (syrk,) = blas.get_blas_funcs(["syrk"], [matrix])
        (potrf,) = lapack.get_lapack_funcs(["potrf"], [matrix])
        shift = np.eye(columns, dtype=dtype, order="F")
        start = time.perf_counter()
        normal = syrk(1.0, matrix, beta=1.0, c=shift, lower=1, overwrite_c=1)
        potrf(normal, lower=1, clean=0, overwrite_a=1)
        seconds += count * (time.perf_counter() - start)
    return seconds


def main(name: str, workspace: str, protocol: str, tolerance: str, front: str) -> None:
    if (module := NEEDS.get(name.removeprefix("all-rows-"))) and not importlib.util.find_spec(
        module
    ):
        report(remark=f"skipped: {module} is not installed")
        return
    problem = Problem.of(load_case(workspace), load_protocol(protocol))
    try:
        if name == "floor":
            report(seconds=blas_floor(problem, float(tolerance)))
        elif name in ON_ALL_ROWS:
            report(**one_plan(problem, Path(front), ON_ALL_ROWS[name]))
        else:
            report(**whole_front(problem, float(tolerance), name))
    except InvRobError as error:
        report(remark=f"failed: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
