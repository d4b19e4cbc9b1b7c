"""What the goals say of the beamlet weights: their limits, and their order of magnitude."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InfeasibleError, InputError
from matrad_invrob.goals.goal import Axis, Bound, Goal
from matrad_invrob.goals.measures import Quantile
from matrad_invrob.goals.quantities import Quantity
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.regions import Regions
from matrad_invrob.uncertainty import ErrorModel
from matrad_invrob.uncertainty.aggregation import MODES

_SAMPLED_VOXELS = 500  # of a structure, to bound the weights by
_HOT = 0.3  # of its highest dose: colder voxels would give weaker bounds
_USUAL_FRACTION_GY = 2.0


class Weights:
    """The box and the typical point of a problem's program."""

    def __init__(self, case: Case, model: ErrorModel, regions: Regions) -> None:
        self._case, self._model, self._regions = case, model, regions
        self._uniform = cache(self._uniform_dose)

    def _uniform_dose(self, quantity: Quantity | None, weight: float) -> Vector:
        return self._model.of(quantity).nominal.apply(np.full(self._case.dose.shape[1], weight))

    def box(
        self,
        bounds: Sequence[Bound],
        axes: Sequence[Axis],
        most: Vector,
        kept: Mapping[Bound, Indices],
    ) -> tuple[Vector, Vector]:
        """Bounds on the weights: stated ones, and finite ones that the dose bounds imply.

        ``kept`` has the voxels that are chosen for dose-volume bounds.
        """
        case, count = self._case, self._case.dose.shape[1]
        lower = np.zeros(count) if case.min_weight is None else case.min_weight
        upper = most.copy()
        if np.any(lower > upper):
            raise InfeasibleError(
                f"the weight bound lies below dij.minMU for {np.sum(lower > upper)} beamlets."
            )
        # More than any loosening can amount to, so that these bounds never enter a conflict.
        room = 1 + max((abs(b.dose) + b.delta + b.measure.reference for b in bounds), default=0)
        for bound in bounds if np.isinf(upper).any() else ():
            # Some modes let the nominal dose go beyond the bound.
            limits = bound in kept or bound.measure.limits_mean(bound.upper)
            if bound.guards(1) and limits and MODES[bound.mode].is_worst_case:
                unit = self._bounded_dose(bound, kept.get(bound))
                dose = max(bound.dose + bound.measure.reference, 0.0) + room
                with np.errstate(over="ignore"):  # a bound such as 1e308 limits nothing
                    upper[unit > 0] = np.minimum(upper[unit > 0], dose / unit[unit > 0])
        useful = np.ones(case.dose.shape[0]) @ case.dose > 0
        upper = np.where(useful, np.maximum(upper, lower), lower)
        is_open = not kept and any(b.upper and isinstance(b.measure, Quantile) for b in bounds)
        for axis in () if is_open else axes:
            if not axis.minimize and (goal := axis.goals[0]).measure.is_mean:
                free = np.isinf(upper) & (self._mean_dose(goal) > 0)
                if free.any():
                    raise InputError(
                        f"{goal.place}: {axis.name} can grow without end, as no bound limits "
                        f"{free.sum()} of the beamlets. Add a max to {goal.structure}, or a "
                        "max_weight under [beamlets]."
                    )
        return lower, upper

    def touching(self, goals: Sequence[Goal]) -> Vector:
        """For each beamlet, a number that is positive if it reaches a voxel of these goals."""
        phases = self._regions, *self._regions.phases.values()
        own = (regions.of(goal) for goal in goals for regions in phases)
        voxels = np.unique(np.concatenate([np.zeros(0, int), *own]))
        parts = (
            op.unsigned.transpose(voxels, np.ones(len(voxels))) for op in self._model.extremes[1]
        )
        return sum(parts, np.zeros(1))

    def _mean_dose(self, goal: Goal) -> Vector:
        """What a unit weight of each beamlet adds to a structure's nominal mean dose."""
        model = self._model.of(goal.quantity)
        mean = model.mean(model.nominal, self._regions.of(goal))
        return mean.transpose(np.zeros(1, int), np.ones(1))

    def _bounded_dose(self, bound: Bound, kept: Indices | None) -> Vector:
        """What a unit weight of each beamlet gives at least to the figure of an upper bound.

        The nearer this is to the truth, the less a rough multiplier costs in a proof.
        """
        nominal = self._model.of(bound.quantity).nominal
        if kept is None:
            voxels, mean = self._regions.of(bound), self._mean_dose(bound)
            if not bound.measure.is_voxelwise:
                return mean
        else:
            voxels, mean = kept, nominal.transpose(kept, np.ones(len(kept)) / len(kept))
        dose = self._uniform(bound.quantity, 1.0)[voxels]
        hot = voxels[dose >= _HOT * dose.max()]
        rows = nominal.rows(hot[:: 1 + len(hot) // _SAMPLED_VOXELS])
        return np.maximum(mean, rows.max(axis=0).toarray().ravel())

    def typical(self, bounds: Sequence[Bound], goals: Sequence[Goal]) -> float:
        """The uniform weight that gives the target about its dose."""
        asked = [(max(b.dose, b.measure.reference), b) for b in bounds if b.guards(-1)]
        wished = [(goal.measure.reference, goal) for goal in goals if goal.guards(-1)]
        for wanted in (asked, wished):
            for dose, goal in sorted(wanted, key=lambda w: (w[0], w[1].structure), reverse=True):
                is_amount = goal.quantity is None or goal.quantity.rises_with_dose
                if dose > 0 and is_amount and (weight := self._weight_for(goal, dose)):
                    return weight
        highest = max((bound.dose for bound in bounds if bound.quantity is None), default=0.0)
        highest = highest if highest > 0 else _USUAL_FRACTION_GY * self._case.fractions
        return float(highest / (self._uniform(None, 1.0).max() or 1.0))

    def _weight_for(self, goal: Goal, dose: float) -> float:
        """The uniform weight that gives a goal's structure about that mean; 0 if there is none."""
        weight, voxels = 1.0, self._regions.own(goal)
        is_linear = self._model.of(goal.quantity).dose.is_linear
        for power in [1.0] if is_linear else [1.0, 0.7, 0.7, 0.7]:
            if not (mean := self._uniform(goal.quantity, weight)[voxels].mean()) > 0:
                return 0.0
            weight *= float(dose / mean) ** power
        return weight
