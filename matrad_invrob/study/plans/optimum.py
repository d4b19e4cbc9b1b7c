"""One plan: the one that minimises matRad's own objective, or the one that a sheet asks for."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.monitor import Monitor, stage
from matrad_invrob.patient.case import Case
from matrad_invrob.planning import OPTIMUM_TOLERANCE
from matrad_invrob.planning.advice.refusal import convex_refusal
from matrad_invrob.planning.memory import check_memory
from matrad_invrob.planning.preferences import optimum_preference
from matrad_invrob.planning.preferences.penalised_sum import MarkedSum, is_covered
from matrad_invrob.planning.preferences.ranked_sum import RankedSum
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.ranks.wish_list import WishList
from matrad_invrob.planning.statuses import warn_of_ct_grid
from matrad_invrob.planning.sum_search import SumSearch
from matrad_invrob.planning.voxel_selection import CHOSEN
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.working_set.results import cause_of
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.files.storage import text_cell
from matrad_invrob.study.meaning import marked_problem
from matrad_invrob.study.plans.plan import Plan, checked_plan, handed_out

_SMALLEST_TOLERANCE = 1e-6
_NEARBY = 0.1


@dataclass(frozen=True, eq=False)
class Optimum(Plan):
    """The plan that ``optimize`` gives.

    ``value`` is the penalised sum, which for the goals in ``cst`` is matRad's objective. Its units
    are matRad's: penalties times Gy per fraction, or times their square.
    No valid plan has a value below ``lower_bound``, which is None where a goal is not
    convex and the optimum is a local one. For a sheet, both are of the sheet's sum.
    """

    _preference: MarkedSum = field(repr=False)
    value: float
    lower_bound: float | None
    stopped_by: str | None = None  # "time limit", "interrupt" or "solver". Not stored.

    @property
    def gap_scope(self) -> str:
        """What ``lower_bound`` is proved for, where that is less than all plans; or empty."""
        problem = self._problem
        scopes = [problem.rivals_scope] * bool(problem.smoothing)
        if problem.protocol._is_sheet:
            scopes = [
                "among the plans that keep its criteria"
                + " and come as near on the rest" * bool(problem.missed)
            ]
        scopes += [CHOSEN] * (not problem.has_convex_bounds)
        if error := problem.tangents.error([self.w, (1 + _NEARBY) * self.w]):
            scopes.append(
                f"{problem.tangents} near this plan, which are off by up to {error} where "
                f"a dose differs from theirs by {100 * _NEARBY:g} %"
            )
        return "" if self.lower_bound is None else ", ".join(scopes)

    @property
    def covered(self) -> tuple[str, ...]:
        """The goals that ``r`` covers. The others count with no error."""
        goals = self._problem.goals if self.r else []
        return tuple(goal.label for goal in goals if is_covered(goal, self._preference.all_count))

    @property
    def _sum_name(self) -> str:
        """What ``value`` is the value of."""
        return self._preference.name(self._problem, self.r)

    def _variables(self) -> dict[str, Any]:
        return super()._variables() | {
            "value": self.value,
            "lowerBound": np.nan if self.lower_bound is None else self.lower_bound,
            "gapScope": self.gap_scope,
            "allGoalsCount": float(self._preference.all_count),
            "covered": text_cell(self.covered),
        }


def optimize(
    case: Case,
    protocol: Protocol | None = None,
    *,
    robustness: float | None = None,
    tolerance: float = OPTIMUM_TOLERANCE,
    solver: str = "interior",
    memory_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
    time_limit: float | None = None,
) -> Optimum:
    """The plan that minimises matRad's objective under its constraints, or that of a sheet.

    protocol: without objectives of its own, they are those of ``cst``; without any goal, the
        constraints too. One with ranks or targets is a sheet, and takes nothing from ``cst``.
    robustness: without it, each goal counts as it is marked, at r = 1 over dij's scenarios. With
        it, unmarked goals count at their worst too, at that level.
    tolerance: how near the optimum the value is proved to be, as a share of it.
    progress: called with a few words on how far the work is.
    time_limit: seconds after which, as after Ctrl-C, the best valid plan so far is returned.
    """
    check_tolerance(tolerance)
    started = Solver.started(backend_named(solver), time_limit)
    problem = marked_problem(case, protocol, robustness)
    check_memory(problem, "exact", memory_limit)
    rank = problem.protocol.uncertainty.rank if robustness is None else None
    preference = optimum_preference(problem, robustness is not None or rank is not None)
    with Monitor(progress), stage("optimising"):
        if isinstance(preference, RankedSum):
            plan, stop = _of_sheet(problem, preference, started, tolerance, rank)
        else:
            plan, stop = _of_sum(problem, preference, started, tolerance)
    stopped_by, reason = cause_of(stop) if stop else (None, "")
    if stopped_by:
        warn(f"{reason} This plan is valid, but may be far from the optimum.")
    warn_of_ct_grid(problem, plan.w[:, None])
    settings = {"robustness": robustness, "tolerance": tolerance, "solver": solver}
    plan = plan._after((), "optimize", **settings, time_limit=time_limit, stopped_by=stopped_by)
    return handed_out(replace(plan, stopped_by=stopped_by))


def check_tolerance(tolerance: float) -> None:
    """Refuse one that ``optimize`` cannot aim at."""
    if not _SMALLEST_TOLERANCE <= tolerance <= 1:
        raise InputError(
            f"the tolerance must be from {_SMALLEST_TOLERANCE:g} to 1, got {tolerance}."
        )


def _of_sheet(
    problem: Problem, preference: RankedSum, solver: Solver, tolerance: float, rank: int | None
) -> tuple[Optimum, BaseException | None]:
    found = WishList(problem, preference, solver, problem.marked_at or 0.0, rank).run(tolerance)
    preference = replace(preference, scales=np.ones(len(found.problem.axes) or 1))
    plan = checked_optimum(found.problem, preference, found.x, found.level, found.lower_bound)
    return plan, found.stop


def _of_sum(
    problem: Problem, preference: MarkedSum, solver: Solver, tolerance: float
) -> tuple[Optimum, BaseException | None]:
    level = problem.marked_at or 0.0
    search = SumSearch(problem, preference.total(problem, level), solver, level)
    if (best := search.find(tolerance)) is None:
        raise convex_refusal(problem, Solver(solver.backend), level)
    if best.form is None and not search.stop:
        warn(
            "Not all goals are convex as they are marked. They follow matRad's formula, so this "
            "optimum is a local one, with no proof of its distance from the best."
        )
    plan = checked_optimum(problem, preference, best.x, level, best.form)
    if problem.smoothing and best.form is not None:
        # No plan that is as smooth pays a higher price for its roughness.
        plan = replace(plan, lower_bound=plan.value - (best.loss - best.form))
    return plan, search.stop


def checked_optimum(
    problem: Problem, preference: MarkedSum, w: Vector, level: float, lower_bound: float | None
) -> Optimum:
    """The optimum for weights that should hold at the level of the problem's robustness modes."""
    plan = checked_plan(problem, preference, w, level)
    value = preference.stated_value(problem, plan.w, level)
    return Optimum(**vars(plan), value=value, lower_bound=lower_bound)
