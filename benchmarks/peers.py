"""One of the contestants of speed.py. It prints the seconds that count, after "seconds".

python benchmarks/peers.py NAME WORKSPACE PROTOCOL TOLERANCE FRONT
"""

import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from matrad_invrob import load_case, load_front, load_protocol
from matrad_invrob.pareto.methods import Options, trace_front
from matrad_invrob.planning.problem import Problem
from matrad_invrob.solvers.backends import BACKENDS, Highs, Scaled
from matrad_invrob.solvers.linear import Answer, LinearProgram, Status, Task
from matrad_invrob.solvers.normal import ByRows, NormalEquations


class Piqp:
    """PIQP's dense interior-point method on the working set."""

    def solve(self, lp: LinearProgram, task: Task) -> Answer:
        import piqp

        scaled, solver = Scaled(lp), piqp.DenseSolver()
        size = len(scaled.cost)
        solver.setup(
            np.zeros((size, size), order="F"),
            scaled.cost,
            G=scaled.rows.toarray(order="F"),
            h_u=scaled.bounds,
            x_l=scaled.lower,
            x_u=scaled.upper,
        )
        status = solver.solve()
        if status != piqp.PIQP_SOLVED:
            infeasible = status == piqp.PIQP_PRIMAL_INFEASIBLE
            return Answer.failed(Status.INFEASIBLE if infeasible else Status.STALLED)
        return scaled.back(Answer(Status.SOLVED, solver.result.x, solver.result.z_u))


def one_plan(problem: Problem, front: Path, method: str) -> float:
    """HiGHS with its default settings on all rows: equal scaled weights, half the largest r."""
    from scipy.optimize import linprog

    program, archive = problem.program, load_front(front, problem.case)._archive
    if not all(term.is_rowwise for term in program.constraints) or not all(
        terms[0].is_linear for terms in program.objectives
    ):
        sys.exit("The plan on all rows takes mean objectives and plain bounds only.")
    level, rows, bounds = archive.top / 2, [], []
    for term in program.constraints:
        for variant in range(len(term.spreads)):
            rows.append(sum(f * op.rows(term.index) for op, f in term.at(level, variant)))
            bounds.append(np.broadcast_to(term.limit(level), len(term)))
    cost = sum(
        factor * operator.transpose(term.index, np.ones(1)) / scale
        for (term,), scale in zip(program.objectives, archive.scales, strict=True)
        for operator, factor in term.nominal
    )
    matrix, box = sp.vstack(rows, format="csr"), np.c_[program.lower, program.upper]
    start = time.perf_counter()
    result = linprog(cost, matrix, np.concatenate(bounds), bounds=box, method=method)
    if not result.success:
        sys.exit(result.message)
    return time.perf_counter() - start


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
    problem = Problem(load_case(workspace), load_protocol(protocol))
    if name == "floor":
        seconds = blas_floor(problem, float(tolerance))
    elif name.startswith("all-rows"):
        seconds = one_plan(problem, Path(front), "highs-ipm" if "ipm" in name else "highs")
    else:
        kept = Highs()  # one instance for all plans, so that its basis carries over
        backend = {"highs": lambda: kept, "piqp": Piqp, "clarabel": BACKENDS["clarabel"]}[name]
        start = time.perf_counter()
        archive = trace_front(problem.program, Options(tolerance=float(tolerance), backend=backend))
        seconds = time.perf_counter() - start
        if archive.stopped_by:
            sys.exit(f"{name} did not finish the front.")
    print("seconds", seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
