"""Solves in which some bounds are held, and others are only aimed at."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import SolverError
from matrad_invrob.goals.goal import Bound
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import TOLERANCE_GY, Problem
from matrad_invrob.planning.voxel_swaps import VoxelSwaps
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.working_set.results import SIGN_SHARE, Accuracy, Solution
from matrad_invrob.solvers.working_set.solver import Solver

Numbered: TypeAlias = Mapping[int, Bound]  # by their positions among the problem's criteria
Priced: TypeAlias = Sequence[tuple[Numbered, float]]  # the largest miss in each set has its price

# These are shares of the highest dose in a bound.
_ROOM = 1e-3  # under a bound that is aimed at, which later solves need as their interior
_SWAPS_MEND = 0.07  # a loosening of all bounds that other voxels may still spare
_CEILING = 1.5  # for the dose in a local search, which would let a few voxels pay for everything
_MOST_CHOICES, _CHOICES_AHEAD = 8, 3  # of voxels; they go on while so many more may end the miss
_AFTER_A_FAILURE = 4  # each search by swaps gets so much less effort than one that failed


class Near(NamedTuple):
    """Some bounds, with the convex functions that stand for each near a plan."""

    convex: ConvexProblem
    parts: dict[int, list[Function]]

    @classmethod
    def of(cls, bounds: Numbered, convex: ConvexProblem) -> "Near":
        """For a convex problem that has just these bounds."""
        each = ([*map(convex.problem.ordered, own)] for own in convex.parts)
        return cls(convex, dict(zip(bounds, each, strict=True)))


@dataclass(frozen=True)
class Push:
    """The nearest that a plan came to some bounds, while it kept those that were held."""

    x: Vector
    miss: float  # in Gy
    is_proved: bool = False  # that every plan misses them
    prices: Mapping[int, float] = field(default_factory=dict)  # Gy less, for a Gy on each bound

    @property
    def is_met(self) -> bool:
        """Whether the plan keeps them."""
        return self.miss <= TOLERANCE_GY


class Trials:
    """Each solve starts from a plan that keeps the bounds that are held, and gives another."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver, self.room = problem, solver, _ROOM * problem.bound_dose
        self._effort = 1.0  # for swaps of voxels
        # Any bound may be given up, so none may limit the weights.
        bare = replace(problem, bounds=(), axes=())
        self.free = replace(bare.program, typical=problem.program.typical, caps=None)

    def under(self, bounds: Numbered, level: float) -> Problem:
        """The problem with these bounds alone."""
        marked_at = None if self.problem.marked_at is None else level
        return replace(self.problem, bounds=tuple(bounds.values()), axes=(), marked_at=marked_at)

    def near(self, bounds: Numbered, x: Vector, level: float) -> Near:
        """The bounds as they are approximated at a plan."""
        return Near.of(bounds, ConvexProblem.at(self.under(bounds, level), Products(x), level))

    def misses(self, bounds: Numbered, x: Vector, level: float) -> dict[int, float]:
        """By how many Gy a plan misses those approximations."""
        products, parts = Products(x), self.near(bounds, x, level).parts
        values = ((k, [part.value(products, level) for part in own]) for k, own in parts.items())
        return {number: max(own, default=-np.inf) for number, own in values}

    def program(self, near: Near, held: Numbered) -> Program:
        """The program whose constraints are these bounds."""
        return replace(self.free, constraints=tuple(f for k in held for f in near.parts[k]))

    def least(
        self,
        held: Numbered,
        priced: Priced,
        aim: Function | None,
        x: Vector,
        level: float,
        accuracy: Accuracy,
        room: float | None = None,
    ) -> Solution | None:
        """The least sum of the misses, each down to ``-room``, and of ``aim``, in that order."""
        every = {**held, **{number: bound for own, _ in priced for number, bound in own.items()}}
        return self._solve(self.near(every, x, level), held, priced, aim, x, level, accuracy, room)

    def _solve(
        self,
        near: Near,
        held: Numbered,
        priced: Priced,
        aim: Function | None,
        x: Vector,
        level: float,
        accuracy: Accuracy,
        room: float | None = None,
    ) -> Solution | None:
        program, point = self.program(near, held), LinearisationPoint(Products(x), level)
        floor = Term.constant(-(self.room if room is None else room), program.size)
        each = ([part for number in own for part in near.parts[number]] for own, _ in priced)
        objectives, weights = [(*own, replace(floor)) for own in each], [by for _, by in priced]
        if aim is not None:
            objectives, weights = [*objectives, (aim.majorant_at(point),)], [*weights, 1.0]
        elif not near.convex.problem.has_convex_bounds:
            most = max(_CEILING * self.problem.bound_dose, self._dose.value(*point))
            program = replace(program, constraints=(*program.constraints, self._dose.moved(most)))
        program = replace(program, objectives=tuple(objectives))
        return self.solver.solve(program, np.array(weights), level, accuracy, [(x, level)])

    @cached_property
    def _dose(self) -> Function:
        """The highest, with no error."""
        model = self.problem.model
        return self.problem.ordered(Term(((model.nominal, 1.0),), np.flatnonzero(model.lit > 0)))

    def push(self, held: Numbered, aimed: Numbered, x: Vector, level: float) -> Push:
        """Look for a plan that meets ``aimed`` too. Under convex bounds, that is decided."""
        every = {**held, **aimed}
        found = Push(x, max(self.misses(aimed, x, level).values()))
        is_convex = self.under(every, level).has_convex_bounds
        with suppress(SolverError):  # the bounds are then not found, which is all that is said
            for number in range(1 if is_convex else _MOST_CHOICES):
                before, found = found, self._pushed(held, aimed, found.x, level, is_convex)
                if found.is_met or (
                    number and found.miss > _CHOICES_AHEAD * (before.miss - found.miss)
                ):
                    break
            spread = found.miss / max(1.0, sum(found.prices.values()))
            if not (found.is_met or is_convex) and spread < _SWAPS_MEND * self.problem.bound_dose:
                return self._swapped(every, found, level)
        return found

    def _aims(self, aimed: Numbered, is_convex: bool) -> tuple[Priced, Function | None, Accuracy]:
        """What a push minimises: here, the miss alone."""
        return [(aimed, 1.0)], None, Accuracy(TOLERANCE_GY / 2, SIGN_SHARE if is_convex else 0.05)

    def _pushed(
        self, held: Numbered, aimed: Numbered, x: Vector, level: float, is_convex: bool
    ) -> Push:
        priced, aim, accuracy = self._aims(aimed, is_convex)
        near = self.near({**held, **{k: b for own, _ in priced for k, b in own.items()}}, x, level)
        if (solution := self._solve(near, held, priced, aim, x, level, accuracy)) is None:
            raise SolverError("the bounds that are held leave no room to solve in.")
        prices = {
            number: sum(own.total for own in solution.multipliers if own.term in near.parts[number])
            / priced[0][1]
            for number in (*held, *aimed)
        }
        is_proved = is_convex and solution.cut.own[1] > TOLERANCE_GY
        return Push(solution.x, float(solution.values[0]), is_proved, prices)

    def _swapped(self, bounds: Numbered, found: Push, level: float) -> Push:
        """A plan that keeps all the bounds on other voxels, or else the one that was found."""
        swaps, x = VoxelSwaps(self.near(bounds, found.x, level).convex, self._effort), found.x
        priced, aim, accuracy = self._aims(bounds, False)
        accuracy = Accuracy(priced[0][1] * self.room / 10, float(np.min(accuracy.relative)))
        for convex in swaps:
            near = Near.of(bounds, convex)
            solution = self._solve(near, {}, priced[:1], aim, x, level, accuracy)
            assert solution is not None  # no dose at all keeps its one constraint
            if (miss := float(solution.values[0])) <= TOLERANCE_GY:
                return Push(solution.x, miss)
            products = Products(x := solution.x)
            swaps.learn(products, miss, list(near.parts.values()), solution.multipliers)
        self._effort /= _AFTER_A_FAILURE
        return found
