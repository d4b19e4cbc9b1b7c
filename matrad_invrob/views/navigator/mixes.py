"""The plan under the sliders, read fast: a mix's dose is the mix of its plans' doses."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.goals.dvh import cumulative_dvh
from matrad_invrob.pareto.navigation.sliders import Setting
from matrad_invrob.planning.clustering import Clusters
from matrad_invrob.planning.hot_spot import HotSpot, hot_spot
from matrad_invrob.planning.scorecard import Scorecard, scorecard_of_plan
from matrad_invrob.planning.statuses import GoalStatus, criteria_statuses
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Operator
from matrad_invrob.program.products import Products
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.mending import valid_blend
from matrad_invrob.study.plans.plan import Plan, checked_plan, stated_level
from matrad_invrob.uncertainty.base import Contour
from matrad_invrob.views.navigator.row_pruning import RowPruning

_CACHE_BYTES, _FEWEST_CACHED = 400e6, 8
_FEW_ROWS = 0.2  # of a cube: beyond this, gathering from each plan costs more than mixing it all


class Library:
    """The weights that mixes are made of, and the doses of those that were used last."""

    def __init__(self, front: Front) -> None:
        problem, self.weights = front._problem, list(front.w.T)
        self.problem, self.preference, self._front = problem, front._preference, front
        cores = (operator.core for operator in problem.model.extremes[1])
        size = max(problem.model.grid.size, *(core.shape[0] for core in cores))
        self.dose = lru_cache(max(_FEWEST_CACHED, int(_CACHE_BYTES / 8 / size)))(self._dose)
        self._pruning, self._known = RowPruning(problem), set[int]()

    def _dose(self, plan: int, operator: Operator) -> Vector:
        if operator.core is operator:
            return operator.apply(self.weights[plan])
        return operator.lifted(self.dose(plan, operator.core))

    def mixed(self, shares: Vector, level: float) -> tuple[Products, Program, Sequence[Function]]:
        """A mix's doses, and the program and the bounds less rows that cannot matter in it."""
        if not self.problem.is_linear:  # then neither doses nor margins mix
            program, front = self.problem.program, self._front
            w = _MixedProducts(self, shares).x
            return valid_blend(program, w, level, front.w, front.r), program, ()
        for plan in set(np.flatnonzero(shares).tolist()) - self._known:
            self._pruning.add(_MixedProducts(self, 1.0 * (np.arange(plan + 1) == plan)))
            self._known.add(plan)
        return _MixedProducts(self, shares), self._pruning.program, self._pruning.bounds


class _MixedProducts(Products):
    def __init__(self, library: Library, shares: Vector) -> None:
        self._library = library
        self._shares = {int(plan): shares[plan] for plan in np.flatnonzero(shares)}
        self._taken: dict[tuple[Operator, int], tuple[Indices, Vector]] = {}
        super().__init__(np.sum([s * library.weights[p] for p, s in self._shares.items()], axis=0))

    def __missing__(self, operator: Operator) -> Vector:
        if operator.shape[0] == 1:
            return super().__missing__(operator)
        self[operator] = self._mixed(lambda plan: self._library.dose(plan, operator))
        return self[operator]

    def rows_of(self, operator: Operator, index: Indices) -> Vector:
        """Few rows are mixed on their own, which saves mixing each scenario's whole cube."""
        if (key := (operator, id(index))) not in self._taken:
            if operator in self or _FEW_ROWS * operator.shape[0] <= len(index):
                rows = self[operator].take(index)
            else:
                rows = self._mixed(lambda plan: self._library.dose(plan, operator).take(index))
            self._taken[key] = index, rows  # holding the index keeps its id apart
        return self._taken[key][1]

    def _mixed(self, part: Callable[[int], Vector]) -> Vector:
        (first, own), *others = self._shares.items()
        total = own * part(first)
        for plan, share in others:
            total = daxpy(part(plan), total, a=share)
        return total


class Mix:
    """A setting's plan, with the r at which it holds on every voxel and its objectives there."""

    def __init__(self, library: Library, setting: Setting, r_relaxed: float | None) -> None:
        self.problem, self._preference = library.problem, library.preference
        self.r_relaxed = r_relaxed
        self._least = setting.level if r_relaxed is None else 0.0
        self._limits = setting.values[:-1]
        self.products, self._program, self._bounds = library.mixed(setting.shares, self._least)
        self.dose()  # every frame needs it whole, and rows are then taken from it
        self.r, self.objectives = stated_level(
            self.problem, self._preference, self.products, self._least, self._limits, self._program
        )

    def goals(self) -> list[GoalStatus]:
        """As ``Plan.goals``."""
        return criteria_statuses(self.problem, self.products, self.r, self._bounds)

    def scorecard(self) -> Scorecard:
        """As ``Plan.scorecard``."""
        return scorecard_of_plan(self.problem, self.products, self.r, self.goals(), self.hot_spot)

    def minimised(self) -> Vector:
        """Where the plan's own figures would put the sliders."""
        return np.append(self._program.values(self.products, self.r), -self.r)

    def checked(self) -> Plan:
        """The plan, checked afresh from its weights and the dose matrices."""
        w = self.products.x
        return checked_plan(
            self.problem, self._preference, w, self._least, self._limits, self.r_relaxed
        )

    @cached_property
    def hot_spot(self) -> HotSpot:
        """The plan's highest dose."""
        return hot_spot(self.problem, self.products)

    def dose(self) -> Vector:
        """Nominal Gy on the protocol's grid."""
        return self.products[self.problem.model.nominal]

    def dvh(self, contours: list[Contour], levels: Vector) -> Matrix:
        """Rows as in ``Plan.dvh``: nominal, least and most at ``r``."""
        each = (self.problem.model.sorted_cases(own, self.products, self.r) for own in contours)
        curves = [_volumes(doses, levels / factor) for cases in each for factor, doses in cases]
        return np.array([curves[0], np.min(curves, axis=0), np.max(curves, axis=0)])

    def clustered_dvh(self, clusters: Clusters, structure: str, levels: Vector) -> Vector:
        """The nominal DVH with each voxel at the dose of its super-voxel."""
        doses = self.dose()[self.problem.voxels(structure)]
        return cumulative_dvh(clusters.doses(structure, doses), levels)


class CheckedMix(Mix):
    """A plan that is no mix of stored ones, read in the same way."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.products = plan, Products(plan.w)
        self.problem, self._program, self._bounds = plan._problem, plan._problem.program, ()
        self.r, self.objectives, self.r_relaxed = plan.r, plan.objectives, None

    def checked(self) -> Plan:
        return self._plan


def _volumes(ascending: NDArray[np.float32], levels: Vector) -> Vector:
    return 100 - 100 * np.searchsorted(ascending, levels.astype(np.float32)) / len(ascending)
