"""A plan that a machine can deliver, and what that cost."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.delivery.segments import Segments
from matrad_invrob.program.products import Products
from matrad_invrob.study.plans.optimum import Optimum
from matrad_invrob.study.plans.plan import Plan, stated_level
from matrad_invrob.study.plans.sums import value_of


class Spots(NamedTuple):
    """What is left of a particle plan. The layers are None without ``stf``."""

    used: int
    planned: int
    layers_used: int | None
    layers_planned: int | None
    least_weight: Vector  # of each spot, unless it is 0


@dataclass(frozen=True, eq=False)
class Deliverable(Plan):
    """The plan that ``Plan.deliver`` gives. ``w`` is what its ``segments`` or ``spots`` deliver.

    ``fluence`` is the plan that it was made from, whose ``r`` may be higher.
    """

    fluence: Plan = field(repr=False)
    segments: Segments | None = field(repr=False)
    spots: Spots | None = field(repr=False)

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
        if isinstance(self.fluence, Optimum):
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(self.cost == 0, 0.0, self.cost / np.abs(self.fluence.objectives))
        return self.cost / self._scales[: len(self.objectives)]

    @property
    def value(self) -> float | None:
        """matRad's objective, if the plan comes from ``optimize``."""
        if not isinstance(self.fluence, Optimum):
            return None
        return value_of(self._problem, self.w, self.r, self.fluence._all_count)

    def _variables(self) -> dict[str, Any]:
        source = self.fluence._variables()
        variables = super()._variables() | {
            fluence_name(name): source[name] for name in _OF_THE_FLUENCE if name in source
        }
        variables |= {"deliveryCost": self.cost[:, None], "deliveryLoss": self.loss[:, None]}
        if self.value is not None:
            variables["value"] = self.value
        if self.spots is not None:
            return variables | {"leastSpotWeight": self.spots.least_weight[:, None]}
        assert self.segments is not None
        return variables | {
            "segmentBeam": self.segments.beam + 1.0,
            "segmentWeight": self.segments.weight,
            "segmentMU": self.segments.monitor_units,
            "muPerWeight": self.segments.mu_per_weight,
            "leafPairZ": self.segments.pair_z[:, None],
            "leftLeaf": self.segments.left,
            "rightLeaf": self.segments.right,
        }


_OF_THE_FLUENCE = (
    "w",
    "r",
    "objectives",
    "scales",
    "rRelaxed",
    "value",
    "lowerBound",
    "allGoalsCount",
)


def fluence_name(name: str) -> str:
    """What a deliverable plan's file calls a variable of the fluence plan."""
    return f"fluence{name[0].upper()}{name[1:]}"


def checked_deliverable(
    source: Plan, w: Vector, least: float, segments: Segments | None, least_weight: Vector | None
) -> Deliverable:
    """The plan for weights that should hold at level ``least``, with its true r."""
    problem, products = source._problem, Products(w)
    level, values = stated_level(problem, products, least, problem.program.values(products, least))
    spots = None
    if least_weight is not None:
        beams = problem.case.beams
        layers = [
            sum(len(np.unique(b.energy[is_used[b.columns]])) for b in beams if b.energy is not None)
            for is_used in (w > 0, np.ones(len(w), bool))
        ]
        spots = Spots(
            int(np.sum(w > 0)),
            len(w),
            layers[0] if beams else None,
            layers[1] if beams else None,
            least_weight,
        )
    return Deliverable(w, level, values, None, problem, source._scales, source, segments, spots)
