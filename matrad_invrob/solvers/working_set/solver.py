"""Solve a weighted sum on all rows, by solving on a few and checking the rest."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.cores import solving
from matrad_invrob.errors import InputError, SolverError, warn
from matrad_invrob.monitor import tell
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.backend import Answer, Backend, Status, Task
from matrad_invrob.solvers.backends import FALLBACKS
from matrad_invrob.solvers.interior.backend import InteriorPoint
from matrad_invrob.solvers.working_set.epigraph import Held
from matrad_invrob.solvers.working_set.mixing import Mixer
from matrad_invrob.solvers.working_set.near_active import NearActiveProducts, NearActiveRows
from matrad_invrob.solvers.working_set.results import (
    SIGN_SHARE,
    STOPS,
    Accuracy,
    EnoughError,
    OutOfTimeError,
    SignAccuracy,
    Solution,
    check_time_limit,
)
from matrad_invrob.solvers.working_set.selection import Hint, Selection
from matrad_invrob.solvers.working_set.tangents import Tangents

_log = logging.getLogger("matrad_invrob.solvers")

_MAX_ROUNDS = 600
_ROUND_WORK = 1.5e9  # flops that take about as long as checking the rows and fetching new ones
_CENTRINGS = 3  # tries at one gap for a finite proof; a smaller gap would only make that harder
# All rows are checked after this many steps, before the iterate can run far past the missing ones.
_STEPS = 2
_FEW = 0.03  # of the rows: after a round that adds no more, one more step is taken
# Variables are held within a multiple of their typical size, which grows when it is in the way.
FIRST_BOX, _LAST_BOX = 1e2, 1e10
_WIDENING = 100
_EFFORT = 0.8  # of the wanted accuracy, that the back end is asked for: its own gap is rough
_MORE_EFFORT = 0.3  # what that is multiplied by each time the proof falls short
_RELAX_AT, _GIVE_UP_AT = 1e-3, 1e-6  # efforts at which tightening, then the back end, is blamed
_WORTH_A_PROOF = 10  # times the wanted accuracy; a proof costs a product with all rows
_WORTH_MIXING = 300  # likewise, for an answer to be remembered
_WORTH_ALL_ROWS = 2  # likewise: nearer than this, all rows are checked
# With no feasible point the multipliers grow without end, but need never become a proof, since the
# steps shrink as they do. Feasible programs stay below a tenth of this strain.
_SUSPECT = 0.7


class _OutgrownError(Exception):
    """A curved term is worst in a scenario that is not held, so the solve must start again."""


def _uncounted(_work: float) -> None:
    pass


@dataclass(frozen=True)
class Solver:
    """A back end behind the working set, with others to fall back on."""

    backend: type[Backend] = InteriorPoint
    deadline: float = math.inf  # in seconds since the epoch, so that it holds on other machines
    overdue: Callable[[], None] | None = None  # if given, it is called and the work goes on
    worked: Callable[[float], None] = _uncounted  # called with the work of each round
    falls_back: bool = True

    @classmethod
    def started(cls, backend: type[Backend], time_limit: float | None) -> "Solver":
        """One whose time runs from now, and that waits for a first point."""
        check_time_limit(time_limit)
        waiting = "The time limit has passed with no valid plan. Going on until there is one."
        return cls(backend, time.time() + (time_limit or math.inf), cache(lambda: warn(waiting)))

    def trying(self, work: float) -> "Solver":
        """The solver for a result that can be done without: it fails after so many flops."""

        def worked(more: float) -> None:
            nonlocal work
            if (work := work - more) < 0:
                raise SolverError("the solve took more work than it is worth.")

        return replace(self, worked=worked, falls_back=False)

    def no_longer_waiting(self) -> "Solver":
        """The solver that stops at the deadline, and waits for no first point."""
        return replace(self, overdue=None)

    def check_time(self) -> float:
        """The seconds that the work may still take."""
        if (seconds := self.deadline - time.time()) <= 0:
            if self.overdue is None:
                raise OutOfTimeError
            self.overdue()
        return math.inf if self.overdue else seconds

    def solve(
        self,
        program: Program,
        weights: Vector,
        level: float,
        accuracy: Accuracy,
        hints: Sequence[Hint] = (),
        near_active: NearActiveRows | None = None,
    ) -> Solution | None:
        """Minimise ``weights @ f`` at a level. None if it is proved that no point is feasible."""
        if not self.backend.takes(program):
            able = " or ".join(f'"{own.name}"' for own in FALLBACKS[::-1] if own.takes(program))
            raise InputError(
                f'the solver "{self.backend.name}" cannot take these goals, which are not all '
                f"linear. Choose {able}."
            )
        if program.nonlinear:
            return Tangents(self.solve, program, weights, level).run(accuracy, hints)
        _log.debug("solve at r = %g", level)
        with solving():
            look = near_active.look if near_active else Products
            held: Held = {}
            while True:
                selection = Selection(program, weights, level, hints, look, held)
                rounds = _Rounds(self, selection, accuracy, hints, near_active)
                try:
                    return rounds.run()
                except _OutgrownError:
                    hints = [(selection.restriction.x, level)]
                except STOPS as stop:
                    if isinstance(stop, SolverError) and rounds.next_best:
                        return rounds.next_best
                    vars(stop)["left"] = rounds.best and rounds.best[0], rounds.bound
                    raise

    def loosen(
        self, program: Program, level: float, hints: Sequence[Hint] = (), share: float = 0.1
    ) -> Solution:
        """The least uniform loosening that makes a level feasible, to that share of its size.

        If its value exceeds the program's tolerance, its cut proves the level infeasible.
        """
        accuracy = SignAccuracy(program.tolerance / 2, share, hint_will_do=True, last_resort=1)
        solution = self.solve(program.loosened(), np.ones(1), level, accuracy, hints)
        if solution is None:
            raise SolverError("the solver found a program with no constraints infeasible.")
        return solution


class _Rounds:
    """One solve: ask the back end, check all rows, mend the working set, and again."""

    def __init__(
        self,
        solver: Solver,
        selection: Selection,
        accuracy: Accuracy,
        hints: Sequence[Hint],
        near_active: NearActiveRows | None,
    ) -> None:
        self.solver, self.selection, self.accuracy = solver, selection, accuracy
        self.restriction = restriction = selection.restriction
        self.program, self.level = restriction.program, restriction.level
        self.backend = solver.backend()
        self.spares = [solver.backend] * solver.backend.is_own
        self.spares += [b for b in FALLBACKS if b is not solver.backend and b.takes(self.program)]
        self.box, self.resume, self.steps = FIRST_BOX, False, _STEPS
        self.wanted = accuracy.at(self.program.values(Products(restriction.x), self.level))
        self.effort = _EFFORT
        self.refusals = self.looks = self.insisted = 0
        self.near_active, self.hints = near_active, hints
        self.is_feasible = not self.program.constraints  # whether that is known
        self.best: tuple[Vector, Vector] | None = None  # a valid point, and its objectives
        self.bound = -math.inf  # the best that was proved of the weighted sum
        self.boxed = math.inf  # the sum below which the last, wider box has paid
        self.next_best: Solution | None = None  # with a weaker proof than was asked for
        self.next_gap = math.inf
        self.mixer = Mixer(self.program, restriction.weights, self.level)
        for x, _ in hints if accuracy.hint_will_do else ():
            self._consider(Products(x))

    def _consider(self, products: Products) -> tuple[Vector, float]:
        """Remember a point if it is the best valid one. Returns its objectives and violation."""
        values = self.program.values(products, self.level)
        violation, weights = self.program.violation(products, self.level), self.restriction.weights
        is_whole = not isinstance(products, NearActiveProducts)
        is_valid = is_whole and violation <= self.program.tolerance
        if is_valid and (self.best is None or weights @ values < weights @ self.best[1]):
            self.best = products.x, values
        return values, violation

    def run(self) -> Solution | None:
        restriction = self.restriction
        for number in range(1, _MAX_ROUNDS + 1):
            lp = restriction.small_program(self.box)
            accuracy, seconds = self.effort * self.wanted, self.solver.check_time()
            task = Task(accuracy, self.steps, self.resume, seconds)
            # Told in advance, so that a solve which ends meanwhile need not wait for this round.
            expected = self.backend.expected_work(lp, task)
            self.solver.worked(expected + _ROUND_WORK)
            answer = self.backend.solve(lp, task)
            self.solver.worked(max(0.0, answer.work - expected))
            self.resume = answer.status is Status.SOLVED
            if answer.status is Status.STALLED:
                self.solver.check_time()
                with contextlib.suppress(SolverError):  # the next back end may tell
                    if self._is_in_doubt() and self._is_infeasible():
                        return None
                self._fall_back()
            elif answer.status is Status.INFEASIBLE or self._is_suspect(answer):
                self.resume = False
                if self._is_infeasible():
                    return None
            elif solution := self._check(answer):
                return solution
            else:
                tell(f"step {number}")
        raise SolverError(f"the working set did not settle in {_MAX_ROUNDS} rounds.")

    def _check(self, answer: Answer) -> Solution | None:
        """The solution, if the point is one. Otherwise mend what keeps it from being one."""
        restriction = self.restriction
        restriction.take(answer)
        products, repaired = self._look(answer)
        finished = answer.feasible and answer.gap <= self.effort * self.wanted
        values, violation = self._consider(repaired)
        if self.program.constraints and answer.gap <= _WORTH_MIXING * self.wanted:
            self._mix(repaired, values, answer.gap, violation)
        self.wanted = self.accuracy.at(self.best[1] if self.best else values)
        added, gap, reduced = 0, math.inf, None
        if self.best and answer.gap <= _WORTH_A_PROOF * self.wanted:
            cut, gap = restriction.certificate(self.best[1])
            self.bound = max(self.bound, float(restriction.weights @ self.best[1]) - gap)
            if gap <= self.wanted:
                return Solution(*self.best, cut, restriction.multipliers())
            if gap < min(self.next_gap, self.accuracy.last_resort * self.wanted):
                self.next_best = Solution(*self.best, cut, restriction.multipliers())
                self.next_gap = gap
        is_promising = self._is_promising(answer, values)
        if restriction.lacks_columns:
            added = self.selection.price(reduced := restriction.reduced_costs())
        if not is_promising or (finished and not added):
            added += self.selection.grow(products, self.wanted, answer.barrier)
        if added:
            self.selection.shed(products, reduced)
        self.steps = _STEPS if added > _FEW * restriction.row_count else _STEPS + 1
        if finished and not added:
            if self.selection.hold_worse_scenarios(products):
                raise _OutgrownError
            self._insist(violation, gap, float(restriction.weights @ values))
        return None

    def _mix(self, products: Products, values: Vector, gap: float, violation: float) -> None:
        """Consider the best mix of the answers so far, if it may be the solution."""
        program, weights = self.program, self.restriction.weights
        self.mixer.add(products)
        if violation <= program.tolerance or gap > _WORTH_ALL_ROWS * self.wanted:
            return
        while self.selection.hinted:
            self.mixer.add(self.selection.hinted.pop(), is_hint=True)
        if (x := self.mixer.best(float(weights @ values) + self.wanted)) is not None:
            self._consider(Products(x))

    def _is_promising(self, answer: Answer, values: Vector) -> bool:
        """Whether the rows so far may prove the best point, or else the bound that is enough.

        That bound is raised once they do.
        """
        restriction, enough = self.restriction, self.accuracy.enough
        reached = float(restriction.weights @ values)
        if reached - answer.barrier > enough:
            cut, gap = restriction.certificate(values)
            if reached - gap >= enough:
                raise EnoughError(cut)
        best = float(restriction.weights @ self.best[1]) if self.best else math.inf
        return reached - answer.barrier > min(enough, best - self.wanted)

    def _look(self, answer: Answer) -> tuple[Products, Products]:
        """The products of the answer, and of the nearest point within the envelope.

        The near-active rows will do for a few rounds, unless the point may be the solution.
        """
        x, program, near_active = self.restriction.x, self.program, self.near_active

        def both(look: Callable[[Vector], Products]) -> tuple[Products, Products]:
            products = look(x)
            return products, look(program.envelope.repair(x)) if program.envelope else products

        look = near_active.look if near_active and self.looks < near_active.patience else Products
        known = self.restriction.products
        products, repaired = both(look) if known is None else (known, known)
        if isinstance(products, NearActiveProducts):
            self.looks += 1
            is_far = answer.gap > _WORTH_ALL_ROWS * self.wanted
            if is_far or program.violation(repaired, self.level) > program.tolerance:
                return products, repaired
            products, repaired = both(Products)
        self.looks = 0
        if near_active:
            near_active.learn(products, self.level)
        return products, repaired

    def _insist(self, violation: float, gap: float, reached: float) -> None:
        """The back end is done with a complete working set, and yet the check fails."""
        restriction = self.restriction
        held_back = restriction.x > self.program.lower + 0.5 * self.box * restriction.scale
        self.insisted += 1
        if restriction.is_curved and self.best and math.isinf(gap) and self.insisted % _CENTRINGS:
            return
        self.effort *= _MORE_EFFORT
        if violation > self.program.tolerance and restriction.may_tighten:
            restriction.tighten(2 * violation)
        elif np.any(held_back & (restriction.x < self.program.upper)) and self._may_widen(reached):
            self._widen()
            self.effort, self.boxed = _EFFORT, reached - self.wanted
        elif self.effort < _RELAX_AT and restriction.may_tighten:
            restriction.relax()
            self.resume, self.effort = False, _EFFORT  # so near the old bounds, no step would move
        elif self.effort < _GIVE_UP_AT:
            self._fall_back()

    def _may_widen(self, reached: float) -> bool:
        """Past the last box a sum counts as unbounded, so that takes one that is still falling."""
        is_falling = reached < self.boxed and not isinstance(self.accuracy, SignAccuracy)
        return is_falling or _WIDENING * self.box <= _LAST_BOX

    def _widen(self) -> None:
        self.box, self.resume = _WIDENING * self.box, False
        self.restriction.changed()
        if self.box > _LAST_BOX:
            raise InputError(
                "an objective can improve without end. Bound it, or bound the variables."
            )

    def _fall_back(self) -> None:
        """Start our own back end afresh once, and then turn to each other that takes it."""
        if not (self.spares and self.solver.falls_back):
            raise SolverError("no solver reached the accuracy that the proof needs.")
        spare, self.resume, self.effort = self.spares.pop(0), False, _EFFORT
        _log.debug("%s %s", "restart" if type(self.backend) is spare else "fallback", spare.name)
        self.backend = spare()
        self.restriction.relax()  # bounds that meet leave no interior
        self.restriction.restart(may_tighten=not spare.is_own)

    def _is_in_doubt(self) -> bool:
        """Whether no feasible point is known."""
        hinted = (self.program.admits(x, self.level) for x, _ in self.hints)
        self.is_feasible = self.is_feasible or self.best is not None or any(hinted)
        return not self.is_feasible

    def _is_suspect(self, answer: Answer) -> bool:
        """Whether the back end strains as it does where no point is feasible."""
        if is_suspect := answer.strain >= _SUSPECT and self._is_in_doubt():
            self.restriction.take(answer)
        return is_suspect

    def _is_infeasible(self) -> bool:
        """Decide on all rows and columns. If there is a feasible point, make room for it."""
        restriction, program = self.restriction, self.program
        self.refusals += 1
        if program.constraints and self.refusals <= 2:
            loosest = self.solver.loosen(
                program, self.level, [(restriction.x, self.level)], SIGN_SHARE
            )
            if loosest.values[0] > program.tolerance:
                return True
            restriction.x, self.is_feasible = loosest.x, True
            restriction.add_columns(np.flatnonzero(loosest.x))
            restriction.changed()
            while np.any(loosest.x - program.lower > self.box * restriction.scale):
                self._widen()
        if self.refusals > 1:
            restriction.relax()
        if self.refusals > 2:
            self.box = min(_WIDENING * self.box, _LAST_BOX)
            self._fall_back()
        return False
