"""The plan under the sliders, read fast: a mix's dose is the mix of its plans' doses."""

from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.pareto.sliders import Setting
from matrad_invrob.planning.clustering import Clusters
from matrad_invrob.planning.dvh import cumulative_dvh
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.operators import Operator
from matrad_invrob.program.terms import Images
from matrad_invrob.study.plan import Plan, checked_plan, stated_level

_CACHE_BYTES = 400e6


class Library:
    """The weights that mixes are made of, and the doses of those that were used last."""

    def __init__(self, problem: Problem, weights: Matrix) -> None:
        self.problem, self.weights = problem, list(weights.T)
        self.dose = lru_cache(int(_CACHE_BYTES / 8 / problem.model.grid.size))(self._dose)

    def _dose(self, plan: int, operator: Operator) -> Vector:
        return operator.apply(self.weights[plan])


class _MixedImages(Images):
    def __init__(self, library: Library, shares: Vector) -> None:
        self._library = library
        self._shares = {int(plan): shares[plan] for plan in np.flatnonzero(shares)}
        super().__init__(np.sum([s * library.weights[p] for p, s in self._shares.items()], axis=0))

    def __missing__(self, operator: Operator) -> Vector:
        if operator.shape[0] == 1:
            return super().__missing__(operator)
        parts = (share * self._library.dose(plan, operator) for plan, share in self._shares.items())
        dose = next(parts)
        for part in parts:
            dose += part
        self[operator] = dose
        return dose


class Mix:
    """A setting's plan, with the r at which it holds on every voxel and its objectives there."""

    def __init__(self, library: Library, setting: Setting, r_relaxed: float | None) -> None:
        self.problem, self.r_relaxed = library.problem, r_relaxed
        self.images: Images = _MixedImages(library, setting.shares)
        self._least = setting.level if r_relaxed is None else 0.0
        self._limits = setting.values[:-1]
        self.r, self.objectives = stated_level(self.problem, self.images, self._least, self._limits)

    def minimised(self) -> Vector:
        """Where the plan's own figures would put the sliders."""
        return np.append(self.problem.program.values(self.images, self.r), -self.r)

    def checked(self, scales: Vector) -> Plan:
        """The plan, checked afresh from its weights and the dose matrices."""
        w = self.images.x
        return checked_plan(self.problem, w, self._least, scales, self._limits, self.r_relaxed)

    def dose(self) -> Vector:
        """Nominal Gy on the protocol's grid."""
        return self.images[self.problem.model.nominal]

    def dvh(self, structure: str, voxels: Indices, levels: Vector) -> Matrix:
        """Rows as in ``Plan.dvh``: nominal, least and most at ``r``."""
        # This takes most of a slider move. Hence single precision, each error case only once, and
        # no new sort for one that is a multiple of the nominal dose.
        model = self.problem.model
        rows = cache(lambda operator: self.images[operator].take(voxels).astype(np.float32))
        errors = {
            tuple((operator, float(sign * self.r * factor)) for operator, factor in spread)
            for sign in (1, -1)
            for spread in model.spreads(structure, sign)
        }
        nominal = np.sort(rows(model.nominal))
        curves = [_volumes(nominal, levels)]
        for error in errors:
            scale = 1 + sum(factor for _, factor in error)
            if scale > 0 and all(operator is model.nominal for operator, _ in error):
                curves.append(_volumes(nominal, levels / scale))
            else:
                dose = sum((factor * rows(op) for op, factor in error), rows(model.nominal))
                curves.append(_volumes(np.sort(dose), levels))
        return np.array([curves[0], np.min(curves, axis=0), np.max(curves, axis=0)])

    def clustered_dvh(self, clusters: Clusters, structure: str, levels: Vector) -> Vector:
        """The nominal DVH with each voxel at the dose of its super-voxel."""
        doses = self.dose()[self.problem.voxels(structure)]
        return cumulative_dvh(clusters.doses(structure, doses), levels)


def _volumes(ascending: NDArray[np.float32], levels: Vector) -> Vector:
    return 100 - 100 * np.searchsorted(ascending, levels.astype(np.float32)) / len(ascending)
