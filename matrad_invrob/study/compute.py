"""The main job: a case and a protocol go in, and a certified front comes out."""

import copy
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from matrad_invrob.errors import InputError, SolverError, warn
from matrad_invrob.files import PathLike
from matrad_invrob.monitor import Monitor, quietly
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.pareto.search.methods import Options, trace_front
from matrad_invrob.pareto.search.solves import Search
from matrad_invrob.pareto.search.top import NoFeasibleLevelError, is_bracketed
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.advice.diagnosis import explain_top
from matrad_invrob.planning.advice.refusal import convex_refusal
from matrad_invrob.planning.clustering import Clusters
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.memory import check_memory
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.statuses import warn_of_ct_grid
from matrad_invrob.program.model import Program
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.relaxation import SEVERAL_ERRORS
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.files.legacy import as_meant, belongs, keeps_tail_means, stored_protocol
from matrad_invrob.study.files.storage import StoredFile
from matrad_invrob.study.fronts.checkpoint import Checkpoint
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.fronts.penalty_optima import seed
from matrad_invrob.study.fronts.start import Start, start_of
from matrad_invrob.study.loading import front_from
from matrad_invrob.study.meaning import problem_for


def compute_front(
    case: Case,
    protocol: Protocol | None = None,
    *,
    method: str = "exact",
    tolerance: float = 0.04,
    solver: str = "interior",
    linear_cut: bool = False,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    resume: Front | PathLike | None = None,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Front:
    """The Pareto front of the protocol's objectives and the robustness level r.

    protocol: without one, or with one that has settings only, the goals come from ``cst``: as they
        are if it has ``goals="matrad"``, and otherwise through linear stand-ins.
    method: "exact", "levels" or "sdp". ``linear_cut`` tightens the relaxation of "sdp".
    tolerance: the gap to prove, as a share of each objective's range.
    solver: "interior", "highs", "clarabel" or "mosek".
    time_limit: seconds after which, as after Ctrl-C, the front so far is returned with its gap.
    memory_limit: GB that the work may take beyond the case; by default what is free.
    resume: a front, or a front file, of the same case, protocol and method to go on from.
    checkpoint: a file that is kept up to date with the front so far, and resumed from if it
        holds all plans of ``resume``. Remove it once the result is saved.
    executor: spreads the solves; each is sent with the dose matrices.
    progress: called with the number of plans and the gap so far.
    """
    options = Options(method, tolerance, backend_named(solver), time_limit, executor, linear_cut)
    problem = problem_for(case, protocol)
    check_memory(problem, method, memory_limit)
    asked = None if resume is None else resumed_front(resume, problem, options, True)
    problem, kept = asked._problem if asked else problem, Checkpoint(checkpoint)
    earlier = kept.resumed(partial(resumed_front, problem=problem, options=options), asked)
    if earlier and (settlement := earlier._problem.settlement) and not settlement.is_final:
        warn("Starting afresh, since that front was stopped before the sheet's last rank.")
        earlier, problem = None, problem_for(case, protocol)
    with Monitor(on_front=progress):
        front = traced_front(earlier or problem, options, _program_to_solve, kept)
    warn_of_ct_grid(front._problem, front.w)
    return front


def _program_to_solve(convex: ConvexProblem) -> Program:
    if convex.problem.protocol.clustering.enabled:
        return Clusters(convex.problem).refining_program(convex)
    return convex.priced_program


def traced_front(
    source: Problem | Front,
    options: Options,
    program_of: Callable[[ConvexProblem], Program] = lambda convex: convex.priced_program,
    checkpoint: Checkpoint | None = None,
    hints: Sequence[Hint] = (),
) -> Front:
    """The front of a problem, or a begun one gone on with; or an error that names the conflict."""
    problem = source._problem if isinstance(source, Front) else source
    if options.method == "sdp":
        _check_relaxable(problem)
    solver = options.started()
    if isinstance(source, Front):
        start, archive = Start(source._convex, solver), source._archive
    else:
        start = start_of(problem, solver, hints)
        archive = Archive(start.convex.priced_program.steepest_ratio)
    convex, problem = start.convex, start.convex.problem
    options = replace(options, top_only=not problem.axes)

    def prepare(search: Search) -> None:
        search.hints = list(hints)
        start.prepare(search)
        if options.method != "sdp":
            seed(convex, search)

    earlier = source._steps if isinstance(source, Front) else ()
    front = Front(convex, archive, options, dict.fromkeys([*earlier, options.step]))
    try:
        with Monitor(on_front=_Watcher(front, checkpoint) if checkpoint else None):
            trace_front(program_of(convex), options, archive, None, prepare, start.solver)
    except NoFeasibleLevelError:
        raise convex_refusal(problem, Solver(options.backend)) from None
    return front


def _check_relaxable(problem: Problem) -> None:
    is_limited = problem.protocol.tradeoff_limit not in (None, math.inf)
    if is_limited and not problem.program.is_curved:
        raise InputError('method "sdp" takes no tradeoff_limit. Leave it out, or use "exact".')
    if problem.protocol._is_sheet:
        raise InputError('method "sdp" takes no ranks and no [targets]. Use method "exact".')
    if problem.smoothing:
        raise InputError('method "sdp" takes no "smooth". Set it to false, or use method "exact".')
    if problem.moves:
        raise InputError('method "sdp" cannot take contours that move. Use method "exact".')
    if any(term.error_count > 1 for term in problem.program.terms()):
        raise InputError(SEVERAL_ERRORS)


def resumed_front(
    source: Front | PathLike, problem: Problem, options: Options, is_named: bool = False
) -> Front:
    """A copy of an earlier front, which must be of the same problem. Its stand-ins stay.

    Its tail means stand too if the user named it, or if the first release wrote it. Otherwise they
    are a setting that was taken out of the protocol since.
    """
    keeps_tails = is_named
    if isinstance(source, Front):
        name, theirs, checksum = "the front to resume", source.protocol, source._problem.checksum
    else:
        stored = StoredFile(source)
        if stored.kind != "front":
            raise InputError(f"{source}: is of another kind, so it cannot be continued.")
        name, theirs, checksum = str(source), stored_protocol(stored), stored.text("checksum")
        keeps_tails |= keeps_tail_means(stored)
    if not belongs(checksum, problem.case, problem.protocol):
        raise InputError(f"{name}: is of another workspace, so it cannot be continued.")
    problem = read_as(problem, theirs) if keeps_tails else problem
    if theirs.to_toml() != problem.protocol.to_toml():
        raise InputError(f"{name}: is of another protocol, so it cannot be continued.")
    if isinstance(source, Front):
        convex = replace(source._convex, problem=problem.settled(source._problem.settlement))
        front = Front(convex, copy.deepcopy(source._archive), source._options, source._steps)
    else:
        with quietly():
            problem = as_meant(stored, problem)
        front = front_from(stored, stored.settled(problem))
    if (front.method, front._options.linear_cut) != (options.method, options.linear_cut):
        cut = " with the linear cut" * front._options.linear_cut
        raise InputError(f'{name}: was computed by method "{front.method}"{cut}. Ask for the same.')
    for point in front._archive.points:
        if not front._problem.program.admits(point.x, point.level):
            raise InputError(f"{name}: holds a plan that misses its bounds. The file was changed.")
    return Front(front._convex, front._archive, options, front._steps)


def read_as(problem: Problem, stored: Protocol) -> Problem:
    """The problem, with its dose-volume goals as tail means if a stored protocol has them so."""
    if (protocol := problem.protocol._as_in(stored)) is problem.protocol:
        return problem
    if protocol.tail_means != problem.protocol.tail_means:
        warn("The dose-volume goals stay tail means, as they are in the stored front.")
    with quietly():
        return replace(Problem.of(problem.case, protocol), is_matrads=problem.is_matrads)


class _Watcher:
    """Each time a front grows, keeps its checkpoint and, once, says what stops r."""

    def __init__(self, front: Front, checkpoint: Checkpoint) -> None:
        self.front, self.checkpoint, self.has_explained = front, checkpoint, False

    def __call__(self, plans: int, _gap: float) -> None:
        front, archive = self.front, self.front._archive
        is_short = (top := archive.top or 0.0) < 1 and is_bracketed(
            archive, front.tolerance, front._convex.program
        )
        if plans and is_short and not self.has_explained:
            self.has_explained, solver = True, Solver(front._options.backend)
            hints = [(archive.points[-1].x, archive.points[-1].level)]
            try:
                warn(explain_top(front._convex, top, archive.ceiling, solver, hints))
            except SolverError:
                warn(f"The largest feasible r is {top:.3g}.")
        if plans and self.checkpoint.is_due:
            self.checkpoint.write(front)
