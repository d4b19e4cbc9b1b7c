"""A case and a protocol, as the robust program that plans are judged by."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import warn
from matrad_invrob.goals.goal import Axis, Bound, Goal
from matrad_invrob.goals.quantities import Quantity
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.extreme_voxels import on_extreme_voxels
from matrad_invrob.patient.resampled import along_curve
from matrad_invrob.planning.advice.caveats import coarse_grid, note_caveats
from matrad_invrob.planning.checksum import checksum
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.planning.sheet_sum import SheetSum
from matrad_invrob.planning.smoothing import Smoothing
from matrad_invrob.planning.tangent_scope import TangentScope
from matrad_invrob.planning.voxel_selection import VoxelSelection
from matrad_invrob.planning.weights import Weights
from matrad_invrob.program.composites import Member, Sum, Worst, worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Objective, Program
from matrad_invrob.program.operators import Stored
from matrad_invrob.program.terms import Term
from matrad_invrob.protocol.model import Protocol, Uncertainty
from matrad_invrob.uncertainty import ErrorModel
from matrad_invrob.uncertainty.aggregation import MODES, Aggregation, Nominal
from matrad_invrob.uncertainty.base import Contour

TOLERANCE_GY = 1e-7  # by how much a bound may be missed, for rounding


@dataclass(frozen=True, eq=False)
class Problem(ResolvedGoals):
    """The goals as they are written, as functions of the weights. Each counts at its worst at r.

    They need not be convex: ``ConvexProblem`` is what is solved.
    """

    case: Case
    model: ErrorModel
    marked_at: float | None = None  # a level at which the bounds count in their robustness modes
    is_matrads: bool = False  # the objectives are all those of cst, as matRad has them
    notes: tuple[str, ...] = ()  # that were given while it was read, and hold for all its plans

    @classmethod
    def of(cls, case: Case, protocol: Protocol, model: ErrorModel | None = None) -> "Problem":
        """The problem of a protocol. ``model`` spares building the same error model again."""
        protocol = protocol.resolved(structure.name for structure in case.structures)
        if protocol.quantity == "auto" and case.nonlinear_model and case.optimises_physical:
            protocol = protocol._changed(quantity="physical")
            warn(
                "pln optimises physical dose, so that is what the goals are on. For the weighted "
                'dose, put quantity = "rbe_weighted" in the protocol.'
            )
        errors, shown = protocol.uncertainty, protocol._quantities.shown
        model = model or errors._model(
            case, dict(errors), protocol.grid == "ct", shown, protocol.source
        )
        note_caveats(goals := cls.resolve(case._anatomy, protocol, model.reaches), model)
        return cls(**vars(goals), case=case, model=model)

    @cached_property
    def checksum(self) -> str:
        """What front and plan files know their case by."""
        return checksum(self.model.case, self.protocol)

    @property
    def has_r(self) -> bool:
        """Whether the protocol states any error, so that a level means something."""
        stated = self.protocol.uncertainty.model_copy(update={"rank": None})
        return stated != Uncertainty() or any(bound.delta for bound in self.criteria)

    @cached_property
    def rests_on(self) -> str:
        """What a plan's r and its checks rest on: a sentence on the errors, and any on the grid."""
        words = self.model.rests_on(not self.program.has_certain_objectives)
        words = words if self.has_r else words.replace("r rests on", "The checks rest on", 1)
        if any(not self.model.of(own).dose.is_linear for own in self._quantities):
            words += " The biological model and its parameters are taken as certain."
        if any(own.background for own in self._quantities):
            words += " The background is taken as certain, and does not move with the errors."
        return f"{words} {coarse_grid(self.case)}".strip()

    @cached_property
    def _quantities(self) -> set[Quantity]:
        return {
            self.model.quantity,
            *filter(None, (g.quantity for g in (*self.goals, *self.criteria))),
        }

    @cached_property
    def is_linear(self) -> bool:
        """Whether the dose and each goal's quantity are linear in the weights."""
        return all(self.model.of(q).dose.is_linear and not q.background for q in self._quantities)

    @cached_property
    def tangents(self) -> TangentScope:
        """The goals that are proved only for the tangents of their quantity."""
        return TangentScope(self.model, (*self.goals, *self.criteria, *self.limits, *self.aims))

    def contours(self, name: str, whole: bool = False, dropping: bool = False) -> list[Contour]:
        """The voxels of a structure or region under each error: one set, unless it moves."""
        return self.model.contours(name, self.regions.by_phase(name, whole, dropping))

    def doses(self, goal: Goal, mode: type[Aggregation], level: float = 0.0) -> Aggregation:
        """A goal's doses, as a robustness mode counts them."""
        model, drops = self.model.of(goal.quantity), self.regions.drops(goal)
        contours = model.contours(
            goal.structure, self.regions.by_phase(goal.structure, goal.whole, drops)
        )
        if isinstance(goal, Bound) and goal.contour is not None:
            contours = [contours[goal.contour]]
        return mode(model, contours, goal, self.regions.is_target(goal.structure), level)

    def nominal(self, goal: Goal) -> Function:
        """A goal's measure with no error, negated if it is to be high."""
        return self.ordered(self.doses(goal, Nominal).function())

    def own_level(self, bound: Bound) -> float | None:
        """The only level that a bound is read at, if its robustness mode ties it to one."""
        is_in_each = MODES[bound.mode].is_worst_case or self.model.overrides_modes
        return None if bound.nominal or is_in_each else self.marked_at

    @property
    def bound_dose(self) -> float:
        """The highest dose that a bound speaks of, by which misses are judged."""
        plain = [bound for bound in self.criteria if bound.quantity is None] or self.criteria
        return max((abs(b.dose) + b.measure.reference for b in plain), default=0.0) or 1.0

    def lowered_to(self, level: float) -> "Problem":
        """The problem for a plan that falls short of the level that some bounds are tied to."""
        is_tied = any((self.own_level(bound) or 0.0) > level for bound in self.bounds)
        return replace(self, marked_at=level) if is_tied else self

    @cached_property
    def bound_functions(self) -> tuple[Function, ...]:
        """One for each bound. Its value is by how many Gy the bound is missed."""
        return tuple(map(self.bound_function, self.bounds))

    @cached_property
    def missed_functions(self) -> dict[int, Function]:
        """The same for the criteria that were given up, by their positions."""
        return {k: self.bound_function(self.criteria[k]) for k in sorted(self.obstacles)}

    def bound_function(self, bound: Bound) -> Function:
        """That of any bound, whether or not plans must keep it."""
        return self._bound_function(bound, self.model.of(bound.quantity).bound_function)

    def under_fewer_errors(self, bound: Bound) -> Function:
        """The function of a bound under the errors of the objectives, which may be fewer."""
        return self._bound_function(bound, Aggregation.function)

    def _bound_function(self, bound: Bound, worst: Callable[[Aggregation], Function]) -> Function:
        if bound.nominal:
            function = self.doses(bound, Nominal).function()
        elif (level := self.own_level(bound)) is None:
            function = worst(self.doses(bound, Aggregation))
        else:
            function = self.doses(bound, MODES[bound.mode].at(level), level).function()
        return function.moved(bound.limit, 1.0, bound.delta)

    @cached_property
    def has_convex_bounds(self) -> bool:
        """Whether a plan that keeps them is found if there is one."""
        return all(
            f.is_convex or b.is_void for b, f in zip(self.bounds, self.bound_functions, strict=True)
        )

    def ordered(self, function: Function) -> Function:
        """The function with neighbours side by side, where the solver chooses among its rows."""
        if not isinstance(function, Term) or function.is_curved or not function.is_convex:
            return function
        if np.ndim(function.bound):
            return function
        return replace(function, index=along_curve(function.index, self.model.grid))

    def part(self, goal: Goal) -> Function:
        """A goal as it counts in an objective: a mean with no error, and any other at its worst."""
        return self.doses(goal, Nominal if goal.measure.is_mean else Aggregation).function()

    def _axis_function(self, axis: Axis) -> Function:
        """An objective in Gy, negated if it is maximised."""
        members = []
        for goal, weight in self._weights(axis).items():
            function, squared = self.ordered(self.part(goal)), goal.measure.is_squared
            if len(axis.counted) == 1 and goal.upper == axis.minimize:
                return function
            members.append(Member(function, weight, squared))
        return Sum.of(members, axis.is_root)

    def _weights(self, axis: Axis) -> dict[Goal, float]:
        """How much each goal, or its square, counts in an axis."""
        if len(axis.counted) == 1 and axis.counted[0].upper == axis.minimize:
            return {axis.counted[0]: 1.0}
        # Beside plain goals a square counts per fraction, as it does in matRad.
        unit = 1.0 if axis.is_root else self.case.fractions
        return {g: g.penalty / axis.penalty / unit**g.measure.is_squared for g in axis.counted}

    @property
    def fluence(self) -> Term:
        """The mean weight: what breaks the ties where there is no objective."""
        count = self.case.dose.shape[1]
        return Term(((Stored(np.full((1, count), 1 / count)), 1.0),), np.zeros(1, int))

    @cached_property
    def program(self) -> Program:
        """The program as it is written."""
        objectives = tuple(
            map(self._options, [*map(self._axis_function, self.axes)] or [self.fluence])
        )
        return self.program_of(objectives, [[function] for function in self.bound_functions], {})

    @cached_property
    def on_all_voxels(self) -> Program:
        """The same for a plan's last check: with the voxels of a fine CT that others imply."""
        pairs = zip(self.bounds, self.bound_functions, strict=True)
        whole = tuple(function for bound, function in pairs if not bound.is_void)
        if all(on_extreme_voxels(function) is function for function in whole):
            return self.program
        return replace(self.program, constraints=whole)

    @cached_property
    def smoothing(self) -> Smoothing | None:
        """What keeps the fluence smooth, if the protocol asks for that."""
        if not self._smooth:
            return None
        typical, place = self.program.typical, f"{self.protocol.source}, beamlets, smooth"
        return Smoothing.of(self.model, self._smooth, typical, place)

    @property
    def _smooth(self) -> float:
        """The strength. Targets imply one wherever the case allows it."""
        stated = self.protocol.beamlets.smooth
        if stated is None:
            stated = float(bool(self.protocol.targets and self.case.beams))
        return stated * self.case._is_photons

    @cached_property
    def sheet_sum(self) -> SheetSum:
        """That of a sheet; with no members for any other protocol."""
        return SheetSum.of(self, self, self.prescription or self.bound_dose, self.program.typical)

    @property
    def prices(self) -> list[Smoothing | SheetSum]:
        """What a search adds to the objectives."""
        prices: list[Smoothing | SheetSum] = [self.smoothing] if self.smoothing else []
        return [*prices, self.sheet_sum] if self.sheet_sum.members else prices

    @property
    def price_scope(self) -> str:
        """What a front's gap is proved for, if its objectives have prices."""
        priced = ", on ".join(own.what for own in self.prices)
        return priced and f"for the objectives with their price on {priced}"

    @property
    def rivals_scope(self) -> str:
        """The plans that one is compared with, if its objectives have prices."""
        words = " and ".join(own.no_higher_words for own in self.prices)
        return words and f"among the plans that are {words}"

    def smoothed(
        self, function: Function, weights: Mapping[Goal, float], is_root: bool = False
    ) -> Function:
        """A sum of goals, with the price that each puts on roughness. With none, the fluence."""
        if (own := self.smoothing) is None:
            return function
        prices = (by * own.price(g, self.doses(g, Nominal).function()) for g, by in weights.items())
        return own.added(function, sum(prices) if weights else own.price(None, function), is_root)

    def smoothed_sum(self, members: list[Member]) -> Function:
        """Members of the sheet's sum, with the price that its aims put on roughness."""
        total, weights = Sum.of(members), self.sheet_sum.weights
        return self.smoothed(total, weights) if weights else total

    @cached_property
    def priced_objectives(self) -> tuple[Objective, ...]:
        """What a search minimises in place of the program's objectives."""
        if not self.prices:
            return self.program.objectives
        sums = [(self._weights(axis), axis.is_root) for axis in self.axes] or [({}, False)]
        pairs = zip(self.program.objectives, sums, strict=True)
        each = [self.smoothed(worst_of(options), *own) for options, own in pairs]
        if (sheet := self.sheet_sum).members:
            # With equal weights, the objectives then sum to about what ``optimize`` minimises.
            price, share = (
                self.smoothed_sum(sheet.members),
                1 / (len(each) * sheet.objective_weight),
            )
            each = [Sum.of([Member(own, 1.0), Member(price, share)]) for own in each]
        return tuple((own,) for own in each)

    def program_of(
        self,
        objectives: tuple[tuple[Function, ...], ...],
        parts: Sequence[Sequence[Function]],
        selection: VoxelSelection,
    ) -> Program:
        """A program with those parts for each bound. A voxel keeps only its tightest bound."""
        constraints, alike = [], defaultdict(list)
        for number, bound in enumerate(self.bounds):
            is_voxelwise = bound.measure.is_voxelwise or number in selection
            for term in map(on_extreme_voxels, () if bound.is_void else parts[number]):
                if is_voxelwise and isinstance(term, Term) and term.is_convex:
                    alike[term.nominal, term.perturbations, term.tightening].append(term)
                else:
                    constraints.append(self.ordered(term))
        constraints += [term for term in map(self._merged, alike.values()) if len(term)]
        options = tuple(part for function in constraints for part in self._options(function))
        caps = np.array([self._cap(axis) for axis in self.axes] or [np.inf])
        return Program(objectives, options, *self._box(selection), TOLERANCE_GY, caps=caps)

    def _options(self, function: Function) -> tuple[Function, ...]:
        """A goal on a structure that moves, as the plain terms that it is the worst of."""
        if self.regions.phases and isinstance(function, Worst):
            return tuple(map(self.ordered, function.options))
        return (function,)

    @property
    def largest_weights(self) -> Vector:
        """The limit on each beamlet's weight that the protocol and dij state."""
        most = np.full(self.case.dose.shape[1], self.protocol.beamlets.max_weight or np.inf)
        return most if self.case.max_weight is None else np.minimum(most, self.case.max_weight)

    def _box(self, selection: VoxelSelection) -> tuple[Vector, Vector, Vector]:
        """The least, the largest and a typical weight of each beamlet."""
        weights = Weights(self.case, self.model, self.regions)
        kept = {
            self.bounds[number]: self.regions.of(self.bounds[number])[mask.any(axis=0)]
            for number, mask in selection.items()
            if not self.bounds[number].contour
        }
        axes = self.axes if self.protocol.objectives else ()
        lower, upper = weights.box(self.bounds, axes, self.largest_weights, kept)
        wishes = [goal for axis in self.axes for goal in axis.counted] if self.has_penalties else []
        goals = [*self.goals, *self.criteria, *self.limits, *self.aims]
        if wishes and not self._smooth and all(goal.measure.reads_dose for goal in goals):
            # With no bound to hold them back, beamlets that only add unwanted dose would stay on.
            # A smooth fluence may need them.
            wanted = weights.touching([goal for goal in goals if goal.guards(-1)]) > 0
            upper = np.where(wanted, upper, lower)
        typical = weights.typical(self.criteria, [*wishes, *self.aims])
        return lower, upper, np.minimum(typical, np.where(upper > 0, upper, np.inf))

    def _cap(self, axis: Axis) -> float:
        """What a mean objective, as it is minimised, cannot exceed while the bounds hold."""
        if axis.is_sum or not (goal := axis.goals[0]).measure.is_mean or self.marked_at is not None:
            return np.inf
        if goal.has_background:
            return np.inf
        sign, cap, lit = 1 if axis.minimize else -1, np.inf, self.model.lit
        own = self.regions.of(goal)
        each = np.where(lit > 0, np.inf, 0.0) if axis.minimize else np.zeros(len(lit))
        for bound in (b for b in self.bounds if b.guards(sign) and b.quantity == goal.quantity):
            voxels, limit = self.regions.of(bound), bound.dose if bound.upper else -bound.dose
            if bound.measure.is_voxelwise:
                each[voxels] = np.minimum(each[voxels], limit)
            elif bound.measure.limits_mean(bound.upper) and np.array_equal(voxels, own):
                cap = min(cap, limit + sign * bound.measure.reference)
        return min(cap, float(each[own].mean())) + TOLERANCE_GY

    def _merged(self, terms: list[Term]) -> Term:
        tightest, is_bounded = np.empty(size := self.model.grid.size), np.zeros(size, bool)
        for term in terms:
            tightest[term.index], is_bounded[term.index] = np.inf, True
        for term in terms:
            tightest[term.index] = np.minimum(tightest[term.index], term.bound)
        index: Indices = np.flatnonzero(is_bounded)
        index = index[np.isfinite(tightest[index])]
        can_fail = (self.model.lit[index] > 0) | (tightest[index] < terms[0].tightening)
        can_fail |= any(operator.is_constant for operator, _ in terms[0].nominal)
        index = along_curve(index[can_fail], self.model.grid)
        return replace(terms[0], index=index, bound=tightest[index])
