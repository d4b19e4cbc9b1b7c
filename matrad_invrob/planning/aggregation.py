"""The ways in which a goal reads its voxels' doses under the errors."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.planning.dose_model import Contour, DoseModel
from matrad_invrob.planning.regions import Regions
from matrad_invrob.program.composites import Function, worst_of
from matrad_invrob.program.operators import Product, Stored, selection
from matrad_invrob.program.reductions import Average, Hinged
from matrad_invrob.program.terms import Combination, Images, Side, Term

EXPECTED, VOXELWISE = ("PROB", "EXPECTED"), ("VWWC", "VWWC_INV")


@dataclass(frozen=True, eq=False)
class Choice:
    """A plan and a level. A goal that is not convex gives way to a convex one that is never
    lower, and equal there."""

    images: Images
    level: float


class Reading:
    """A goal's doses with each error as a spread or, if ``nominal``, with none."""

    is_one_dose = True

    def __init__(
        self,
        model: DoseModel,
        regions: Regions,
        goal: Goal,
        nominal: bool = False,
        choice: Choice | None = None,
    ) -> None:
        self.model, self.regions, self.goal = model, regions, goal
        self.nominal, self.choice = nominal, choice
        self.contours = regions.contours_of(model, goal)
        if isinstance(goal, Bound) and goal.contour is not None and not nominal:
            self.contours = [self.contours[goal.contour]]
        self.contour = self.contours[0]  # the one that ``rows`` are of

    @property
    def is_convex(self) -> bool:
        """Whether the goal, read this way, is convex in the weights."""
        return self.goal.is_convex

    def function(self) -> Function:
        """The goal's measure, negated if it is to be high. Without a choice, its convex side."""
        measure, upper = self.goal.measure, self.goal.upper
        measure = measure if self.choice else measure.convex(upper)
        return worst_of(measure.term(self._on(contour), upper) for contour in self._counted())

    def _counted(self) -> list[Contour]:
        return self.contours[:1] if self.nominal else self.contours

    def _on(self, contour: Contour) -> "Reading":
        other = copy.copy(self)
        other.contour = contour
        return other

    def rows(self, sign: int) -> Term:
        rows = self.contour.rows(sign)
        return replace(rows, spreads=((),)) if self.nominal else rows

    def mean(self, sign: int) -> Term:
        term = self.rows(sign)
        if term.rivals:
            return replace(term, reduction=Average(np.full(len(term), 1 / len(term))))

        def means(combination: Combination) -> Combination:
            return tuple((self.model.mean(op, term.index), factor) for op, factor in combination)

        return Term(means(term.nominal), np.zeros(1, int), tuple(map(means, term.spreads)))

    def lit(self, term: Term) -> Term:
        if self.contour.phase is not None:  # it reads the nominal dose of other voxels
            return term
        return replace(term, index=term.index[self.model.lit[term.index] > 0])

    def chosen(self, term: Term) -> Iterator[tuple[Term, Vector]]:
        assert self.choice is not None
        images, level = self.choice.images, self.choice.level
        for variant in term.variants(level):
            yield term.fixed(level, variant), term.rows(images, level)[variant]


class InScenario(Reading):
    """The doses under one of the errors, at the choice's level."""

    def __init__(self, reading: Reading, variant: int) -> None:
        super().__init__(reading.model, reading.regions, reading.goal, False, reading.choice)
        self.variant = variant

    def _counted(self) -> list[Contour]:
        # A hull is one error, which each contour has its own of.
        return [c for c in self.contours if self.variant in c.variants] or [self.contour]

    def rows(self, sign: int) -> Term:
        assert self.choice is not None
        level, own = self.choice.level, self.contour.variants
        return (
            super().rows(sign).fixed(level, own.index(self.variant) if self.variant in own else 0)
        )


class Expected(Reading):
    """The mean of the scenarios' doses, weighed by their probabilities, at the choice's level.

    As in matRad, it is read on the nominal contour.
    """

    def _counted(self) -> list[Contour]:
        return self.regions.contours_of(self.model, self.goal)[:1]

    def rows(self, sign: int) -> Term:
        assert self.choice is not None
        term, weights = super().rows(sign), self.model.probabilities
        term = replace(term, spreads=self.model.spreads(self.goal.structure, sign))
        spread = tuple(
            (operator, factor * weight / weights.sum())
            for own, weight in zip(term.spreads, weights, strict=True)
            for operator, factor in own
        )
        return replace(term, spreads=(spread,)).fixed(self.choice.level, 0)


class Voxelwise(Reading):
    """Each voxel's lowest dose in a target and its highest elsewhere; for VWWC_INV, the other."""

    is_one_dose = False

    @property
    def _extreme(self) -> int:
        is_target = self.regions.is_target(self.goal.structure)
        return -1 if is_target == (self.goal.mark == "VWWC") else 1

    @property
    def is_convex(self) -> bool:
        is_single = all(len(own.extremes[self._extreme]) == 1 for own in self.contours)
        return self.goal.is_convex and (is_single or not self.goal.guards(-self._extreme))

    def function(self) -> Function:
        function = super().function()
        if any(term.rivals and isinstance(term.reduction, Hinged) for term in function.leaves()):
            raise InputError(
                f'{self.goal.place}: {self.goal.label} cannot be "{self.goal.mark}". '
                'Use "OWC", which holds in each scenario.'
            )
        return function

    def rows(self, sign: int) -> Term:
        assert self.choice is not None
        each = super().rows(self._extreme)
        if sign == self._extreme:
            if self.goal.measure.is_voxelwise:
                return each
            return each.with_sides(*(Side(each.nominal, (spread,)) for spread in each.spreads))
        # The least of several doses is concave, and at most any one of them.
        level = self.choice.level
        taken = each.rows(self.choice.images, level).argmax(axis=0)
        return Term(((_switched(each, level, taken), -1.0),), each.index)


def _switched(term: Term, level: float, variants: Indices) -> Product:
    """An operator that has, in each of the term's rows, that row of one of its spreads."""
    combinations = [dict(term.at(level, variant)) for variant in range(len(term.spreads))]
    lifts, cores = [], []
    for operator in {operator: None for each in combinations for operator in each}:
        factors = np.array([each.get(operator, 0.0) for each in combinations])[variants]
        index, size = term.index[factors != 0], operator.shape[0]
        lift = selection(index, size) if operator.lift is None else operator.lift(index)
        used = np.unique(lift.indices)
        lifts.append(
            selection(index, size).T @ sp.diags_array(factors[factors != 0]) @ lift[:, used]
        )
        cores.append(operator.core.rows(used))
    return Product(Stored(sp.hstack(lifts)), Stored(sp.vstack(cores)))


def marked(model: DoseModel, regions: Regions, goal: Goal, choice: Choice) -> Reading:
    """The reading that a goal's mark asks for; for marks that join scenarios later, them all."""
    kind = Reading
    if choice.level > 0 and goal.mark in EXPECTED + VOXELWISE:
        kind = Expected if goal.mark in EXPECTED else Voxelwise
    return kind(model, regions, goal, choice.level == 0, choice)
