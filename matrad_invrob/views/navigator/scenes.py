"""What the page shows of a problem, whichever plan is under the sliders."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from matrad_invrob.arrays import Indices
from matrad_invrob.goals.goal import Bound
from matrad_invrob.planning.clustering import Clusters
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.shown import is_shown_whole, shown_names, shown_voxels
from matrad_invrob.views.anatomy import shown_structures
from matrad_invrob.views.navigator.slices import Slices

_SAMPLE = 25_000  # voxels: a curve is then off by 0.3 % of the volume at most, as a rule


class Scene:
    """The structures with their colours and voxels, and the bounds as marks in the DVH."""

    def __init__(self, problem: Problem, extra: tuple[str, ...] = ()) -> None:
        """``extra`` names structures with no goal, which are shown whole."""
        shown = problem.protocol._changed(show=[*problem.protocol.show, *extra])
        problem = replace(problem, protocol=shown) if extra else problem
        self.colours = dict(shown_structures(problem))
        self.voxels = {name: shown_voxels(problem, name) for name in self.colours}
        self.contours = [problem.contours(n, is_shown_whole(problem, n)) for n in self.colours]
        self.samples = [
            [replace(c, voxels=_sample(c.voxels)) for c in own] for own in self.contours
        ]
        self.slices = Slices(problem, list(self.colours))
        self.clusters = Clusters(problem) if problem.protocol.clustering.enabled else None
        self.marks: list[dict[str, Any]] = [
            {"structure": list(self.colours).index(bound.structure), "label": bound.label} | mark
            for bound in problem.criteria
            if bound.structure in self.colours and (mark := _mark(bound))
        ]


def other_names(problem: Problem, extra: Collection[str]) -> list[str]:
    """The structures with voxels that are not shown yet."""
    shown = {*shown_names(problem), *extra}
    names = (own.name for own in problem.case.structures if own.name not in shown)
    return [name for name in names if len(problem.voxels(name, whole=True))]


def _sample(voxels: Indices) -> Indices:
    """The voxels that a DVH is drawn from while a slider moves."""
    if len(voxels) <= _SAMPLE:
        return voxels
    # One at random from each of equal stretches: a fixed stride could fall in step with the grid.
    places = (np.arange(_SAMPLE) + np.random.default_rng(0).random(_SAMPLE)) / _SAMPLE
    return voxels[(places * len(voxels)).astype(int)]


def _mark(bound: Bound) -> dict[str, Any] | None:
    """Where a bound lies in the DVH, and whether the curve itself must pass it."""
    if bound.quantity:
        return None
    figure, side = bound.dose_volume, "upper" if bound.upper else "lower"
    if figure is not None and figure.limit is not None:
        return {"dose": figure.dose, "volume": figure.volume, "kind": side}
    volumes, passes = bound.measure.volumes, bound.measure.is_voxelwise
    if volumes is None or (passes and bound.dose <= 0):
        return None
    return {"dose": bound.dose, "volume": sum(volumes) / 2, "kind": side if passes else "mean"}
