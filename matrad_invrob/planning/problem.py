"""A case and a protocol, turned into the one robust program."""

import copy
import hashlib
from collections import defaultdict
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.goal import Axis, Bound, Goal, prescribed_dose
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.resampled import along_curve
from matrad_invrob.planning.advice.caveats import note_caveats
from matrad_invrob.planning.aggregation import Aggregation, marked
from matrad_invrob.planning.dose_model import DoseModel
from matrad_invrob.planning.regions import Regions
from matrad_invrob.planning.voxel_selection import VoxelSelection, chosen, convex_terms, is_ranked
from matrad_invrob.planning.weights import Weights
from matrad_invrob.program.composites import Member, Sum, Worst, worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Stored
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.terms import Term
from matrad_invrob.protocol.model import Protocol

TOLERANCE_GY = 1e-7  # by how much a bound may be missed, for rounding


def checksum(case: Case, protocol: Protocol, with_motion: bool = True) -> str:
    """SHA-256 of all in a case that a front of this protocol depends on.

    The first files did not depend on the contours of the other CT phases.
    """
    parts: list[Any] = [case.min_weight, case.max_weight]
    if protocol.overlap == "priority":
        parts.append([structure.priority for structure in case.structures])
    for name in filter(None, (protocol.uncertainty.lower, protocol.uncertainty.upper)):
        if (matrix := case.matrix_named(name)) is not None:
            parts += [matrix.indptr, matrix.indices, matrix.data]
    for number, own in enumerate(case.structures):
        if with_motion and protocol.uncertainty.scenarios and own.moved:
            phases = [-1 if s.phase is None else s.phase for s in case.scenarios]
            parts += [[number, *own.moved, *phases], *own.moved.values()]
    digest = hashlib.sha256(case.checksum.encode())
    for part in parts:
        values = np.ascontiguousarray([] if part is None else part, dtype="<f8")
        digest.update(f"{values.size}:".encode())
        digest.update(values.data)
    return digest.hexdigest()


class Problem:
    """The program of a protocol on a case, and the way from its terms back to the goals.

    Every goal counts at its worst at r, and by its convex side. With a ``choice``, the bounds are
    read as they are marked instead.

    Dose-volume bounds can be checked as they are. Only ``keeping`` makes them fit to be solved for.
    """

    def __init__(self, case: Case, protocol: Protocol) -> None:
        self.case = case
        self.protocol = protocol.resolved(structure.name for structure in case.structures)
        self.model = DoseModel(case, self.protocol)
        self.axes, self.bounds = self.protocol.aims(), self.protocol.bounds()
        self.signs = np.array([1.0 if axis.minimize else -1.0 for axis in self.axes])
        self.choice: LinearisationPoint | None = None
        everything = [*self.bounds, *(goal for axis in self.axes for goal in axis.goals)]
        self.regions = Regions(case, self.protocol, everything)
        self.voxels, self.goal_voxels = self.regions.voxels, self.regions.of
        self.regions.refuse_empty(self.goals)
        self.axes, self.bounds = self.protocol.aims(self.regions.cc), self.bounds_on(None)
        self.regions.check(self.goals, self.model)
        self.bounds = tuple(own for bound in self.bounds for own in self._for_each_contour(bound))
        self.kept: VoxelSelection | None = None
        self._unchosen: Problem | None = None
        self.note_caveats()

    def _for_each_contour(self, bound: Bound) -> list[Bound]:
        """A dose-volume bound on a structure that moves has a volume and a choice in each phase."""
        if not bound.dose_volume or bound.measure.is_voxelwise or bound.nominal:
            return [bound]
        moved = self.regions.contours_of(self.model, bound)[1:]
        found = [replace(bound, contour=0) if moved else bound]
        for number, phase in enumerate((contour.phase or 0 for contour in moved), start=1):
            label = f"{bound.label} in CT phase {phase + 1}"
            for own in self.protocol.bounds(partial(self._cc_in, phase)):
                if (own.place, own.label) == (bound.place, bound.label):
                    found.append(replace(own, label=label, contour=number))
        return found

    def _cc_in(self, phase: int, name: str, whole: bool) -> float:
        return self.regions.phases[phase].cc(name, whole) or self.regions.cc(name, whole)

    @property
    def moves(self) -> bool:
        """Whether the voxels of some goal differ between the errors."""
        return any(self.regions.contours_of(self.model, goal)[1:] for goal in self.goals)

    def note_caveats(self) -> None:
        """Warn of the goals that may only seem to hold."""
        note_caveats(self.case, self.protocol, self.model, self.regions, self.goals)

    def bounds_on(self, grid: str | None) -> tuple[Bound, ...]:
        """The bounds, with volumes in cc as shares of the structures on that grid."""
        return self.protocol.bounds(lambda name, whole: self.regions.cc(name, whole, grid))

    @property
    def prescription(self) -> float | None:
        """What 100 % of the dose stands for: as stated, or else the most that a goal asks."""
        stated = [self.protocol.prescription, *(c.prescription for c in self.protocol.constraints)]
        return max(dose or 0.0 for dose in stated) or prescribed_dose(self.goals)

    @property
    def goals(self) -> list[Goal]:
        """The bounds, and then all that the objectives are made of."""
        return [*self.bounds, *(goal for axis in self.axes for goal in axis.counted)]

    @cached_property
    def checksum(self) -> str:
        """What front and plan files know their case by."""
        return checksum(self.case, self.protocol)

    @cached_property
    def is_penalised(self) -> bool:
        """Whether the objectives are the parts of one sum, whose optimum is the user's own plan."""
        return any(
            axis.is_sum or axis.is_root or "penalty" in objective.model_dump(exclude_defaults=True)
            for axis, objective in zip(self.axes, self.protocol.objectives, strict=True)
        )

    def choosing(self, choice: LinearisationPoint) -> "Problem":
        """The same problem, with the bounds read as they are marked."""
        _ = self.as_written.program  # what does not depend on the choice is built once
        other = copy.copy(self.as_written)
        other.choice = choice
        if any(bound.mode not in ("none", "OWC") or not bound.is_convex for bound in self.bounds):
            for name in ("bound_functions", "separate_program", "program"):
                vars(other).pop(name, None)
        return other

    @property
    def ranked(self) -> dict[int, Term]:
        """The terms of the bounds that need a choice of voxels, by the bounds' numbers."""
        pairs = enumerate(zip(self.bounds, self.bound_functions, strict=True))
        return {k: term for k, (bound, term) in pairs if is_ranked(term) and not bound.is_void}

    @property
    def as_written(self) -> "Problem":
        """The problem with no choice of voxels, by whose program plans are judged."""
        return self._unchosen or self

    def keeping(self, kept: VoxelSelection) -> "Problem":
        """The convex problem in which those voxels must keep their dose-volume bounds."""
        if not kept:
            return self.as_written
        _ = self.as_written.program
        other = copy.copy(self.as_written)
        other.kept, other._unchosen = kept, self.as_written
        for name in ("separate_program", "program", "_weights"):
            vars(other).pop(name, None)
        return other

    def keeping_as(self, products: Products, level: float) -> "Problem":
        """The same, for the voxels that a plan keeps best at a level."""
        return self.keeping({k: chosen(term, products, level) for k, term in self.ranked.items()})

    def level_of(self, products: Products, most: float) -> float | None:
        """The largest r, up to ``most``, at which a plan keeps the bounds on the chosen voxels."""
        parts = [part for number in range(len(self.bounds)) for part in self.parts(number)]
        level = replace(self.as_written.program, constraints=tuple(parts)).project(products, most)
        return None if level is None else min(level, most)

    # Terms.

    def parts(self, number: int) -> list[Function]:
        """What stands for a bound in the program."""
        term = self.bound_functions[number]
        if self.kept and number in self.kept and isinstance(term, Term):
            return list(convex_terms(term, self.kept[number]))
        return [term]

    def _reading(self, bound: Bound) -> Aggregation:
        if self.choice is None or bound.nominal or bound.mode in ("none", "OWC"):
            return Aggregation(self.model, self.regions, bound, bound.nominal, self.choice)
        return marked(self.model, self.regions, bound, self.choice)

    @property
    def unproved_bounds(self) -> list[Bound]:
        """The bounds that depend on the choice, so that no infeasibility is proved of them."""
        return [b for b in self.bounds if self.choice and not self._reading(b).is_convex]

    @property
    def has_convex_bounds(self) -> bool:
        """Whether there is no such bound."""
        return not self.unproved_bounds

    def _ordered(self, function: Function) -> Function:
        """With neighbours side by side, where the solver chooses among the rows."""
        if not isinstance(function, Term) or function.is_curved or is_ranked(function):
            return function
        return replace(function, index=along_curve(function.index, self.model.grid))

    @cached_property
    def bound_functions(self) -> tuple[Function, ...]:
        """One function for each bound. Its value is by how many Gy the bound is missed."""
        return tuple(self._reading(b).function().moved(b.limit, 1.0, b.delta) for b in self.bounds)

    def _axis_function(self, axis: Axis) -> Function:
        """An objective in Gy, negated if it is maximised."""
        members = []
        for goal in axis.counted:
            reading = Aggregation(self.model, self.regions, goal, nominal=goal.measure.is_mean)
            function, squared = self._ordered(reading.function()), goal.measure.is_squared
            if len(axis.counted) == 1 and goal.upper == axis.minimize:
                return function
            # Beside plain goals a square counts per fraction, as it does in matRad.
            unit = self.case.fractions if squared and not axis.is_root else 1.0
            members.append(Member(function, goal.penalty / axis.penalty / unit, squared))
        return Sum.of(members, axis.is_root)

    @cached_property
    def _axis_functions(self) -> list[Function]:
        return list(map(self._axis_function, self.axes))

    @property
    def fluence(self) -> Term:
        """The mean weight: what breaks the ties where there is no objective."""
        count = self.case.dose.shape[1]
        return Term(((Stored(np.full((1, count), 1 / count)), 1.0),), np.zeros(1, int))

    @cached_property
    def separate_program(self) -> Program:
        """The program with a constraint for each bound, for telling the user about them."""
        parts = (map(self._ordered, self.parts(number)) for number in range(len(self.bounds)))
        return replace(self.program, constraints=tuple(map(worst_of, parts)))

    @cached_property
    def program(self) -> Program:
        """The program to solve. Where structures overlap, a voxel keeps its tightest bound only."""
        constraints, alike = [], defaultdict(list)
        for number, bound in enumerate(self.bounds):
            is_voxelwise = bound.measure.is_voxelwise or number in (self.kept or ())
            for term in () if bound.is_void else self.parts(number):
                if is_voxelwise and isinstance(term, Term):
                    alike[term.nominal, term.perturbations, term.tightening].append(term)
                else:
                    constraints.append(self._ordered(term))
        constraints += [term for term in map(self._merged, alike.values()) if len(term)]
        constraints = [part for function in constraints for part in self._by_contour(function)]
        objectives = tuple(map(self._by_contour, self._axis_functions or [self.fluence]))
        caps = np.array([self._cap(axis) for axis in self.axes] or [np.inf])
        return Program(objectives, tuple(constraints), *self._weights, TOLERANCE_GY, caps=caps)

    def _by_contour(self, function: Function) -> tuple[Function, ...]:
        """A goal on a structure that moves, as the plain terms that it is the worst of."""
        if self.regions.phases and isinstance(function, Worst):
            return tuple(map(self._ordered, function.options))
        return (function,)

    @property
    def largest_weights(self) -> Vector:
        """The limit on each beamlet's weight that the protocol and dij state."""
        most = np.full(self.case.dose.shape[1], self.protocol.beamlets.max_weight or np.inf)
        return most if self.case.max_weight is None else np.minimum(most, self.case.max_weight)

    @cached_property
    def _weights(self) -> tuple[Vector, Vector, Vector]:
        """The least, the largest and a typical weight of each beamlet."""
        weights = Weights(self.case, self.model, self.regions)
        kept = {
            self.bounds[number]: self.goal_voxels(self.bounds[number])[mask.any(axis=0)]
            for number, mask in (self.kept or {}).items()
            if not self.bounds[number].contour
        }
        lower, upper = weights.box(self.bounds, self.axes, self.largest_weights, kept)
        wishes = [goal for axis in self.axes for goal in axis.counted] if self.is_penalised else []
        if wishes:
            # With no bound to hold them back, beamlets that only add unwanted dose would stay on.
            wanted = weights.touching([goal for goal in self.goals if goal.guards(-1)]) > 0
            upper = np.where(wanted, upper, lower)
        typical = weights.typical(self.bounds, wishes)
        return lower, upper, np.minimum(typical, np.where(upper > 0, upper, np.inf))

    def _cap(self, axis: Axis) -> float:
        """What a mean objective, as it is minimised, cannot exceed while the bounds hold."""
        if axis.is_sum or not (goal := axis.goals[0]).measure.is_mean or self.choice:
            return np.inf
        sign, cap, lit = 1 if axis.minimize else -1, np.inf, self.model.lit
        own = self.goal_voxels(goal)
        each = np.where(lit > 0, np.inf, 0.0) if axis.minimize else np.zeros(len(lit))
        for bound in (bound for bound in self.bounds if bound.guards(sign)):
            voxels, limit = self.goal_voxels(bound), bound.dose if bound.upper else -bound.dose
            if bound.measure.is_voxelwise:
                each[voxels] = np.minimum(each[voxels], limit)
            elif bound.measure.limits_mean(bound.upper) and np.array_equal(voxels, own):
                cap = min(cap, limit + sign * bound.measure.reference)
        return min(cap, float(each[own].mean())) + TOLERANCE_GY

    def _merged(self, terms: list[Term]) -> Term:
        tightest = np.full(self.model.grid.size, np.inf)
        for term in terms:
            tightest[term.index] = np.minimum(tightest[term.index], term.bound)
        can_fail = (self.model.lit > 0) | (tightest < terms[0].tightening)
        index = along_curve(np.flatnonzero(np.isfinite(tightest) & can_fail), self.model.grid)
        return replace(terms[0], index=index, bound=tightest[index])
