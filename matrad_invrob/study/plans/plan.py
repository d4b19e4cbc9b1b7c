"""One plan: its weights, the level it holds at, and what can be said and done about it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.delivery.deliver import Delivery, Request, deliver
from matrad_invrob.delivery.forms import Form, LeafForm, SpotForm
from matrad_invrob.delivery.machine import Machine, machine_of
from matrad_invrob.delivery.rounds import Rounds
from matrad_invrob.delivery.segments import Segments
from matrad_invrob.delivery.spots import Spots
from matrad_invrob.errors import InputError, SolverError, warn
from matrad_invrob.files import PathLike
from matrad_invrob.goals.dvh import cumulative_dvh, indicators
from matrad_invrob.monitor import Monitor, stage
from matrad_invrob.pareto.optimality import Verdict, check_optimality
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.hot_spot import HotSpot, hot_spot
from matrad_invrob.planning.preferences import Preference
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.scorecard import Scorecard, scorecard_of_plan, warnings_of
from matrad_invrob.planning.statuses import (
    GoalStatus,
    criteria_statuses,
    dose_cases,
    limiting,
    warn_of_ct_grid,
)
from matrad_invrob.planning.target_figures import Targets
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.provenance import step
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.working_set.results import cause_of
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.files import storage
from matrad_invrob.study.plans.improving import convex_at, improved

if TYPE_CHECKING:  # pydicom takes a while to import
    from matrad_invrob.dicom.writing.plans import PlanFile

_LEVEL_ROUNDING = 1e-4  # by how much a mix's level may fall short through its shares' rounding
_OF_THE_FLUENCE = "w r objectives scales rRelaxed value lowerBound allGoalsCount"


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
    _preference: Preference = field(repr=False)
    _steps: tuple[str, ...] = field(default=(), repr=False, kw_only=True)  # that made it

    def _after(self, earlier: Iterable[str], name: str, **settings: object) -> Self:
        """The plan, as what a step made of the result of earlier ones."""
        return replace(self, _steps=(*earlier, step(name, **settings)))

    @property
    def objective_names(self) -> tuple[str, ...]:
        """A name for each objective, such as "PTV mean"."""
        return tuple(axis.name for axis in self._problem.axes)

    @property
    def objective_units(self) -> tuple[str, ...]:
        """The unit of each, such as "Gy"; empty for the effect, or a sum of unlike quantities."""
        return tuple(axis.unit for axis in self._problem.axes)

    @property
    def robustness(self) -> str:
        """What ``r`` means, such as "covers a 1.6 % dose error"."""
        return self._problem.model.describe(self.r)

    @property
    def rests_on(self) -> str:
        """The model that ``r`` and the bounds were checked in, and what that cannot show."""
        return self._problem.rests_on

    @cached_property
    def hot_spot(self) -> HotSpot:
        """The highest dose, and where it lies."""
        return hot_spot(self._problem, Products(self.w))

    def goals(self) -> list[GoalStatus]:
        """How the plan stands against each bound at its level, and each criterion it gave up."""
        return criteria_statuses(self._problem, Products(self.w), self.r)

    def scorecard(self) -> Scorecard:
        """The criteria, and the figures of the targets, the organs and the sums."""
        products = Products(self.w)
        return scorecard_of_plan(self._problem, products, self.r, self.goals(), self.hot_spot)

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
        chosen = Solver(backend_named(solver))
        convex, level = convex_at(self._problem, self.w, self.r)
        return verdict_of(convex, self.w, level, chosen, self.r_relaxed)

    def reoptimize(self, solver: str = "interior") -> "Plan":
        """An efficient plan of the same level that is no worse in any objective."""
        limits, chosen = (
            self._problem.program.values(Products(self.w), self.r),
            backend_named(solver),
        )
        with stage("re-optimising"):
            w = improved(self._problem, self.w, self.r, self._preference.scales, Solver(chosen))
        plan = checked_plan(self._problem, self._preference, w, self.r, limits, self.r_relaxed)
        return plan._after(self._steps, "reoptimize", solver=solver)

    def deliver(
        self,
        segments: int | None = None,
        *,
        machine: Machine | PathLike | None = None,
        min_weight: float | None = None,
        min_segment_weight: float | None = None,
        max_total_weight: float | None = None,
        mu_per_weight: float | None = None,
        progress: Callable[[str], None] | None = None,
        time_limit: float | None = None,
    ) -> "Deliverable":
        """A plan that a machine delivers, optimised under this one's goals and at its r.

        ``machine`` is a Machine, its file, or "generic". Its limits are hard.
        Photons need ``segments``, the most apertures over all beams. Each weighs at least
        ``min_segment_weight`` (0.02), and all at most ``max_total_weight``. ``mu_per_weight`` (100)
        turns weights into monitor units. For particles, each spot is 0 or at least ``min_weight``,
        by default from dij.minMU. If r cannot be kept, the result has the r that holds. After
        ``time_limit`` seconds, as after Ctrl-C, the best valid plan so far is returned.
        """
        problem, source = self._problem, self._fluence
        machine = machine_of(machine)
        asked = Request(
            segments, min_weight, min_segment_weight, max_total_weight, mu_per_weight, machine
        )
        solver = Solver.started(backend_named("interior"), time_limit)
        with Monitor(progress):
            rounds = Rounds[Any](problem, source._preference, source.w, source.r, solver)
            made = deliver(rounds, asked)
        warn_of_ct_grid(problem, made.w[:, None])
        plan = checked_deliverable(source, made)
        plan = replace(plan, stopped_by=cause_of(rounds.stop)[0] if rounds.stop else None)
        settings = vars(asked) | {"machine": machine and machine.name, "time_limit": time_limit}
        return handed_out(plan._after(source._steps, "deliver", **settings))

    @property
    def _fluence(self) -> "Plan":
        return self

    def save(self, path: PathLike) -> None:
        """Write a MAT file that MATLAB, Octave and SciPy load."""
        storage.write(path, self._variables())

    def export(self, folder: PathLike) -> list[Path]:
        """Write DICOM files: the CT, the structures, the dose and, if it is deliverable, the plan.

        An earlier export in the folder is replaced, and no other file. Returns the files.
        """
        from matrad_invrob.study.plans.exporting import export

        words = f"r = {self.r:.3f} ({self.robustness})."
        return export(self._problem, self.w, words, self._plan_file(), folder)

    def _plan_file(self) -> "PlanFile | None":
        return None

    def _variables(self) -> dict[str, Any]:
        variables = storage.header("plan", self._problem, self._steps) | {
            "w": self.w[:, None],
            "r": self.r,
            "objectives": self.objectives.reshape(-1, 1),
            "robustness": self.robustness,
            "scales": self._preference.scales,
            "highestDose": self.hot_spot.dose,
            "hotSpot": str(self.hot_spot),
            "hotSpotWarning": self.hot_spot.warning or "",
            "rbe": self._problem.case.rbe,
        }
        return variables | ({} if self.r_relaxed is None else {"rRelaxed": self.r_relaxed})


@dataclass(frozen=True, eq=False)
class Deliverable(Plan):
    """The plan that ``Plan.deliver`` gives. ``w`` is what its ``segments`` or ``spots`` deliver.

    ``fluence`` is the plan that it was made from, whose ``r`` may be higher. ``machine`` is the one
    whose limits it was checked to keep.
    """

    fluence: Plan = field(repr=False)
    segments: Segments | None = field(repr=False)
    spots: Spots | None = field(repr=False)
    machine: Machine | None = field(default=None, repr=False)
    stopped_by: str | None = None  # "time limit", "interrupt" or "solver". Not stored.

    @property
    def monitor_units(self) -> Vector:
        """Per fraction: those of each segment, or of each spot in the order of ``w``."""
        return self._form.monitor_units

    @property
    def _form(self) -> Form:
        if self.segments is not None:
            return LeafForm(self._problem.case, self.machine, self.segments)
        assert self.spots is not None
        return SpotForm(self._problem.case, self.machine, self.spots, self.w)

    def _plan_file(self) -> "PlanFile":
        from matrad_invrob.study.plans.exporting import plan_file

        return plan_file(self._form)

    @property
    def cost(self) -> Vector:
        """The Gy that each objective gave up for delivery, at the r that both plans have."""
        program, level = self._problem.program, min(self.r, self.fluence.r)
        own, free = (program.values(Products(plan.w), level) for plan in (self, self.fluence))
        return (own - free)[: len(self.objectives)] + 0.0

    @property
    def loss(self) -> Vector:
        """The same, as shares of the ranges on the front.

        A plan of ``optimize`` has no front, so for it they are shares of its own objectives.
        """
        return self._preference.shares(self.cost, self.fluence.objectives)

    @property
    def value(self) -> float | None:
        """matRad's objective, if the plan comes from ``optimize``."""
        return self._preference.stated_value(self._problem, self.w, self.r)

    @property
    def _fluence(self) -> Plan:
        return self.fluence

    def _variables(self) -> dict[str, Any]:
        source = self.fluence._variables()
        variables = super()._variables() | {
            fluence_name(name): source[name] for name in _OF_THE_FLUENCE.split() if name in source
        }
        variables |= {"deliveryCost": self.cost[:, None], "deliveryLoss": self.loss[:, None]}
        if self.value is not None:
            variables["value"] = self.value
        if self.machine is not None:
            variables["machine"] = self.machine.to_toml()
        return variables | self._form.variables()


def fluence_name(name: str) -> str:
    """What a deliverable plan's file calls a variable of the fluence plan."""
    return f"fluence{name[0].upper()}{name[1:]}"


def checked_deliverable(source: Plan, made: Delivery) -> Deliverable:
    """The plan for weights that should hold at their level and on their machine."""
    w, least, form, machine = made
    problem, preference, products = source._problem, source._preference, Products(w)
    if (lowered := problem.lowered_to(least)) is not problem and lowered.program.admits(w, least):
        problem = lowered  # files of format 2 may hold only at the fluence plan's level
    level, values = stated_level(
        problem, preference, products, least, problem.program.values(products, least)
    )
    segments, spots = (form, None) if isinstance(form, Segments) else (None, form)
    plan = Deliverable(
        w, level, values, None, problem, preference, source, segments, spots, machine
    )
    if machine and (broken := plan._form.faults(machine)):
        raise InputError(f"the plan breaks its machine's limits with {' and '.join(broken)}.")
    return plan


_Plan = TypeVar("_Plan", bound=Plan)


def handed_out(plan: _Plan) -> _Plan:
    """The plan, after a warning of any hot spot, cold spot or stray dose."""
    problem = plan._problem
    dose = problem.model.nominal.apply(plan.w)
    for words in warnings_of(Targets(problem), dose, plan.hot_spot):
        warn(words)
    return plan


def verdict_of(
    convex: ConvexProblem, w: Vector, level: float, solver: Solver, r_relaxed: float | None
) -> Verdict:
    """How far from optimal a plan is, with the scope of that proof."""
    with stage("proving how far from optimal the plan is"):
        verdict = check_optimality(
            convex.rivals_of(Products(w), level), w, level, solver, r_relaxed
        )
    limits = ", ".join(filter(None, [convex.problem.rivals_scope, convex.scope]))
    scope = limits and f" That is proved at r = {level:g}, {limits}."
    return replace(verdict, reason=verdict.reason + scope)


def checked_plan(
    problem: Problem,
    preference: Preference,
    w: Vector,
    least: float,
    limits: Vector | None = None,
    r_relaxed: float | None = None,
) -> Plan:
    """The plan for weights that should hold at level ``least``, with its true r."""
    products = Products(np.clip(w, problem.program.lower, problem.program.upper))
    level, values = stated_level(problem, preference, products, least, limits)
    return Plan(products.x, level, values, r_relaxed, problem, preference)


def stated_level(
    problem: Problem,
    preference: Preference,
    products: Products,
    least: float,
    limits: Vector | None,
    pruned: Program | None = None,
) -> tuple[float, Vector]:
    """The r to state for a plan that should hold at ``least``, and its objectives there.

    Objectives that worsen with r let it rise only as far as they keep their (minimised) ``limits``.
    ``pruned`` is a cheaper program with the same figures for this plan.
    """
    program = pruned or problem.on_all_voxels
    stays = not preference.lets_r_rise(program)
    if limits is not None and not program.has_certain_objectives and not stays:
        program = program.bounded(np.maximum(limits, program.values(products, least)))
    level = program.project(products, least)
    if level is None or level < least - _LEVEL_ROUNDING:
        miss = problem.program.violation(products, least)
        raise InputError(
            f"these weights miss a bound by {miss:.3g} Gy at r = {least:g}, where they were stored "
            "as valid. The file was changed, is outdated, or does not belong to this case."
        )
    level = min(level, least) if stays else level
    values = problem.signs * program.values(products, level)[: len(problem.axes)]
    if not np.isfinite(values).all():
        raise SolverError("a plan's objectives are not finite.")
    return level, values + 0.0
