"""The fronts that the sliders move on: the one that was opened, and those under more bounds."""

import re
from collections.abc import Mapping

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError
from matrad_invrob.pareto.archive import Point
from matrad_invrob.pareto.navigation.sliders import Sliders
from matrad_invrob.protocol.goals import Constraint, bounds_of
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.views.navigator.mixes import Library


class Stage:
    """A front, with the plans that have joined it since. ``added`` is by label."""

    def __init__(self, front: Front, added: Mapping[str, Constraint]) -> None:
        self.front, self.problem, self.added = front, front._problem, added
        archive = front._unpriced
        self.sliders = {False: Sliders(archive)}  # by whether they are on the relaxed front
        if archive.relaxed is not None:
            self.sliders[True] = Sliders.relaxed(archive, archive.relaxed)
        self.library = Library(front)
        self.price = front._price

    def store(self, point: Point) -> Vector:
        """Add a plan to mix from. Returns the shares that are this plan alone."""
        self.library.weights.append(point.x)
        self.sliders = {kind: sliders.with_point(point) for kind, sliders in self.sliders.items()}
        return 1.0 * (np.arange(count := len(self.library.weights)) == count - 1)

    def adding(self, constraint: Constraint) -> dict[str, Constraint]:
        """The added bounds with one more, which replaces any on the same side of its figure."""
        bound = next(bounds_of(constraint, ""), None)
        if bound is None or bound.is_void:
            raise InputError("Every plan keeps that bound.")
        kept = (label for label in self.added if _figure(label) != _figure(bound.label))
        return {label: self.added[label] for label in kept} | {bound.label: constraint}


def _figure(label: str) -> str:
    """A label up to its limit."""
    return re.sub(r"[^=]*$", "", label)
