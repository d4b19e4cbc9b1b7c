"""A case and a protocol, turned into the one robust program."""

import hashlib
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InfeasibleError, InputError, warn
from matrad_invrob.planning.case import Case
from matrad_invrob.planning.goals import Aim, Bound
from matrad_invrob.planning.grids import structure_voxels
from matrad_invrob.planning.protocol.model import Protocol
from matrad_invrob.planning.rows import along_curve
from matrad_invrob.planning.uncertainty import DoseModel
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Operator, Stored
from matrad_invrob.program.terms import Combination, Term

TOLERANCE_GY = 1e-7  # by how much a bound may be missed, for rounding
_SAMPLED_VOXELS = 500  # of a structure, to bound the weights by


def checksum(case: Case, protocol: Protocol) -> str:
    """SHA-256 of all in a case that a front of this protocol depends on."""
    parts: list[Any] = [case.min_weight, case.max_weight]
    if protocol.overlap == "priority":
        parts.append([structure.priority for structure in case.structures])
    for name in filter(None, (protocol.uncertainty.lower, protocol.uncertainty.upper)):
        if (matrix := case.matrix_named(name)) is not None:
            parts += [matrix.indptr, matrix.indices, matrix.data]
    digest = hashlib.sha256(case.checksum.encode())
    for part in parts:
        values = np.ascontiguousarray([] if part is None else part, dtype="<f8")
        digest.update(f"{values.size}:".encode())
        digest.update(values.data)
    return digest.hexdigest()


class Problem:
    """The program of a protocol on a case, and the way from its terms back to the goals."""

    def __init__(self, case: Case, protocol: Protocol) -> None:
        self.case = case
        self.protocol = protocol.resolved(structure.name for structure in case.structures)
        self.model = DoseModel(case, self.protocol)
        self.aims, self.bounds = self.protocol.aims(), self.protocol.bounds()
        self.signs = np.array([1.0 if aim.minimize else -1.0 for aim in self.aims])
        self._goals: list[Aim | Bound] = [*self.bounds, *self.aims]
        self._regions: dict[tuple[str, str], Indices] = {}
        self._means: dict[tuple[Operator, str], Operator] = {}
        self._dropped = np.zeros(self.model.grid.size, bool)
        for goal in self._goals:
            if not len(self.voxels(goal.structure)):
                raise InputError(f'{goal.place}: "{goal.structure}" {self._why_empty(goal)}')
        self._check_reach()

    @cached_property
    def checksum(self) -> str:
        """What front and plan files know their case by."""
        return checksum(self.case, self.protocol)

    # Voxels.

    def voxels(self, name: str, grid: str | None = None) -> Indices:
        """The sorted voxels of a structure or region, on the protocol's grid unless told."""
        key = (name, grid or self.protocol.grid)
        if key not in self._regions:
            self._regions[key] = self._collect(*key)
        return self._regions[key]

    def _collect(self, name: str, grid: str) -> Indices:
        region = self.protocol.regions.get(name)
        if region is None:
            priority = self.protocol.overlap == "priority"
            return structure_voxels(
                self.case, name, "ct" if grid == "ct" else "dose", priority, self._with_goals
            )
        member = np.zeros((self.case.ct_grid if grid == "ct" else self.case.dose_grid).size, bool)
        for names, inside in [(region.of, True), (region.without, False)]:
            for part in names:
                member[self.voxels(part, grid)] = inside
        return np.flatnonzero(member)

    @cached_property
    def _with_goals(self) -> set[str]:
        """The structures that take voxels from others under matRad's overlap rule."""
        names = [goal.structure for goal in self._goals]
        for name in names:
            if name in self.protocol.regions:
                names += self.protocol.regions[name].of
        return set(names)

    def _why_empty(self, goal: Aim | Bound) -> str:
        if len(self.voxels(goal.structure, "ct")):
            return 'has no voxel on the dose grid. Use grid = "ct", or a finer dose grid.'
        if any(s.name == goal.structure and len(s.voxels) for s in self.case.structures):
            return 'loses all its voxels to structures of higher priority (overlap = "priority").'
        return "is empty."

    def goal_voxels(self, goal: Aim | Bound, grid: str | None = None) -> Indices:
        """The voxels that a goal applies to: its structure, less any that were dropped."""
        voxels = self.voxels(goal.structure, grid)
        if grid not in (None, self.protocol.grid) or not _needs_each_voxel(goal):
            return voxels
        return voxels[~self._dropped[voxels]]

    def _check_reach(self) -> None:
        """Refuse, or drop, voxels that must get dose but cannot."""
        goals = [goal for goal in self._goals if _needs_each_voxel(goal)]
        ignore = self.protocol.unreachable == "ignore"
        if not ignore:
            goals = [goal for goal in goals if goal.measure.hangs_on_each_voxel(_is_upper(goal))]
        matrices = {"": self.case.dose}
        if self.protocol.uncertainty.scenarios:
            matrices |= {f" in {s.name}": s.dose for s in self.case.scenarios}
        for where, matrix in matrices.items() if goals else ():
            dark = (self.model.reached(matrix) <= 0) & ~self._dropped
            hit = [goal for goal in goals if dark[self.voxels(goal.structure)].any()]
            counts = {g.structure: int(dark[self.voxels(g.structure)].sum()) for g in hit}
            if not counts:
                continue
            listed = ", ".join(f"{count} in {name}" for name, count in counts.items())
            found = f"no beamlet reaches some voxels that must get dose{where}: {listed}."
            if ignore:
                warn(f'{found} They are left out of those goals (unreachable = "ignore").')
                self._dropped |= dark
            elif not any(isinstance(goal, Bound) for goal in hit):
                warn(f'{found} Their dose of 0 is the minimum, unless unreachable = "ignore".')
            else:
                cause = " matRad may have pruned them from that scenario." if where else ""
                raise (InputError if where else InfeasibleError)(
                    f'{found}{cause} To leave them out, put unreachable = "ignore" in the protocol.'
                )
        for goal in goals:
            if not len(self.goal_voxels(goal)):
                raise InfeasibleError(f"{goal.place}: no beamlet reaches {goal.structure} at all.")

    # Terms.

    def _mean(self, operator: Operator, structure: str) -> Operator:
        if (operator, structure) not in self._means:
            voxels = self.voxels(structure)
            row = operator.transpose(voxels, np.full(len(voxels), 1 / len(voxels)))
            self._means[operator, structure] = Stored(row[None, :])
        return self._means[operator, structure]

    def _mean_dose(self, structure: str) -> Vector:
        """What a unit weight of each beamlet adds to a structure's nominal mean dose."""
        return self._mean(self.model.nominal, structure).transpose(np.zeros(1, int), np.ones(1))

    def _term(self, goal: Aim | Bound) -> Term:
        """A goal's term, with its voxels in their natural order."""
        certain = goal.nominal if isinstance(goal, Bound) else goal.measure.is_mean
        term = goal.measure.term(_Doses(self, goal, certain), _is_upper(goal))
        if isinstance(goal, Bound):
            bound = goal.dose if goal.upper else -goal.dose
            term = replace(term, bound=bound, tightening=0.0 if certain else goal.delta)
        return term

    def _ordered(self, term: Term) -> Term:
        return replace(term, index=along_curve(term.index, self.model.grid))

    @cached_property
    def bound_terms(self) -> tuple[Term, ...]:
        """One term for each bound. Its value is by how many Gy the bound is missed."""
        return tuple(self._term(bound) for bound in self.bounds)

    @cached_property
    def aim_terms(self) -> tuple[Term, ...]:
        """One term for each objective, negated where that is maximised."""
        return tuple(self._ordered(self._term(aim)) for aim in self.aims)

    @cached_property
    def separate_program(self) -> Program:
        """The program with a constraint for each bound, for telling the user about them."""
        return replace(self.program, constraints=tuple(map(self._ordered, self.bound_terms)))

    @cached_property
    def program(self) -> Program:
        """The program to solve. Where structures overlap, a voxel keeps its tightest bound only."""
        constraints, alike = [], defaultdict(list)
        for bound, term in zip(self.bounds, self.bound_terms, strict=True):
            if bound.is_void:
                continue
            if bound.measure.is_voxelwise:
                alike[term.nominal, term.spreads, term.tightening].append(term)
            else:
                constraints.append(self._ordered(term))
        constraints += filter(len, map(self._merged, alike.values()))
        lower, upper = self._box()
        objectives = [(term,) for term in self.aim_terms]
        if not objectives:
            # Of the most robust plans, take one with little fluence.
            total = Stored(np.full((1, len(lower)), 1 / len(lower)))
            objectives = [(Term(((total, 1.0),), np.zeros(1, int)),)]
        typical = np.minimum(self._typical_weight(), np.where(upper > 0, upper, np.inf))
        caps = np.array([self._cap(aim) for aim in self.aims] or [np.inf])
        return Program(
            tuple(objectives), tuple(constraints), lower, upper, typical, TOLERANCE_GY, caps=caps
        )

    def _cap(self, aim: Aim) -> float:
        """What a mean objective, as it is minimised, cannot exceed while the bounds hold."""
        if not aim.measure.is_mean:
            return np.inf
        sign, cap = 1 if aim.minimize else -1, np.inf
        each = np.where(self._lit > 0, np.inf, 0.0) if aim.minimize else np.zeros(len(self._lit))
        for bound, term in zip(self.bounds, self.bound_terms, strict=True):
            if bound.guards(sign) and bound.measure.is_voxelwise:
                each[term.index] = np.minimum(each[term.index], term.bound)
            elif bound.guards(sign) and bound.structure == aim.structure:
                whole = len(self.goal_voxels(bound)) == len(self.voxels(aim.structure))
                if whole:  # a tail, or a threshold with its excess, lies beyond the mean
                    cap = min(cap, float(term.bound) + sign * bound.measure.reference)
        return min(cap, float(each[self.voxels(aim.structure)].mean())) + TOLERANCE_GY

    def _merged(self, terms: list[Term]) -> Term:
        tightest = np.full(self.model.grid.size, np.inf)
        for term in terms:
            tightest[term.index] = np.minimum(tightest[term.index], term.bound)
        can_fail = (self._lit > 0) | (tightest < terms[0].tightening)
        index = along_curve(np.flatnonzero(np.isfinite(tightest) & can_fail), self.model.grid)
        return replace(terms[0], index=index, bound=tightest[index])

    @cached_property
    def _lit(self) -> Vector:
        """Positive for the voxels that get dose in any of the matrices."""
        if (extremes := self.model.extremes[1]) == [self.model.nominal]:
            return self.model.reached(self.case.dose)
        ones = np.ones(self.case.dose.shape[1])
        return sum((operator.apply(ones) for operator in extremes), np.zeros(1))

    # The weights.

    def _box(self) -> tuple[Vector, Vector]:
        """Bounds on the weights: stated ones, and finite ones that the dose bounds imply."""
        case, count = self.case, self.case.dose.shape[1]
        lower = np.zeros(count) if case.min_weight is None else case.min_weight
        upper = np.full(count, self.protocol.beamlets.max_weight or np.inf)
        if case.max_weight is not None:
            upper = np.minimum(upper, case.max_weight)
        if np.any(lower > upper):
            raise InfeasibleError(
                f"the weight bound lies below dij.minMU for {np.sum(lower > upper)} beamlets."
            )
        # More than any loosening can amount to, so that these bounds never enter a conflict.
        room = 1 + max(
            (abs(b.dose) + b.delta + b.measure.reference for b in self.bounds), default=0
        )
        for bound in self.bounds if np.isinf(upper).any() else ():
            if bound.guards(1):
                unit = self._bounded_dose(bound)
                most = max(bound.dose + bound.measure.reference, 0.0) + room
                upper[unit > 0] = np.minimum(upper[unit > 0], most / unit[unit > 0])
        useful = np.ones(case.dose.shape[0]) @ case.dose > 0
        upper = np.where(useful, np.maximum(upper, lower), lower)
        for aim in self.aims:
            if not aim.minimize and aim.measure.is_mean:
                free = np.isinf(upper) & (self._mean_dose(aim.structure) > 0)
                if free.any():
                    raise InputError(
                        f"{aim.place}: {aim.name} can grow without end, as no bound limits "
                        f"{free.sum()} of the beamlets. Add a max to {aim.structure}, or a "
                        "max_weight under [beamlets]."
                    )
        return lower, upper

    def _bounded_dose(self, bound: Bound) -> Vector:
        """What a unit weight of each beamlet gives at least to the figure of an upper bound.

        The nearer this is to the truth, the less a rough multiplier costs in a proof.
        """
        mean = self._mean_dose(bound.structure)
        if not bound.measure.is_voxelwise:
            return mean
        voxels = self.voxels(bound.structure)
        dose = self._uniform_dose[voxels]
        hot = voxels[dose >= 0.3 * dose.max()]
        rows = self.model.nominal.rows(hot[:: 1 + len(hot) // _SAMPLED_VOXELS])
        return np.maximum(mean, rows.max(axis=0).toarray().ravel())

    @cached_property
    def _uniform_dose(self) -> Vector:
        return self.model.nominal.apply(np.ones(self.case.dose.shape[1]))

    def _typical_weight(self) -> float:
        """The uniform weight that gives the target about its dose."""
        wanted = [
            (max(bound.dose, bound.measure.reference), bound.structure)
            for bound in self.bounds
            if bound.guards(-1)
        ]
        uniform = self._uniform_dose
        for dose, structure in sorted(wanted, reverse=True):
            if dose > 0 and (mean := uniform[self.voxels(structure)].mean()) > 0:
                return float(dose / mean)
        highest = max((bound.dose for bound in self.bounds), default=0.0)
        return float((highest if highest > 0 else 2 * self.case.fractions) / (uniform.max() or 1.0))


class _Doses:
    def __init__(self, problem: Problem, goal: Aim | Bound, certain: bool) -> None:
        self.problem, self.goal, self.certain = problem, goal, certain

    def rows(self, sign: int) -> Term:
        model = self.problem.model
        spreads = ((),) if self.certain else model.spreads(self.goal.structure, sign)
        return Term(((model.nominal, sign),), self.problem.goal_voxels(self.goal), spreads)

    def mean(self, sign: int) -> Term:
        def means(combination: Combination) -> Combination:
            return tuple((self.problem._mean(op, self.goal.structure), f) for op, f in combination)

        term = self.rows(sign)
        return Term(means(term.nominal), np.zeros(1, int), tuple(map(means, term.spreads)))


def _is_upper(goal: Aim | Bound) -> bool:
    return goal.minimize if isinstance(goal, Aim) else goal.upper


def _needs_each_voxel(goal: Aim | Bound) -> bool:
    void = isinstance(goal, Bound) and goal.is_void
    return goal.measure.needs_each_voxel(_is_upper(goal)) and not void
