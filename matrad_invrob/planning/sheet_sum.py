"""A sheet's sum: the price of a plan's shape, of its organs' doses, and of what it misses.

Penalties are as matRad's would be if the highest prescription came in fractions of 2 Gy. So the
balance depends neither on the prescription nor on the fractions.
"""

import typing
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.goals.measures import Maximum, Mean
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.program.composites import Member, Sum, worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import Term

_ORGAN_MEAN, _ORGAN_MAX = 3.0, 1.0
_NEAR_MAXIMUM = 5.0  # per cent of the volume: a criterion on less marks a serial organ
_THRIFT = 1.0  # for typical weights, as if they were the prescription
_OBJECTIVE = 8.0  # of one that has no penalty
_INSIDE = 1e-3  # of the prescription: a plan may end a little past the point where a price begins
_LOST_CAUSE, _MISSED_CRITERION, _MISSED_LIMIT = 3.0, 50.0, 100.0


class Functions(typing.Protocol):
    """What the sum asks of a problem."""

    def nominal(self, goal: Goal) -> Function: ...

    def under_fewer_errors(self, bound: Bound) -> Function: ...

    @property
    def fluence(self) -> Term: ...


@dataclass(frozen=True, eq=False)
class SheetSum:
    """``shape`` counts with no error, and ``misses`` at their worst."""

    fractions: float  # of 2 Gy, in the highest prescription
    weights: dict[Goal, float]  # of each aim in Gy, or of its square
    shape: list[Member]  # the aims, and what the implied limits are missed by
    misses: list[Member]
    thrift: Function  # a small price on the fluence, for a sum that would leave weights free
    what = "the sheet's sum"
    no_higher_words = "no worse in the sheet's sum"

    @classmethod
    def of(
        cls, goals: ResolvedGoals, functions: Functions, dose: float, typical: Vector
    ) -> "SheetSum":
        """That of a sheet whose highest prescription is ``dose``."""
        fractions, none = dose / 2, Term.constant(0.0, len(typical))

        def miss(bound: Bound, penalty: float) -> Member:
            own = worst_of([functions.under_fewer_errors(bound), replace(none)])
            return Member(own, penalty / fractions)

        weights = {
            goal: goal.penalty / fractions ** (1 + goal.measure.is_squared)
            for goal in (*_by_volume(goals), *_organs(goals))
        }
        shape = [
            Member(functions.nominal(g), by, g.measure.is_squared) for g, by in weights.items()
        ]
        shape += [miss(limit.loosened(-_INSIDE * dose), _MISSED_LIMIT) for limit in goals.limits]
        misses = [
            miss(b, _LOST_CAUSE if is_lost_cause(goals, b) else _MISSED_CRITERION)
            for b in goals.missed
        ]
        thrift = functions.fluence.moved(0.0, _THRIFT * dose / fractions / (typical.mean() or 1.0))
        return cls(fractions, weights, shape, misses, thrift)

    @property
    def members(self) -> list[Member]:
        """All that is summed."""
        return [*self.shape, *self.misses]

    @property
    def objective_weight(self) -> float:
        """That of a Gy in an objective that has no penalty."""
        return _OBJECTIVE / self.fractions

    @property
    def limit_weight(self) -> float:
        """That of a Gy by which an implied limit is missed."""
        return _MISSED_LIMIT / self.fractions

    def parts(self, products: Products, level: float) -> dict[str, float]:
        """What a plan pays for each key of the shape, and for the criteria that it misses."""
        keys = [*(goal.place for goal in self.weights), *["limits"] * len(self.shape)]
        named = [*zip(keys, self.shape, strict=False), *(("criteria", m) for m in self.misses)]
        return {
            key: Sum.of([own for name, own in named if name == key]).value(products, level)
            for key in dict(named)
        }

    def no_higher(self, products: Products, level: float) -> Function:
        """The constraint that a plan's sum is no higher than this one's."""
        total = Sum.of(self.members)
        return total.moved(total.value(products, level))


def is_lost_cause(goals: ResolvedGoals, missed: Bound) -> bool:
    """Whether little is gained by coming near: for an organ's mean or volume, beside a shape."""
    return bool(goals.protocol.targets) and goals.spares(missed) and not _is_near_maximum(missed)


def _is_near_maximum(bound: Bound) -> bool:
    return bound.measure.volumes is not None and bound.measure.volumes[1] <= _NEAR_MAXIMUM


def _by_volume(goals: ResolvedGoals) -> Iterator[Goal]:
    """The aims. Those on all tissue count for each voxel, however much of it there is."""
    sizes = [len(goals.voxels(name, whole=True)) for name in goals.protocol.targets]
    for aim in goals.aims:
        count = 1.0 if aim.owner else len(goals.regions.own(aim)) / np.mean([*filter(None, sizes)])
        yield replace(aim, penalty=float(aim.penalty * count)) if count != 1 else aim


def _organs(goals: ResolvedGoals) -> Iterator[Goal]:
    """Each organ's mean dose, and a serial one's highest, unless objectives alone rule the plan."""
    protocol = goals.protocol
    is_wanted = protocol._is_sheet and bool(protocol.targets or not protocol.objectives)
    strength = protocol.shape.organs * is_wanted
    for bound in goals.on_organs if strength else ():
        wishes = [(Mean(), _ORGAN_MEAN), (Maximum(), _ORGAN_MAX)]
        for measure, penalty in wishes if _is_near_maximum(bound) else wishes[:1]:
            goal = Goal(bound.structure, measure, True, f"{bound.structure} {measure}", "organs")
            yield replace(goal, penalty=strength * penalty, whole=bound.whole, zone=bound.zone)
