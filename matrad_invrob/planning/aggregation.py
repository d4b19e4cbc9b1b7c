"""The ways in which a goal reads its voxels' doses under the errors."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.planning.dose_model import Contour, DoseModel
from matrad_invrob.planning.regions import Regions
from matrad_invrob.program.composites import worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.operators import Product, Stored, selection
from matrad_invrob.program.products import LinearisationPoint
from matrad_invrob.program.reductions import Average, Hinged
from matrad_invrob.program.terms import Combination, Side, Term, leaves

EXPECTED, VOXELWISE = ("PROB", "EXPECTED"), ("VWWC", "VWWC_INV")


class Aggregation:
    """A goal's doses with each error as a perturbation or, if ``nominal``, with none."""

    is_one_dose = True

    def __init__(
        self,
        model: DoseModel,
        regions: Regions,
        goal: Goal,
        nominal: bool = False,
        choice: LinearisationPoint | None = None,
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

    def _on(self, contour: Contour) -> "Aggregation":
        other = copy.copy(self)
        other.contour = contour
        return other

    def rows(self, sign: int) -> Term:
        rows = self.contour.rows(sign)
        return replace(rows, perturbations=((),)) if self.nominal else rows

    def mean(self, sign: int) -> Term:
        term = self.rows(sign)
        if term.rivals:
            return replace(term, reduction=Average(np.full(len(term), 1 / len(term))))

        def means(combination: Combination) -> Combination:
            return tuple((self.model.mean(op, term.index), factor) for op, factor in combination)

        return Term(means(term.nominal), np.zeros(1, int), tuple(map(means, term.perturbations)))

    def lit(self, term: Term) -> Term:
        if self.contour.phase is not None:  # it reads the nominal dose of other voxels
            return term
        return replace(term, index=term.index[self.model.lit[term.index] > 0])

    def chosen(self, term: Term) -> Iterator[tuple[Term, Vector]]:
        assert self.choice is not None
        products, level = self.choice.products, self.choice.level
        for scenario in term.scenarios(level):
            yield term.fixed(level, scenario), term.rows(products, level)[scenario]


class InScenario(Aggregation):
    """The doses under one of the errors, at the choice's level."""

    def __init__(self, reading: Aggregation, scenario: int) -> None:
        super().__init__(reading.model, reading.regions, reading.goal, False, reading.choice)
        self.scenario = scenario

    def _counted(self) -> list[Contour]:
        # A hull is one error, which each contour has its own of.
        return [c for c in self.contours if self.scenario in c.scenarios] or [self.contour]

    def rows(self, sign: int) -> Term:
        assert self.choice is not None
        level, own = self.choice.level, self.contour.scenarios
        return (
            super().rows(sign).fixed(level, own.index(self.scenario) if self.scenario in own else 0)
        )


class Expected(Aggregation):
    """The mean of the scenarios' doses, weighed by their probabilities, at the choice's level.

    As in matRad, it is read on the nominal contour.
    """

    def _counted(self) -> list[Contour]:
        return self.regions.contours_of(self.model, self.goal)[:1]

    def rows(self, sign: int) -> Term:
        assert self.choice is not None
        term, weights = super().rows(sign), self.model.probabilities
        term = replace(term, perturbations=self.model.perturbations(self.goal.structure, sign))
        perturbation = tuple(
            (operator, factor * weight / weights.sum())
            for own, weight in zip(term.perturbations, weights, strict=True)
            for operator, factor in own
        )
        return replace(term, perturbations=(perturbation,)).fixed(self.choice.level, 0)


class Voxelwise(Aggregation):
    """Each voxel's lowest dose in a target and its highest elsewhere; for VWWC_INV, the other."""

    is_one_dose = False

    @property
    def _extreme(self) -> int:
        is_target = self.regions.is_target(self.goal.structure)
        return -1 if is_target == (self.goal.mode == "VWWC") else 1

    @property
    def is_convex(self) -> bool:
        is_single = all(len(own.extremes[self._extreme]) == 1 for own in self.contours)
        return self.goal.is_convex and (is_single or not self.goal.guards(-self._extreme))

    def function(self) -> Function:
        function = super().function()
        if any(term.rivals and isinstance(term.reduction, Hinged) for term in leaves(function)):
            raise InputError(
                f'{self.goal.place}: {self.goal.label} cannot be "{self.goal.mode}". '
                'Use "OWC", which holds in each scenario.'
            )
        return function

    def rows(self, sign: int) -> Term:
        assert self.choice is not None
        each = super().rows(self._extreme)
        if sign == self._extreme:
            if self.goal.measure.is_voxelwise:
                return each
            return each.with_sides(
                *(Side(each.nominal, (perturbation,)) for perturbation in each.perturbations)
            )
        # The least of several doses is concave, and at most any one of them.
        level = self.choice.level
        taken = each.rows(self.choice.products, level).argmax(axis=0)
        return Term(((_switched(each, level, taken), -1.0),), each.index)


def _switched(term: Term, level: float, scenarios: Indices) -> Product:
    """An operator that has, in each of the term's rows, that row of one of its perturbations."""
    combinations = [dict(term.at(level, scenario)) for scenario in range(len(term.perturbations))]
    lifts, cores = [], []
    for operator in {operator: None for each in combinations for operator in each}:
        factors = np.array([each.get(operator, 0.0) for each in combinations])[scenarios]
        index, size = term.index[factors != 0], operator.shape[0]
        lift = selection(index, size) if operator.lift is None else operator.lift(index)
        used = np.unique(lift.indices)
        lifts.append(
            selection(index, size).T @ sp.diags_array(factors[factors != 0]) @ lift[:, used]
        )
        cores.append(operator.core.rows(used))
    return Product(Stored(sp.hstack(lifts)), Stored(sp.vstack(cores)))


def marked(
    model: DoseModel, regions: Regions, goal: Goal, choice: LinearisationPoint
) -> Aggregation:
    """The reading that a goal's mark asks for; for marks that join scenarios later, them all."""
    kind = Aggregation
    if choice.level > 0 and goal.mode in EXPECTED + VOXELWISE:
        kind = Expected if goal.mode in EXPECTED else Voxelwise
    return kind(model, regions, goal, choice.level == 0, choice)
