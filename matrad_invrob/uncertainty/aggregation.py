"""How a goal counts the scenarios: a class for each of matRad's robustness modes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import Goal
from matrad_invrob.program.composites import Member, worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.reductions import Average, Hinged, RootMeanSquare
from matrad_invrob.program.terms import LeastOfSides, Side, Term, leaves, mapped
from matrad_invrob.uncertainty.base import Contour, ErrorModel


@dataclass(frozen=True, eq=False)
class Aggregation:
    """A goal at its worst over the scenarios, at any level: matRad's OWC."""

    model: ErrorModel
    contours: list[Contour]  # the first is the one that ``rows`` are of
    goal: Goal
    is_target: bool
    level: float = 0.0  # of a mode that is not the worst case

    is_marked: ClassVar[bool] = True  # matRad counts the scenarios
    is_worst_case: ClassVar[bool] = True  # a bound holds in each scenario, and with no error
    is_for_bounds: ClassVar[bool] = True
    follows_motion: ClassVar[bool] = True
    is_one_dose: ClassVar[bool] = True

    @classmethod
    def at(cls, level: float) -> type["Aggregation"]:
        """What the mode comes to at a level."""
        return cls if level else Nominal

    def function(self) -> Function:
        """The goal's measure, negated if it is to be high."""
        each = (replace(self, contours=[contour]) for contour in self._counted())
        return worst_of(self.goal.measure.term(doses, self.goal.upper) for doses in each)

    def members(self, weight: float) -> Iterator[tuple[int | None, Member]]:
        """The goal's parts of matRad's objective. One with a scenario counts only in the worst."""
        yield None, self._member(weight)

    def _member(self, weight: float) -> Member:
        squared = self.goal.measure.is_squared
        weight /= self.model.case.fractions ** (1 + squared)
        return Member(mapped(self.function(), self._touchable), weight, squared)

    def _touchable(self, term: Term) -> Function:
        """The term, such that a majorant is equal to it in each scenario."""
        each = (term.fixed(self.level, scenario) for scenario in term.scenarios(self.level))
        return term if term.is_convex else worst_of(each)

    def _counted(self) -> list[Contour]:
        return self.contours if self.follows_motion else self.contours[:1]

    def rows(self, sign: int) -> Term:
        term = self.contours[0].rows(sign)
        if not self.goal.has_background:
            return term
        earlier = self.model.background, float(sign)
        return term.with_sides(*(Side((*s.nominal, earlier), s.perturbations) for s in term.sides))

    def mean(self, sign: int) -> Term:
        term = self.rows(sign)
        if term.rivals:
            return replace(term, reduction=Average(np.full(len(term), 1 / len(term))))
        row = term.with_operators(lambda operator: self.model.mean(operator, term.index))
        return replace(row, index=np.zeros(1, int))

    def roughness(self) -> Term:
        uniform = self.model.mean(self.model.nominal, self.contours[0].voxels)
        dose = float(uniform.apply(np.ones(uniform.shape[1]))[0])
        if dose <= 0:
            raise InputError(
                f"{self.goal.place}: roughness is stated as dose in {self.goal.structure}, which "
                "gets none. Name the target."
            )
        return self.model.roughness(dose, self.goal.place)

    def lit(self, term: Term) -> Term:
        # A moved contour reads the nominal dose of other voxels.
        if self.contours[0].phase is not None or self.goal.has_background:
            return term
        return replace(term, index=term.index[self.model.lit[term.index] > 0])


class Unmarked(Aggregation):
    """matRad's "none", which counts at its worst wherever a level is asked for."""

    is_marked = False


class Nominal(Aggregation):
    """The dose with no error."""

    follows_motion = False

    def rows(self, sign: int) -> Term:
        return replace(super().rows(sign), perturbations=((),))


@dataclass(frozen=True, eq=False)
class _InScenario(Aggregation):
    scenario: int = 0

    def _counted(self) -> list[Contour]:
        # A hull is one error, which each contour has its own of.
        return [own for own in self.contours if self.scenario in own.scenarios] or self.contours[:1]

    def rows(self, sign: int) -> Term:
        own = self.contours[0].scenarios
        number = own.index(self.scenario) if self.scenario in own else 0
        return super().rows(sign).fixed(self.level, number)


class Composite(Aggregation):
    """COWC: the sum of all such goals, in the scenario where that is worst."""

    is_for_bounds = False

    def members(self, weight: float) -> Iterator[tuple[int | None, Member]]:
        for scenario in range(len(self.model.extremes[1]) if self.level else 1):
            yield scenario, _InScenario(**vars(self), scenario=scenario)._member(weight)


class Stochastic(Composite):
    """STOCH: the goal in each scenario, times that one's probability."""

    @classmethod
    def at(cls, level: float) -> type[Aggregation]:
        return cls

    def members(self, weight: float) -> Iterator[tuple[int | None, Member]]:
        # As in matRad the probabilities are taken as they are, though they may be densities.
        shares = self.model.probabilities
        shares = shares if self.level else shares.sum(keepdims=True)
        for (_, member), share in zip(super().members(weight), shares, strict=True):
            if share > 0:
                yield None, member._replace(weight=member.weight * share)


class OverPhases(Composite):
    """PHASES: the sum of the goal over the CT phases, as matRad's "none" is under ``scen4D``."""

    @classmethod
    def at(cls, level: float) -> type[Aggregation]:
        return cls

    def members(self, weight: float) -> Iterator[tuple[int | None, Member]]:
        for scenario in self.model.phases:
            yield None, _InScenario(**vars(self), scenario=scenario)._member(weight)


class Expected(Aggregation):
    """The goal on the mean of the scenarios' doses. As in matRad, on the nominal contour."""

    is_worst_case = follows_motion = False

    def rows(self, sign: int) -> Term:
        weights = self.model.probabilities
        each = self.model.perturbations(self.goal.structure, sign)
        mean = tuple(
            (operator, factor * weight / weights.sum())
            for own, weight in zip(each, weights, strict=True)
            for operator, factor in own
        )
        return replace(super().rows(sign), perturbations=(mean,)).fixed(self.level, 0)


class Probabilistic(Expected):
    """PROB: the goal on the expected dose, and the mean over the voxels of the dose's variance."""

    def members(self, weight: float) -> Iterator[tuple[int | None, Member]]:
        yield from super().members(weight)
        model, mean = self.model, self.rows(1)
        scale = model.dose.scale if model.dose.is_linear else model.case.fractions
        weight /= model.case.fractions * scale  # with one factor of RBE, as in matRad
        each = Side(Aggregation.rows(self, 1).nominal, model.perturbations(self.goal.structure, 1))
        for scenario, share in enumerate(model.probabilities / model.probabilities.sum()):
            difference = Side(each.at(self.level, scenario), (mean.nominal,)).at(-1.0, 0)
            if share > 0 and difference and len(model.probabilities) > 1:
                term = Term(difference, mean.index, reduction=RootMeanSquare(len(mean), True))
                yield None, Member(self.lit(term), weight * share, True)


class Voxelwise(Aggregation):
    """VWWC: each voxel's lowest dose in a target, and its highest elsewhere."""

    is_worst_case = is_one_dose = False
    in_targets: ClassVar[int] = -1  # the sign of the extreme that is taken there

    def function(self) -> Function:
        function = super().function()
        hinged = (term for term in leaves(function) if isinstance(term.reduction, Hinged))
        if any(term.rivals and term.is_convex for term in hinged):
            raise InputError(
                f'{self.goal.place}: {self.goal.label} cannot be "{self.goal.mode}". '
                'Use "OWC", which holds in each scenario.'
            )
        return function

    def rows(self, sign: int) -> Term:
        extreme = self.in_targets if self.is_target else -self.in_targets
        each = super().rows(extreme)
        if sign == extreme and self.goal.measure.is_voxelwise:
            return each
        if sign == extreme:
            return each.with_sides(*(Side(each.nominal, (own,)) for own in each.perturbations))
        first, *rivals = (
            Side(each.sides[0].at(self.level, k)).scaled(-1.0) for k in each.scenarios(1.0)
        )
        return (LeastOfSides if rivals else Term)(first.nominal, each.index, rivals=tuple(rivals))


class InverseVoxelwise(Voxelwise):
    """VWWC_INV: each voxel's highest dose in a target, and its lowest elsewhere."""

    in_targets = 1


MODES: dict[str, type[Aggregation]] = {
    "none": Unmarked,
    "OWC": Aggregation,
    "COWC": Composite,
    "STOCH": Stochastic,
    "PHASES": OverPhases,
    "PROB": Probabilistic,
    "EXPECTED": Expected,
    "VWWC": Voxelwise,
    "VWWC_INV": InverseVoxelwise,
}
