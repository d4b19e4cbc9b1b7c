"""The plan of a sheet: down its ranks to meet what can be met, and then as good as that allows.

This follows the wish-lists of Erasmus-iCycle, but a criterion that the plan in hand meets takes no
solve, and one that cannot be met comes after the plan's shape.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.goal import Bound
from matrad_invrob.monitor import stage
from matrad_invrob.planning.advice.refusal import refusal
from matrad_invrob.planning.preferences.ranked_sum import RankedSum
from matrad_invrob.planning.problem import TOLERANCE_GY, Problem
from matrad_invrob.planning.ranks.keeping import keep_most
from matrad_invrob.planning.ranks.level import highest_level
from matrad_invrob.planning.ranks.obstacles import obstacle
from matrad_invrob.planning.ranks.shaped_trials import ShapedTrials
from matrad_invrob.planning.ranks.trials import Numbered, Priced, Trials
from matrad_invrob.planning.ranks.witness import ROUGH, first_guess, witness
from matrad_invrob.planning.settlement import Obstacle, Settlement
from matrad_invrob.planning.sheet_sum import is_lost_cause
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.working_set.results import STOPS, Accuracy, left_by
from matrad_invrob.solvers.working_set.solver import Solver

SLACK = 0.03  # of its best figure: what a criterion leaves to those after it
_SHAPED_SLACK = 0.01  # the same, where the shape has kept it from its very best
_LAST_SLACK = 1e-3  # for the last one, which only leaves room to trim the fluence
_LEAST_SLACK = 1e-6  # of the highest dose in a bound, for a figure of 0
_EXACT = 1e-5  # of that dose: how exactly a best figure is found
_MOST_CHOICES, _WORTH_A_CHOICE = 6, 0.03  # new choices of voxels, each for this share of the sum
_FLOOR = 1e-8  # of a sum's magnitude: an optimum may be 0
_NOT_TRIED = Obstacle("The search was stopped before it came to this.")


@dataclass(frozen=True, eq=False)
class Settled:
    """A plan that keeps the bounds of ``problem`` at ``level``."""

    problem: Problem
    x: Vector
    level: float
    lower_bound: float | None  # on the total, among plans that keep what this one was held to
    stop: BaseException | None


class WishList:
    """Once the hard bounds are kept, nothing that stops the search loses its plan."""

    def __init__(
        self,
        problem: Problem,
        preference: RankedSum,
        solver: Solver,
        level: float,
        rank: int | None,
    ) -> None:
        """``level`` is hard, unless it has a ``rank``."""
        self._problem, self._preference = problem, preference
        self._wanted, self._rank, self._level = level, rank, 0.0 if rank else level
        self._open = {k: bound for k, bound in enumerate(problem.criteria) if not bound.is_void}
        self._held: dict[int, Bound] = {}
        self._missed: dict[int, Obstacle] = {}
        self._short_of_r = _NOT_TRIED if rank else None
        self._x, self._is_valid, self._lower_bound = problem.program.typical, False, -np.inf
        self._is_shaped, self._aim = bool(problem.protocol.targets), preference.aim(problem, level)
        self._trials = (
            ShapedTrials(problem, solver, self._aim, self._open)
            if self._is_shaped
            else Trials(problem, solver)
        )

    def run(self, tolerance: float) -> Settled:
        """``tolerance`` is how exactly the last sum is minimised, as a share of it."""
        stop = None
        try:
            self._meet()
            with stage("lowering the doses"):
                self._improve(tolerance)
        except STOPS as error:
            if not self._is_valid:
                raise
            stop = error
        bound = self._lower_bound if self._lower_bound > -np.inf else None
        return Settled(self._settled(is_final=True), self._x, self._level, bound, stop)

    def _settled(self, is_final: bool = False) -> Problem:
        missed = dict.fromkeys(self._open, _NOT_TRIED) | self._missed if is_final else self._missed
        if is_final:  # the plan may have come to meet some
            bounds = {number: self._problem.criteria[number] for number in missed}
            misses = self._trials.misses(bounds, self._x, self._level)
            missed = {k: why for k, why in missed.items() if misses[k] > TOLERANCE_GY}
        count, is_done = len(self._problem.criteria), not self._open
        is_done &= self._short_of_r is not _NOT_TRIED
        own = self._problem.settled(Settlement(count, dict(missed), self._short_of_r, is_done))
        return own if own.marked_at is None else replace(own, marked_at=self._level)

    def _meet(self) -> None:
        trials = self._trials
        if self._open:
            guess = first_guess(trials, self._open, self._aim, self._wanted)
            self._x = witness(trials, {}, self._open, self._aim, guess, self._wanted)
        for rank in sorted({0, self._rank or 0, *(b.rank or 0 for b in self._open.values())}):
            with stage(f"rank {rank}" if rank else "the hard bounds"):
                self._settle({k: b for k, b in self._open.items() if (b.rank or 0) == rank})
                if rank == self._rank:
                    self._raise_level()
            if self._held or self._open:  # or else there is no plan yet, only typical weights
                self._is_valid, trials.solver = True, trials.solver.no_longer_waiting()

    def _settle(self, group: Numbered) -> None:
        trials, level = self._trials, self._level
        kept = keep_most(trials, self._held, group, self._x, level)
        if kept.failed and not self._is_valid:
            raise refusal(trials, group, kept, level)
        self._x = kept.x
        self._held |= {
            number: bound for number, bound in group.items() if number not in kept.failed
        }
        self._missed |= dict.fromkeys(
            kept.failed, Obstacle("Not found before the search was stopped.")
        )
        for number in group:
            del self._open[number]
        for number, push in kept.failed.items():
            self._missed[number] = obstacle(trials, self._held, number, push, level)
        # No lower rank may gain at their cost.
        near = {k: group[k] for k in kept.failed if not is_lost_cause(self._problem, group[k])}
        if near and (self._open or self._short_of_r or not self._is_shaped):
            with stage("coming near what is missed"):
                if self._is_shaped:
                    self._minimise(self._preference.total(self._settled(), level), ROUGH)
                else:
                    self._lower(near, trials.room)
            self._hold(near, _SHAPED_SLACK if self._is_shaped else SLACK)

    def _hold(self, bounds: Numbered, slack: float) -> None:
        """From now on each figure stays within a slack of the plan's, and in a bound it meets."""
        for number, miss in self._trials.misses(bounds, self._x, self._level).items():
            bound = bounds[number]
            more = max(slack * abs(bound.limit + miss), _LEAST_SLACK * self._problem.bound_dose)
            is_met = miss <= TOLERANCE_GY
            self._held[number] = bound.loosened(min(miss + more, 0.0) if is_met else miss + more)

    def _raise_level(self) -> None:
        # What was missed with no error is held with none, so that it does not stand in the way.
        for number in self._missed.keys() & self._held.keys():
            self._held[number] = replace(self._held[number], nominal=True, delta=0.0)
        found = highest_level(self._trials, self._held, self._x, self._wanted)
        self._x, self._level, self._short_of_r = found
        if self._short_of_r:
            self._level /= 1 + SLACK

    def _improve(self, tolerance: float) -> None:
        problem, level = self._settled(), self._level
        if self._is_shaped or problem.protocol.objectives:
            # With no shape to weigh them against, what is missed is only held.
            is_total = self._is_shaped or not self._missed
            aim = (self._preference.total if is_total else self._preference.aim)(problem, level)
            bound = self._minimise(aim, tolerance)
            self._lower_bound = bound if is_total and aim.is_convex else -np.inf
            return
        organs = {
            k: b
            for k, b in self._held.items()
            if b.rank and k not in self._missed and problem.spares(b)
        }
        ranks = sorted({bound.rank for bound in organs.values() if bound.rank})
        for rank in ranks:
            group = {number: bound for number, bound in organs.items() if bound.rank == rank}
            self._lower(group, max(bound.dose for bound in group.values()) + problem.bound_dose)
            self._hold(group, _LAST_SLACK if rank == ranks[-1] else SLACK)
        self._minimise(problem.smoothed(problem.sheet_sum.thrift, {}), ROUGH)

    def _lower(self, bounds: Numbered, room: float) -> None:
        """Minimise the sum of some bounds' figures, each down to ``room`` inside its bound."""
        offset = sum(bound.limit for bound in bounds.values())

        def size(x: Vector) -> float:
            return offset + sum(self._trials.misses(bounds, x, self._level).values())

        priced = [({number: bound}, 1.0) for number, bound in bounds.items()]
        self._descend(priced, None, size, Accuracy(_EXACT * self._problem.bound_dose), room)

    def _minimise(self, aim: Function, tolerance: float) -> float:
        """Returns a lower bound, for the last choice of voxels."""
        accuracy = Accuracy(_FLOOR * aim.magnitude(Products(self._trials.free.typical)), tolerance)
        return self._descend((), aim, lambda x: aim.value(Products(x), self._level), accuracy)

    def _descend(
        self,
        priced: Priced,
        aim: Function | None,
        size: Callable[[Vector], float],
        accuracy: Accuracy,
        room: float | None = None,
    ) -> float:
        """Solve, and again for as long as a new choice of voxels lowers ``size`` enough."""
        trials, level, bound = self._trials, self._level, -np.inf
        every = self._held | {k: b for own, _ in priced for k, b in own.items()}
        is_convex = trials.under(every, level).has_convex_bounds and (aim is None or aim.is_convex)
        # The first choice of voxels was made for another aim, and is seldom the last.
        is_rough = not is_convex and aim is not None and np.max(accuracy.relative) < ROUGH
        for number in range(1 if is_convex else _MOST_CHOICES):
            before, is_last = size(self._x), bool(number) or not is_rough
            own = accuracy if is_last else replace(accuracy, relative=ROUGH)
            try:
                solution = trials.least(self._held, priced, aim, self._x, level, own, room)
            except STOPS as stop:
                if (x := left_by(stop)[0]) is not None and (size(x) < before or not self._is_valid):
                    self._x, self._is_valid = x, True
                raise
            if solution is None:
                break
            self._x, bound = solution.x, solution.cut.own[1]
            if is_last and before - size(self._x) <= _WORTH_A_CHOICE * abs(before):
                break
        return bound
