"""What a plan's goals come to, by their definitions, in NumPy on dense matrices."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from matrad_invrob import Case
from seeded.goals import DISTANCES, SQUARED, VOXELWISE, Goal
from seeded.phantom import places

TOLERANCE = 1e-5  # Gy

# Too high and too low doses of the same voxels under one error: arrays, or CVXPY's expressions.
Doses = tuple[Any, Any]


def _eud(dose: np.ndarray, exponent: float) -> float:
    scale = dose.max() if exponent > 0 else dose.min()
    if scale <= 0:
        return 0.0
    return scale * np.mean((np.maximum(dose, 0) / scale) ** exponent) ** (1 / exponent)


def _hottest(dose: np.ndarray, volume: float) -> float:
    count = volume / 100 * len(dose)
    return np.clip(count - np.arange(len(dose)), 0, 1) @ np.sort(dose)[::-1] / count


def figure(goal: Goal, high: np.ndarray, low: np.ndarray) -> float:
    """A measure in Gy, at its worst between the doses. For Vx, the dose that decides the bound."""
    dose = high if goal.sides == {1} else low
    reference, falling = goal.threshold or 0.0, np.sort(dose)[::-1]
    over, under = np.maximum(high - reference, 0), np.maximum(reference - low, 0)
    share = round((goal.volume or 0) / 100 * len(dose), 9)
    if goal.measure in DISTANCES:
        exponent = goal.exponent or 1
        return max(_eud(high, exponent) - reference, reference - _eud(low, exponent))
    return {
        "min": dose.min,
        "max": dose.max,
        "mean": dose.mean,
        "overdose": over.mean,
        "underdose": under.mean,
        "hottest": lambda: _hottest(dose, goal.volume),
        "coldest": lambda: -_hottest(-dose, goal.volume),
        "eud": lambda: _eud(dose, goal.exponent),
        "rms_overdose": lambda: _rms(over),
        "rms_underdose": lambda: _rms(under),
        "rms_deviation": lambda: _rms(np.maximum(over, under)),
        "dvh_overdose": lambda: _rms(np.sort(over)[: len(dose) - math.ceil(share) + 1], len(dose)),
        "dvh_underdose": lambda: _rms(np.sort(under)[: math.ceil(share)], len(dose)),
        "D": lambda: np.percentile(dose, 100 - goal.volume),
        "V": lambda: falling[math.floor(share) if goal.upper else math.ceil(share) - 1],
    }[goal.measure]()


def _rms(misses: np.ndarray, count: int | None = None) -> float:
    return math.sqrt(misses @ misses / (count or len(misses)))


def _on_ct(case: Case, matrix: Any, shift: Any = 0.0) -> np.ndarray:
    """Gy for the whole course at the CT's voxels, moved by a shift; 0 beyond the dose grid."""
    grid = case.dose_grid
    cubes = matrix.toarray().reshape(len(grid.z), len(grid.x), len(grid.y), -1)
    read = RegularGridInterpolator((grid.z, grid.x, grid.y), cubes, "linear", False, 0.0)
    return case.fractions * case.rbe * read((places(case.ct_grid) + shift)[:, [2, 0, 1]])


def _extremes(case: Case, uncertainty: Mapping[str, Any]) -> list[Doses]:
    """The highest and the lowest dose matrix of each error at r = 1."""
    each = [case.dose, *(scenario.dose for scenario in case.scenarios)]
    if uncertainty.get("scenarios") == "hull":
        high = low = case.dose
        for matrix in each:
            high, low = high.maximum(matrix), low.minimum(matrix)
        return [(_on_ct(case, high), _on_ct(case, low))]
    if "upper" in uncertainty:
        return [tuple(_on_ct(case, case.matrices[uncertainty[end]]) for end in ("upper", "lower"))]
    matrices = [_on_ct(case, own) for own in (each if "scenarios" in uncertainty else each[:1])]
    steps = [step for step in np.diag(uncertainty.get("shift_mm", [])) if step.any()]
    matrices += [_on_ct(case, case.dose, sign * step) for step in steps for sign in (1, -1)]
    return [(matrix, matrix) for matrix in matrices]


class Model:
    """A case under a protocol's [uncertainty]. ``takers`` win overlaps, by matRad's priorities."""

    def __init__(
        self, case: Case, uncertainty: Mapping[str, Any], takers: Collection[str] = ()
    ) -> None:
        self.case, self._uncertainty, self._takers = case, uncertainty, takers
        self.nominal, self.extremes = _on_ct(case, case.dose), _extremes(case, uncertainty)
        count, is_stated = len(self.extremes), uncertainty.get("scenarios") == "each"
        self.probabilities = case.probabilities if is_stated else np.full(count, 1 / count)

    def voxels(self, name: str, whole: bool = False) -> np.ndarray:
        """A structure's voxels on the CT grid."""
        own = next(structure for structure in self.case.structures if structure.name == name)
        voxels = own.voxels
        for other in () if whole else self.case.structures:
            if other.name in self._takers and other.priority < own.priority:
                voxels = np.setdiff1d(voxels, other.voxels)
        return voxels

    def matrices(self, goal: Goal, r: float) -> list[Doses]:
        """The goal's rows under each error of level r. Where they are one, they are one object."""
        voxels, given = self.voxels(goal.structure, goal.whole), self._uncertainty
        nominal = self.nominal[voxels]
        if goal.nominal or r == 0:
            return [(nominal, nominal)]
        share = given.get("relative_by_structure", {}).get(goal.structure, given.get("relative", 0))
        pairs = []
        for highest, lowest in self.extremes:
            high = (1 - r) * nominal + r * (1 + share) * highest[voxels]
            low = (1 - r) * nominal + r * (1 - share) * lowest[voxels]
            pairs.append((high, high if highest is lowest and not share else low))
        return pairs


@dataclass(frozen=True)
class Task:
    """Goals on a model, as one call reads them: a goal that no error touches is ``nominal``.

    The algebra is in the methods with an underscore, so that it can be given to CVXPY instead.
    """

    model: Model
    bounds: tuple[Goal, ...]
    objectives: tuple[Goal, ...] = ()
    max_weight: float = math.inf

    def _figure(self, goal: Goal, high: Any, low: Any) -> Any:
        return figure(goal, high, low)

    def _largest(self, values: Iterable[Any]) -> Any:
        return np.max(list(values), axis=0)

    def _mean_square(self, values: Any) -> Any:
        return np.mean(values**2)

    def doses(self, goal: Goal, w: Any, r: float) -> list[Doses]:
        """The doses that a goal is the worst of, as it is marked."""
        matrices = self.model.matrices(goal, r)
        if goal.mark in ("PROB", "EXPECTED") and len(matrices) > 1:
            matrices = [tuple(np.tensordot(self.model.probabilities, matrices, 1))]
        pairs = [(high @ w,) * 2 if high is low else (high @ w, low @ w) for high, low in matrices]
        if goal.mark not in VOXELWISE:
            return pairs
        sign = goal.extreme
        return [(sign * self._largest(sign * pair[sign < 0] for pair in pairs),) * 2]

    def _each(self, goal: Goal, w: Any, r: float) -> list[Any]:
        """The figure under each error, negated if it is to be high."""
        return [goal.sign * self._figure(goal, *pair) for pair in self.doses(goal, w, r)]

    def worst(self, goal: Goal, w: Any, r: float) -> Any:
        """A goal's figure in Gy, at its worst."""
        return goal.sign * self._largest(self._each(goal, w, r))

    def miss(self, bound: Goal, w: Any, r: float) -> Any:
        """By how many Gy a bound is missed at level r; negative if it has room."""
        return (
            self._largest(self._each(bound.meant, w, r))
            - bound.sign * bound.limit
            + r * bound.delta
        )

    def room(self, w: np.ndarray, r: float) -> float:
        """The least that a bound has left, in Gy; negative if one is missed."""
        if w.min() < 0 or w.max() > self.max_weight:
            return -math.inf
        return -max((self.miss(bound, w, r) for bound in self.bounds), default=-math.inf)

    def shown(self, bound: Goal, w: np.ndarray, r: float) -> tuple[float, float]:
        """The ends, for rounding, of the figure that a bound is written in: Vx is in per cent."""
        if bound.measure != "V":
            value = self.worst(bound, w, r)
            return value - TOLERANCE, value + TOLERANCE
        doses = np.array([pair[not bound.upper] for pair in self.doses(bound, w, r)])
        worst = np.max if bound.upper else np.min
        least, most = (
            100 * worst(np.mean(doses >= bound.limit + step, axis=1))
            for step in (TOLERANCE, -TOLERANCE)
        )
        return least - TOLERANCE, most + TOLERANCE

    def value(self, w: Any, r: float) -> Any:
        """matRad's objective: the goals per fraction, times their penalties."""
        case, total, composite = self.model.case, 0.0, []
        for goal in (goal.meant for goal in self.objectives):
            each = [own / case.fractions for own in self._each(goal, w, r)]
            each = [goal.penalty * (own**2 if goal.measure in SQUARED else own) for own in each]
            if goal.mark == "COWC":
                composite.append(each)
            elif goal.mark == "STOCH" and len(each) > 1:
                total += sum(own * p for own, p in zip(each, self.model.probabilities, strict=True))
            else:
                total += self._largest(each)
            if goal.mark == "PROB":
                total += goal.penalty * self._variance(goal, w, r) / case.fractions**2 / case.rbe
        if composite:
            total += self._largest(map(sum, zip(*composite, strict=True)))
        return total

    def _variance(self, goal: Goal, w: Any, r: float) -> Any:
        matrices = [high for high, _ in self.model.matrices(goal, r)]
        if len(matrices) == 1:
            return 0.0
        mean = np.tensordot(self.model.probabilities, matrices, 1)
        pairs = zip(matrices, self.model.probabilities, strict=True)
        return sum(self._mean_square((matrix - mean) @ w) * share for matrix, share in pairs)

    def are_convex(self, goals: Iterable[Goal], r: float) -> bool:
        """Whether these goals are convex in the weights, as they are marked."""
        return all(
            goal.is_convex
            and (
                goal.mark not in VOXELWISE
                or goal.sides == {goal.extreme}
                or len(self.model.matrices(goal, r)) == 1
            )
            for goal in goals
        )

    def bounded(self, bound: Goal) -> "Task":
        """The task with one more bound."""
        return replace(self, bounds=(*self.bounds, bound))
