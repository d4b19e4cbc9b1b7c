"""The search for the voxels that must keep the dose-volume bounds. It is local, and may fail.

First the squared misses of the voxels that must comply are minimised, with a new choice at every
Newton step. Then the bounds are hard, and each plan gives the choice for the next.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import SolverError
from matrad_invrob.monitor import stage
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.voxel_selection import is_ranked, kept_count
from matrad_invrob.program.composites import Member, Sum
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import RootMeanSquare
from matrad_invrob.program.reductions.trimmed import Trimmed
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.working_set.descent import descend
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.solvers.working_set.solver import Accuracy, OutOfTimeError, Solver

_INSIDE = 0.01  # of the highest dose in a bound: how far inside each bound the soft search aims
_PULL = 0.5  # squares of that distance for each objective, so that the choice suits them too
_FEW_VOXELS = 2000  # a bound on each voxel counts as if its structure had no more than these
_SOFT_ROUNDS, _SOFT_GAIN = 12, 0.02  # beyond these, hard rounds gain more for their time
_HARD_ROUNDS = 12
_PRICE = 2  # of a loosening by that distance, in objectives
_DEARER, _RAISES = 5, 3  # a miss may be due to the price, so that is raised a few times
_ACCURACY, _MISS_ACCURACY = 0.003, 0.1  # of each objective, and of a loosening
_WORTH_A_ROUND = 0.015  # of each objective, of the level that is wanted, or of a miss
_AHEAD = 0.1  # of the level that is wanted: how far above the best so far the next round aims
_LEAST_SIZE = 1e-3  # of its magnitude, for an objective that is 0


@dataclass(frozen=True, eq=False)
class Attempt:
    """A plan, the problem with its choice, and the level that it holds at; or else its miss."""

    problem: Problem
    x: Vector
    level: float | None = None
    miss: float = math.inf  # Gy, with no error

    @property
    def merit(self) -> float:
        """The more the better."""
        return -self.miss if self.level is None else self.level


class VoxelSearch:
    """Looks for a plan that keeps all bounds at ``level``, and is good in the objectives.

    Once one holds at ``least``, Ctrl-C or the time limit ends the search, and is kept in ``stop``.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        level: float,
        least: float,
        objectives: Callable[[Products], Sequence[Function]],
    ) -> None:
        self.problem, self.solver, self.level, self.least = problem.as_written, solver, level, least
        self._objectives, self._typical = objectives, Products(self.problem.program.typical)
        self._inside = _INSIDE * (max(abs(bound.dose) for bound in problem.bounds) or 1.0)
        self.best = Attempt(self.problem, self._typical.x)
        self.stop: BaseException | None = None

    def run(self, hints: Sequence[Hint] = ()) -> Attempt:
        """Search, and return the best plan."""
        try:
            start = Products(hints[0][0]) if hints else self._typical
            self._climb(self._soft(start, self.level, hints))
        except (KeyboardInterrupt, OutOfTimeError, SolverError) as stop:
            if self.best.merit < self.least:
                raise
            self.stop = None if isinstance(stop, SolverError) else stop
        return self.best

    def _words(self, step: str) -> str:
        level, miss = self.best.level, self.best.miss
        found = f"missed by {miss:.2g} Gy" if level is None else f"all met up to r = {level:.3g}"
        return f"choosing voxels for the dose-volume goals, {step}" + f", {found}" * (miss < np.inf)

    def _judge(self, products: Products, level: float) -> Attempt:
        """Remember a plan unless the best one is better. Later ones heed the objectives more."""
        chosen = self.problem.keeping_as(products, level)
        miss = max(self.problem.program.violation(products, 0.0), 1e-300)
        attempt = Attempt(chosen, products.x, chosen.level_of(products, self.level), miss)
        if attempt.merit >= self.best.merit:
            self.best = attempt
        if attempt.merit >= self.least:
            self.solver = self.solver.no_longer_waiting()
        return attempt

    def _sized(self, products: Products) -> tuple[Sequence[Function], Vector]:
        """The objectives, and how large each is at a plan."""
        functions = self._objectives(products)
        values = np.abs([function.value(products, self.level) for function in functions])
        return functions, values + [_LEAST_SIZE * f.magnitude(self._typical) for f in functions]

    def _soft(self, products: Products, level: float, hints: Sequence[Hint]) -> Products:
        pairs = zip(self.problem.bounds, self.problem.bound_functions, strict=True)
        members = [Member(self._miss(term, level), 1.0, True) for b, term in pairs if not b.is_void]
        for function, size in zip(*self._sized(products), strict=True):
            members.append(Member(function, _PULL * self._inside**2 / size))
        program = replace(self.problem.program.minimising(Sum.of(members)), constraints=())
        accuracy = Accuracy(_PULL * _ACCURACY * self._inside**2, _ACCURACY)
        points, last = descend(program, level, accuracy, hints), math.inf
        for number in range(1, _SOFT_ROUNDS + 1):
            with stage(self._words(f"step {number}")):
                if (found := next(points, None)) is None:
                    break
            self._judge(products := found, level)
            self.solver.check_time()
            if abs(last - (last := program.values(products, level)[0])) < _SOFT_GAIN * abs(last):
                break
        return products

    def _miss(self, function: Function, level: float) -> Function:
        """By how much a bound is missed; for one on voxels, if it were a little tighter."""
        if not isinstance(function, Term) or not (function.is_rowwise or is_ranked(function)):
            return function
        threshold, count = float(function.limit(level)) - self._inside, len(function)
        bare = replace(function, bound=0.0, tightening=0.0)
        if is_ranked(function):
            trimmed = Trimmed(count, kept_count(function), threshold=threshold)
            return replace(bare, reduction=trimmed)
        return replace(bare, reduction=RootMeanSquare(min(count, _FEW_VOXELS), threshold=threshold))

    def _hard(self, products: Products, level: float, price: float) -> tuple[Products, float]:
        """The best plan for the choice of this one, where a miss has a price; and what it gains."""
        functions, sizes = self._sized(products)
        program = self.problem.keeping_as(products, level).program
        program = replace(program, objectives=tuple((function,) for function in functions))
        weights, rough = np.r_[price / self._inside, 1 / sizes], _ACCURACY * len(sizes)
        accuracy = Accuracy(rough, np.r_[_MISS_ACCURACY * weights[0], 0 * sizes])
        elastic = program.elastic(2 * rough / weights[0])
        solution = self.solver.solve(elastic, weights, level, accuracy, [(products.x, level)])
        assert solution is not None  # it has no constraints
        gains = (program.values(products, level) - solution.values[1:]) / sizes
        return Products(solution.x), float(gains.mean())

    def _climb(self, products: Products) -> None:
        """Choose again from the last plan, for as long as that gains."""
        level, price, idle, was_met = self.level, _PRICE, 0, False
        for number in range(1, _HARD_ROUNDS + 1):
            before = self.best
            with stage(self._words(f"choice {number}")):
                products, gain = self._hard(products, level, price)
            merit = self._judge(products, level).merit
            if merit >= self.level:
                if was_met and gain < _WORTH_A_ROUND:
                    return
                level, was_met = self.level, True
                continue
            worth = _WORTH_A_ROUND * (before.miss if before.level is None else self.level)
            idle = 0 if merit - before.merit > worth else idle + 1
            if price < _PRICE * _DEARER**_RAISES:
                price *= _DEARER
            elif idle > 1:
                return
            if number > 1:
                ahead = 0.0 if self.best.level is None else self.best.level + _AHEAD * self.level
                level = min(self.level, max(self.least, ahead))
