"""A front of plans, and picking from it."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InfeasibleError, InputError
from matrad_invrob.files import PathLike
from matrad_invrob.monitor import Monitor
from matrad_invrob.pareto.archive import Archive, Point, profile_of
from matrad_invrob.pareto.navigation.mixing import Mixer
from matrad_invrob.pareto.navigation.true_mixes import TrueMixes
from matrad_invrob.pareto.search.methods import Options
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.preferences import Preference, preference_of
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.files import storage
from matrad_invrob.study.fronts.prices import Price, price_of
from matrad_invrob.study.plans.bounded import bounded_plan
from matrad_invrob.study.plans.mending import valid_near
from matrad_invrob.study.plans.plan import Plan, checked_plan, handed_out
from matrad_invrob.study.plans.wishes import Bounds, level_of, true_mix, what_can_be, wishes_of


class Front:
    """Plans that each hold on every voxel at their level, and a proof of how good they are.

    Fronts come from ``compute_front`` and ``load_front``.
    """

    def __init__(
        self, convex: ConvexProblem, archive: Archive, options: Options, _steps: Iterable[str] = ()
    ) -> None:
        self._steps = tuple(_steps)  # that made it
        self._convex, self._problem = convex, convex.problem
        self._archive, self._options = archive, options
        self._profiles: dict[Point, Matrix] = {}

    def __len__(self) -> int:
        return len(self._archive.points)

    def __repr__(self) -> str:
        return f"<Front: {len(self)} plans, r up to {self.r.max():.3g}, gap {self.gap:.3g}>"

    @property
    def w(self) -> Matrix:
        """Weights per fraction, beamlets x plans."""
        return np.column_stack([point.x for point in self._archive.points])

    @property
    def r(self) -> Vector:
        """The level at which each plan keeps every bound on every voxel."""
        return np.array([point.level for point in self._archive.points])

    @property
    def objectives(self) -> Matrix:
        """Gy for the whole course and never negated, objectives x plans."""
        columns = [self._written(p.x, p.level, p.values) for p in self._unpriced.points]
        values = np.column_stack(columns)[: len(self._problem.axes)]
        return self._problem.signs[:, None] * values + 0.0

    @property
    def _unpriced(self) -> Archive:
        """The archive, with no prices in its points' objectives."""
        if not self._problem.prices:
            return self._archive
        program, known = self._convex.program, self._profiles
        for point in (point for point in self._archive.points if point not in known):
            known[point] = profile_of(program, Products(point.x), point.level)
        points = [replace(point, profile=known[point]) for point in self._archive.points]
        return replace(self._archive, points=points)

    def _written(self, w: Vector, level: float, searched: Vector) -> Vector:
        """A plan's objectives as they are written, given those of the convex problem."""
        if all(goal.is_convex for axis in self._problem.axes for goal in axis.counted):
            return searched
        return self._problem.program.values(Products(w), level)

    @property
    def objective_names(self) -> tuple[str, ...]:
        """A name for each objective, such as "PTV mean"."""
        return tuple(axis.name for axis in self._problem.axes)

    @property
    def objective_units(self) -> tuple[str, ...]:
        """The unit of each, such as "Gy"; empty for the effect, or a sum of unlike quantities."""
        return tuple(axis.unit for axis in self._problem.axes)

    @property
    def gap(self) -> float:
        """The proved gap; for method "sdp", that of the relaxed front. Infinite if none is."""
        return float(self._archive.gap)

    def _shown_gap(self, decimals: int = 4) -> float | None:
        """The gap, rounded up so that it is still proved; None if there is none."""
        unit = 10**decimals
        return math.ceil(self.gap * unit - 1e-6) / unit if math.isfinite(self.gap) else None

    @property
    def gap_scope(self) -> str:
        """What the gap is proved for, where that is less than all plans; otherwise empty."""
        scopes = list(filter(None, [self._convex.scope, self._problem.price_scope]))
        if (edges := self._archive.edges) is not None:
            scopes.append(f"for trade-offs within a factor of {edges[0, 0] / edges[1, 0]:g}")
        if error := self._problem.tangents.error([point.x for point in self._archive.points]):
            scopes[-1] += f"; one plan's tangent is off by up to {error} in a voxel of another"
        return " and ".join(scopes)

    @property
    def r_relaxed(self) -> Vector | None:
        """For method "sdp", each plan's level before it was projected."""
        if self.method != "sdp":
            return None
        if self._archive.relaxed is None:
            return self.r
        return np.array([-point.values[-1] for point in self._archive.relaxed.points]) + 0.0

    @property
    def method(self) -> str:
        """The method that computed the front."""
        return self._options.method

    @property
    def tolerance(self) -> float:
        """The gap that was asked for."""
        return self._options.tolerance

    @property
    def stopped_by(self) -> str | None:
        """What ended the computation early: "time limit", "interrupt" or "solver". Not stored."""
        return self._archive.stopped_by

    @property
    def case(self) -> Case:
        """The case that the front belongs to."""
        return self._problem.case

    @property
    def protocol(self) -> Protocol:
        """The front's protocol, with names spelt as in the case."""
        return self._problem.protocol

    @cached_property
    def _mixer(self) -> Mixer:
        return Mixer(self._unpriced)

    @cached_property
    def _preference(self) -> Preference:
        return preference_of(self._problem, self._mixer.scales)

    @cached_property
    def _price(self) -> Price | None:
        return price_of(self._problem, self._archive)

    def describe(self, level: float) -> str:
        """What a level means, such as "covers a 1.6 % dose error"."""
        return self._problem.model.describe(level_of(level))

    def price(self, levels: Iterable[float], start: Plan | None = None) -> Matrix:
        """What robustness costs: the objectives at each level, objectives x levels.

        They are those of the mixes that stay nearest to ``start``, by default the balanced plan
        at r = 0. A level that the front does not reach gives NaN.
        """
        mixer, signs = self._mixer, self._problem.signs
        free = np.full(len(mixer.scales), np.inf)
        shares = mixer.balanced(0.0, free)
        reference = mixer.ideal if shares is None else mixer.table(0.0) @ shares
        if start is not None and len(signs):
            reference = signs * start.objectives
        columns = []
        for level in map(level_of, levels):
            shares = mixer.nearest(level, free, reference)
            if shares is None:
                columns.append(free * np.nan)
            else:
                columns.append(self._written(mixer.x(shares), level, mixer.table(level) @ shares))
        return signs[:, None] * np.reshape(columns, (-1, len(free))).T[: len(signs)] + 0.0

    def pick(
        self,
        robustness: float | None = None,
        bounds: Bounds | None = None,
        *,
        relaxed: bool = False,
        solver: str = "interior",
        progress: Callable[[str], None] | None = None,
    ) -> Plan:
        """A mix of the stored plans with at least that robustness, within the bounds.

        ``bounds`` is like {"Skin": 2.6} or ["Skin<=2.6"], in Gy: at most that for a minimised
        objective, and at least that for a maximised one. Where the wishes leave a choice, the
        plan is a balanced one or, for a penalised sum, the nearest to its optimum. With
        ``relaxed``, the wishes are met on the relaxed front of method "sdp", and the plan's r is
        what the projection leaves of its ``r_relaxed``.

        A bound may also be on any convex figure of a structure, such as "Cord max<=20". It joins
        the plan's protocol. If the mix misses it, ``solver`` finds the plan that loses least
        against the mix, and ``progress`` is called with a few words on how far that is.
        """
        bounds = bounds if isinstance(bounds, Mapping | str | None) else list(bounds)
        limits, constraints = wishes_of(self._problem, bounds)
        level = None if robustness is None else level_of(robustness)
        with Monitor(progress):
            plan = (self._pick_relaxed if relaxed else self._pick_mix)(level, limits)
            if constraints:
                chosen = Solver(backend_named(solver))
                plan = bounded_plan(plan, constraints, None if relaxed else level, limits, chosen)
        settings = {"robustness": level, "bounds": bounds or None, "relaxed": relaxed or None}
        return handed_out(plan._after(self._steps, "pick", **settings, solver=solver))

    def _pick_mix(self, level: float | None, limits: Vector) -> Plan:
        mixer = self._mixer
        chosen = mixer.balanced_level(limits) if level is None else level
        shares = mixer.default() if level is None and np.isinf(limits).all() else None
        if shares is None and chosen is not None:
            shares = mixer.balanced(chosen, limits)
        if chosen is None or shares is None:
            chosen = level or 0.0
            shares = true_mix(self._convex, mixer, chosen, limits)
        w = mixer.x(shares)
        if not self._problem.is_linear:
            w = valid_near(self._convex, self._preference, w, chosen, limits)
        return checked_plan(self._problem, self._preference, w, chosen, limits)

    def _pick_relaxed(self, level: float | None, limits: Vector) -> Plan:
        if self._archive.relaxed is None:
            raise InputError(f'this front, of method "{self.method}", has no relaxed points.')
        mixer = Mixer(self._archive.relaxed)
        wishes = np.r_[limits, np.inf if level is None else -level]
        # Robustness beyond a stated wish is not to be paid for.
        ideal = np.r_[mixer.ideal[:-1], mixer.ideal[-1] if level is None else np.inf]
        shares = mixer.nearest(0.0, wishes, ideal)
        if shares is None:
            mixes = TrueMixes(self._convex.program, self._mixer)
            raise InfeasibleError(what_can_be(mixes, self._problem.axes, level or 0, limits))
        r_relaxed = -float(mixer.table(0.0)[-1] @ shares) + 0.0
        w = self._mixer.x(shares)
        return checked_plan(self._problem, self._preference, w, 0.0, limits, r_relaxed)

    def save(self, path: PathLike) -> None:
        """Write a MAT file that MATLAB, Octave and SciPy load."""
        variables = storage.header("front", self._problem, self._steps) | {
            "w": self.w,
            "r": self.r,
            "objectives": self.objectives,
            "gap": self.gap,
            "gapScope": self.gap_scope,
            "method": self.method,
            "tolerance": self.tolerance,
            "linearCut": float(self._options.linear_cut),
        }
        if self.r_relaxed is not None:
            variables["rRelaxed"] = self.r_relaxed
        variables |= storage.approximation_variables(self._convex)
        storage.write(path, variables | storage.archive_variables(self._archive))
