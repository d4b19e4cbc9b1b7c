"""The convex problem that is solved in place of one as it is written."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from matrad_invrob.goals.goal import Goal
from matrad_invrob.patient.extreme_voxels import on_extreme_voxels
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.voxel_selection import (
    CHOSEN,
    VoxelSelection,
    chosen,
    convex_terms,
    is_ranked,
)
from matrad_invrob.program.composites import worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.terms import Term, mapped


@dataclass(frozen=True, eq=False)
class ConvexProblem:
    """Each goal that is not convex gives way to a stricter one, so its plans keep them all.

    The dose-volume bounds hold on the voxels of ``selection``. The other goals have their
    majorants at ``point`` or, with none, the loosest that fit every plan alike.
    """

    problem: Problem
    point: LinearisationPoint | None = None
    selection: VoxelSelection = field(default_factory=dict)

    @classmethod
    def at(cls, problem: Problem, products: Products, level: float) -> "ConvexProblem":
        """The approximation that suits a plan, all the way up to a level."""
        point, ranked = LinearisationPoint(products, level), cls(problem).ranked.items()
        selection = {k: chosen(term.with_convex_rows(point), *point) for k, term in ranked}
        return cls(problem, LinearisationPoint(Products(products.x), level), selection)

    @property
    def ranked(self) -> dict[int, Term]:
        """The terms of the bounds that need a selection of voxels, by the bounds' numbers."""
        pairs = enumerate(zip(self.problem.bounds, self.problem.bound_functions, strict=True))
        return {k: term for k, (bound, term) in pairs if is_ranked(term) and not bound.is_void}

    @cached_property
    def linearised_bounds(self) -> list[Goal]:
        """The bounds that depend on the point beyond a selection of voxels."""
        pairs = zip(self.problem.bounds, self.problem.bound_functions, strict=True)
        return [
            bound
            for bound, own in pairs
            if not (bound.is_void or own.is_convex or (is_ranked(own) and type(own) is Term))
        ]

    @property
    def linearised(self) -> list[Goal]:
        """Those, and the goals in the objectives that do."""
        wishes = (goal for axis in self.problem.axes for goal in axis.counted)
        return [*self.linearised_bounds, *(goal for goal in wishes if not goal.is_convex)]

    @property
    def scope(self) -> str:
        """What a proof holds for, where that is less than all plans; otherwise empty."""
        labels = "; ".join(goal.label for goal in self.linearised)
        stand_ins = [f"for the stricter, convex stand-ins for {labels}"] if labels else []
        tangents = filter(None, [str(self.problem.tangents)])
        return " and ".join([*[CHOSEN] * bool(self.selection), *stand_ins, *tangents])

    @cached_property
    def parts(self) -> list[list[Function]]:
        """What stands for each bound."""
        pairs = enumerate(zip(self.problem.bounds, self.problem.bound_functions, strict=True))
        return [[] if bound.is_void else self._parts(k, own) for k, (bound, own) in pairs]

    def _parts(self, number: int, function: Function) -> list[Function]:
        if number in self.selection and isinstance(function, Term):
            return list(convex_terms(function.with_convex_rows(self.point), self.selection[number]))
        if self.point and not function.is_convex:
            function = mapped(function, lambda term: term if term.is_convex else term.by_scenario())
        return [function.majorant_at(self.point)]

    @cached_property
    def program(self) -> Program:
        """The program to solve."""
        if (written := self.problem.program).is_convex:
            return written
        objectives = tuple(
            tuple(f.majorant_at(self.point) for f in own) for own in written.objectives
        )
        if self.problem.has_convex_bounds:
            return replace(written, objectives=objectives)
        return self.problem.program_of(objectives, self.parts, self.selection)

    @cached_property
    def priced_program(self) -> Program:
        """The program of a search: with any prices in its objectives."""
        if not self.problem.prices:
            return self.program
        each = self.problem.priced_objectives
        objectives = tuple(tuple(f.majorant_at(self.point) for f in own) for own in each)
        return replace(self.program, objectives=objectives, caps=None)

    def rivals_of(self, products: Products, level: float) -> Program:
        """The program of the plans that may take this one's place: those with no higher prices."""
        held = [
            own.no_higher(products, level).majorant_at(self.point) for own in self.problem.prices
        ]
        constraints = (*self.program.constraints, *held)
        return replace(self.program, constraints=constraints) if held else self.program

    @cached_property
    def separate_program(self) -> Program:
        """The program with a constraint for each bound, for telling the user about them."""
        idle = Term.constant(-1.0, self.program.size)
        parts = ([self.problem.ordered(on_extreme_voxels(f)) for f in own] for own in self.parts)
        each = (worst_of(own or [replace(idle)]) for own in parts)
        return replace(self.program, constraints=tuple(each))

    def level_of(self, products: Products, most: float) -> float | None:
        """The largest r, up to ``most``, at which a plan keeps the convex bounds."""
        parts = tuple(on_extreme_voxels(part) for own in self.parts for part in own)
        level = replace(self.problem.program, constraints=parts).project(products, most)
        return None if level is None else min(level, most)
