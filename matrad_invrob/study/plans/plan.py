"""One plan: its weights, the level it holds at, and what can be said and done about it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, SolverError, warn
from matrad_invrob.files import PathLike
from matrad_invrob.goals.dvh import cumulative_dvh, indicators
from matrad_invrob.monitor import Monitor, stage
from matrad_invrob.pareto.optimality import Verdict, check_optimality, reoptimize
from matrad_invrob.planning.hot_spot import HotSpot, hot_spot
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.statuses import GoalStatus, dose_cases, goal_statuses, limiting
from matrad_invrob.planning.voxel_selection import CHOSEN
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.files import storage

if TYPE_CHECKING:
    from matrad_invrob.study.plans.deliverable import Deliverable

_LEVEL_ROUNDING = 1e-4  # by how much a mix's level may fall short through its shares' rounding


@dataclass(frozen=True, eq=False)
class Plan:
    """Weights that were checked to keep every bound on every voxel at level ``r``.

    ``w`` is per fraction, in the column order of ``dij``. ``objectives`` are in the protocol's
    order, in Gy for the whole course, and never negated. ``r_relaxed`` is the level that the plan
    had on the relaxed front, if it was picked there. Plans come from ``Front.pick``.
    """

    w: Vector = field(repr=False)
    r: float
    objectives: Vector
    r_relaxed: float | None
    _problem: Problem = field(repr=False)
    _scales: Vector = field(repr=False)

    @property
    def objective_names(self) -> tuple[str, ...]:
        """A name for each objective, such as "PTV mean"."""
        return tuple(axis.name for axis in self._problem.axes)

    @property
    def robustness(self) -> str:
        """What ``r`` means, such as "covers a 1.6 % dose error"."""
        return self._problem.model.describe(self.r)

    @cached_property
    def hot_spot(self) -> HotSpot:
        """The highest dose, and where it lies."""
        return hot_spot(self._problem, Products(self.w))

    def goals(self) -> list[GoalStatus]:
        """How the plan stands against each bound at its level."""
        return goal_statuses(self._problem, Products(self.w), self.r)

    def limiting_bound(self) -> str | None:
        """The bound that keeps r from being higher; None if all hold up to r = 1."""
        status = limiting(self.goals())
        return None if status is None else status.label

    def dose(self, structure: str | None = None) -> Any:
        """Nominal Gy for the whole course on the protocol's grid.

        The voxel doses of a structure or region, or else the cube, indexed [y, x, z].
        """
        dose = self._problem.model.nominal.apply(self.w)
        if structure is None:
            return dose.reshape(self._problem.model.grid.shape, order="F")
        return dose[self._problem.voxels(structure)]

    def dvh(self, structure: str, levels: Vector) -> tuple[Vector, Vector, Vector]:
        """Per cent of the volume at or above each dose level: nominal, least and most at ``r``."""
        products, problem = Products(self.w), self._problem
        doses = [products[problem.model.nominal][problem.voxels(structure)]]
        doses += dose_cases(problem, products, structure, self.r)
        curves = np.array([cumulative_dvh(dose, levels) for dose in doses])
        return curves[0], curves.min(axis=0), curves.max(axis=0)

    def indicators(self, structure: str, levels: tuple[float, ...] = ()) -> dict[str, float]:
        """Nominal Dmean, Dmin, Dmax, D2, D50, D95 and D98, and a Vx for each of ``levels``."""
        return indicators(self.dose(structure), levels=levels)

    def check(self, solver: str = "interior") -> Verdict:
        """Prove how far from optimal the plan is; the verdict's epsilon is in Gy."""
        (program, level), chosen = self._convex(), Solver(backend_named(solver))
        with stage("proving how far from optimal the plan is"):
            verdict = check_optimality(program, self.w, level, chosen, self.r_relaxed)
        if not self._problem.ranked:
            return verdict
        return replace(
            verdict, reason=f"{verdict.reason} That is proved at r = {level:g}, {CHOSEN}."
        )

    def _convex(self) -> tuple[Program, float]:
        """The program for the plan's own choice of voxels, and the level that it holds at there."""
        problem = self._problem.keeping_as(products := Products(self.w), self.r)
        level = problem.level_of(products, self.r) if problem.kept else self.r
        if level is None:
            raise SolverError(
                "the plan keeps a dose-volume goal with no room, so it cannot be solved from."
            )
        return problem.program, level

    def reoptimize(self, solver: str = "interior") -> "Plan":
        """An efficient plan of the same level that is no worse in any objective."""
        program, chosen = self._convex()[0], Solver(backend_named(solver))
        with stage("re-optimising"):
            w = reoptimize(program, self.w, self.r, self._scales, chosen)
        limits = program.values(Products(self.w), self.r)
        return checked_plan(self._problem, w, self.r, self._scales, limits, self.r_relaxed)

    def deliver(
        self,
        segments: int | None = None,
        *,
        min_weight: float | None = None,
        min_segment_weight: float | None = None,
        max_total_weight: float | None = None,
        mu_per_weight: float | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> "Deliverable":
        """A plan that a machine delivers, optimised under this one's goals and at its r.

        Photons need ``segments``, the most apertures over all beams. Each weighs at least
        ``min_segment_weight`` (0.02), and all at most ``max_total_weight``. ``mu_per_weight`` (100)
        turns weights into monitor units. For particles, each spot is 0 or at least ``min_weight``,
        by default from dij.minMU. If r cannot be kept, the result has the r that holds.
        """
        from matrad_invrob.study.plans.delivering import deliver

        with Monitor(progress):
            return deliver(
                self, segments, min_weight, min_segment_weight, max_total_weight, mu_per_weight
            )

    def save(self, path: PathLike) -> None:
        """Write a MAT file that MATLAB, Octave and SciPy load."""
        storage.write(path, self._variables())

    def _variables(self) -> dict[str, Any]:
        variables = storage.header("plan", self._problem) | {
            "w": self.w[:, None],
            "r": self.r,
            "objectives": self.objectives.reshape(-1, 1),
            "robustness": self.robustness,
            "scales": self._scales,
            "highestDose": self.hot_spot.dose,
            "hotSpot": str(self.hot_spot),
            "hotSpotWarning": self.hot_spot.warning or "",
            "rbe": self._problem.case.rbe,
        }
        return variables | ({} if self.r_relaxed is None else {"rRelaxed": self.r_relaxed})


_Plan = TypeVar("_Plan", bound=Plan)


def handed_out(plan: _Plan) -> _Plan:
    """The plan, after a warning of its hot spot if it has one."""
    if plan.hot_spot.warning:
        warn(plan.hot_spot.warning)
    return plan


def checked_plan(
    problem: Problem,
    w: Vector,
    least: float,
    scales: Vector,
    limits: Vector | None = None,
    r_relaxed: float | None = None,
) -> Plan:
    """The plan for weights that should hold at level ``least``, with its true r."""
    problem = problem.as_written
    products = Products(np.clip(w, problem.program.lower, problem.program.upper))
    level, values = stated_level(problem, products, least, limits)
    return Plan(products.x, level, values, r_relaxed, problem, scales)


def stated_level(
    problem: Problem, products: Products, least: float, limits: Vector | None
) -> tuple[float, Vector]:
    """The r to state for a plan that should hold at ``least``, and its objectives there.

    Objectives that worsen with r let it rise only as far as they keep their (minimised) ``limits``.
    A penalised sum is the user's measure of robustness, so under it r does not rise at all.
    """
    program = problem.as_written.program
    stays = problem.choice is not None or (
        problem.is_penalised and not program.has_certain_objectives
    )
    if limits is not None and not program.has_certain_objectives and not stays:
        program = program.bounded(np.maximum(limits, program.values(products, least)))
    level = program.project(products, least)
    if level is None or level < least - _LEVEL_ROUNDING:
        miss = problem.as_written.program.violation(products, least)
        raise InputError(
            f"these weights miss a bound by {miss:.3g} Gy at r = {least:g}, where they were stored "
            "as valid. The file was changed, or does not belong to this case."
        )
    level = min(level, least) if stays else level
    values = problem.signs * program.values(products, level)[: len(problem.axes)]
    if not np.isfinite(values).all():
        raise SolverError("a plan's objectives are not finite.")
    return level, values + 0.0
