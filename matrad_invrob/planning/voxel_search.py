"""The search for a plan under bounds that are not convex. It is local, and may fail.

First the squared misses of the voxels that must keep the dose-volume bounds are minimised, with a
new selection at every Newton step. Then the bounds are hard, and each plan gives the convex problem
for the next. If that finds no plan, the bounds are taken in one by one, and voxels are swapped.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import SolverError
from matrad_invrob.monitor import stage
from matrad_invrob.planning.advice.refusal import most_of, refusal
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.ranks.trials import Trials
from matrad_invrob.planning.soft_start import INSIDE, soft_miss, soft_plans
from matrad_invrob.program.composites import Member, Sum
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.solvers.sequential import Found, SequentialSearch
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.solvers.working_set.solver import Solver

_PULL = 0.5  # squares of the distance that is aimed inside, for each objective
_HARD_ROUNDS = 12
_PASSES, _WORTH_A_PASS = 2, 0.02  # after the first; of each objective
_PRICE = 2  # of a loosening by that distance, in objectives
_DEARER, _RAISES = 5, 3  # a miss may be due to the price, so that is raised a few times
_ACCURACY = 0.003  # of each objective
_WORTH_A_ROUND = 0.015  # of each objective, of the level that is wanted, or of a miss
_AHEAD = 0.1  # of the level that is wanted: how far above the best so far the next round aims
_LEAST_SIZE = 1e-3  # of its magnitude, for an objective that is 0


class VoxelSearch(SequentialSearch[ConvexProblem]):
    """Looks for a plan that keeps all bounds at ``level``, and is good in the objectives."""

    def __init__(
        self,
        problem: Problem,
        objectives: Sequence[Function],
        solver: Solver,
        level: float,
        least: float,
    ) -> None:
        self._inside = INSIDE * problem.bound_dose
        super().__init__(solver, level, least, _PRICE / self._inside)
        self.problem, self._objectives = problem, objectives
        self._typical = Products(problem.program.typical)

    def find(self, hints: Sequence[Hint] = ()) -> Found[ConvexProblem]:
        """The best plan, which holds at ``least``; or an error that shows the nearest."""
        start = Products(hints[0][0]) if hints else self._typical
        best = self.run(partial(self._pass, start, hints))
        assert best is not None
        if not self.holds_at(self.least):
            trials = Trials(self.problem, self.solver)
            kept = most_of(trials, best.x, self.least)
            if kept.failed:
                raise refusal(trials, dict(enumerate(self.problem.bounds)), kept, self.least)
            self._judge(products := Products(kept.x), self.least)
            if not self.holds_at(self.least):
                raise SolverError("a plan keeps its stand-ins, and yet not the bounds.")
            best = self.run(lambda: self._climb(products)) or best
        if isinstance(self.stop, SolverError):  # the plan is only a start
            self.stop = None
        return best

    def again(self) -> Found[ConvexProblem]:
        """Search anew from the best plan for as long as that gains, and return the best then.

        The squares let go of voxels that the hard rounds hold on to, since those lie on the bound.
        """
        for _ in range(_PASSES):
            before = self.best
            assert before is not None
            if self.stop or before.level != self.wanted:
                break
            start, hints = Products(before.x), [(before.x, self.wanted)]
            best = self.run(partial(self._pass, start, hints)) or before
            functions, sizes = self._sized(start)
            old, new = (
                [f.value(Products(p.x), self.wanted) for f in functions] for p in (before, best)
            )
            if (gain := float(np.mean(np.subtract(old, new) / sizes))) < 0:
                self.best = before
            if gain < _WORTH_A_PASS:
                break
        self.stop = None if isinstance(self.stop, SolverError) else self.stop
        assert self.best is not None
        return self.best

    def _pass(self, start: Products, hints: Sequence[Hint]) -> None:
        self._climb(self._soft(start, self.wanted, hints))

    def _words(self, step: str) -> str:
        words = f"approximating the bounds that are not convex, {step}"
        if ConvexProblem(self.problem).ranked:
            words = f"choosing voxels for the dose-volume goals, {step}"
        if self.best is None:
            return words
        if self.best.level is None:
            return f"{words}, missed by {self.best.miss:.2g} Gy"
        return f"{words}, all met up to r = {self.best.level:.3g}"

    def _judge(self, products: Products, level: float) -> Found[ConvexProblem]:
        """Remember a plan unless the best one is better. Later ones heed the objectives more."""
        convex = ConvexProblem.at(self.problem, products, level)
        miss = max(self.problem.program.violation(products, 0.0), 1e-300)
        self.keep(found := Found(convex, products.x, convex.level_of(products, self.wanted), miss))
        return found

    def _sized(self, products: Products) -> tuple[Sequence[Function], Vector]:
        """The objectives' majorants at a plan, and how large each is there."""
        point = LinearisationPoint(products, self.wanted)
        functions = [objective.majorant_at(point) for objective in self._objectives]
        values = np.abs([function.value(*point) for function in functions])
        return functions, values + [_LEAST_SIZE * f.magnitude(self._typical) for f in functions]

    def _soft(self, products: Products, level: float, hints: Sequence[Hint]) -> Products:
        problem, point = self.problem, LinearisationPoint(products, level)
        functions = (problem.under_fewer_errors(b) for b in problem.bounds if not b.is_void)
        members = [
            Member(soft_miss(function, point, self._inside), 1.0, True) for function in functions
        ]
        for function, size in zip(*self._sized(products), strict=True):
            members.append(Member(function, _PULL * self._inside**2 / size))
        program = replace(self.problem.program.minimising(Sum.of(members)), constraints=())
        accuracy = Accuracy(_PULL * _ACCURACY * self._inside**2, _ACCURACY)
        for products in soft_plans(program, level, accuracy, hints, self._step):
            self._judge(products, level)
            self.solver.check_time()
        return products

    def _step(self, number: int) -> str:
        return self._words(f"step {number}")

    def _hard(self, products: Products, level: float) -> tuple[Products, float]:
        """The best plan of the convex problem at this one, with misses priced; and its gain."""
        functions, sizes = self._sized(products)
        program = ConvexProblem.at(self.problem, products, level).program
        program = replace(program, objectives=tuple((function,) for function in functions))
        rough = _ACCURACY * len(sizes)
        elastic, weights, accuracy = self.elastic(program, 1 / sizes, rough, 2 * rough)
        solution = self.solver.solve(elastic, weights, level, accuracy, [(products.x, level)])
        assert solution is not None  # it has no constraints
        gains = (program.values(products, level) - solution.values[1:]) / sizes
        return Products(solution.x), float(gains.mean())

    def _climb(self, products: Products) -> None:
        """Approximate again at the last plan, for as long as that gains."""
        level, raises, idle, was_met = self.wanted, 0, 0, False
        for number in range(1, _HARD_ROUNDS + 1):
            before: Found[Any] = self.best or Found(None, products.x, None, math.inf)
            with stage(self._words(f"choice {number}")):
                products, gain = self._hard(products, level)
            if (found := self._judge(products, level)).level == self.wanted:
                if was_met and gain < _WORTH_A_ROUND:
                    return
                level, was_met = self.wanted, True
                continue
            worth = _WORTH_A_ROUND * (before.miss if before.level is None else self.wanted)
            idle = 0 if _merit(found) - _merit(before) > worth else idle + 1
            if (raises := raises + 1) <= _RAISES:
                self.price *= _DEARER
            elif idle > 1:
                return
            if number > 1 and self.best:
                ahead = 0.0 if self.best.level is None else self.best.level + _AHEAD * self.wanted
                level = min(self.wanted, max(self.least, ahead))


def _merit(found: Found[Any]) -> float:
    return -found.miss if found.level is None else found.level
