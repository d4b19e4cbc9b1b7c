"""Solving a program whose operators are not linear: take their tangents, solve, and repeat.

The point holds by the true formulas. Its cut is proved for the last tangents, and so for the
formulas themselves only where those lie above their tangents in all that is kept low.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import SolverError
from matrad_invrob.monitor import stage
from matrad_invrob.program.linearised import Linearised, pinned
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.working_set.results import (
    SIGN_SHARE,
    STOPS,
    Accuracy,
    SignAccuracy,
    Solution,
)
from matrad_invrob.solvers.working_set.selection import Hint

Solve: TypeAlias = Callable[[Program, Vector, float, Accuracy, Sequence[Hint]], Solution | None]

_MOST_ROUNDS, _ENOUGH_ROUNDS = 25, 8  # after which a valid point is taken as it is
_ROUGH = 0.02  # of the objectives, while the tangents are those of a guess
_SETTLED = 2.0  # times the accuracy: by how much the true sum may differ from the tangents'
_FINEST = 1e-4  # of the sum: beyond this, each round gains next to nothing
_MARGIN = 0.25  # of the last miss, by which the next solve aims inside
_STALLED = 0.25  # of the error of the round before: more than that, and the steps are limited
_FIRST_RADIUS, _SHRINKING = 0.2, 0.4  # of each variable
_SMALL = 0.2  # of the mean variable: what even one at 0 counts as for that
_TO_SAFETY = 0.003, 0.02, 0.1, 0.3, 0.6  # shares of a valid point, mixed into one that is not
_ROOM = 1.01


class Tangents:
    """One such solve. ``solve`` takes linear programs.

    Where the optimum lies on a curved face, the tangents' optima jump about it. Then the steps are
    limited ever more, and the proof stays that of the last step that was free.
    """

    def __init__(self, solve: Solve, program: Program, weights: Vector, level: float) -> None:
        self._solve, self._program, self._weights, self._level = solve, program, weights, level
        self._best: tuple[Vector, Vector] | None = None  # a valid point, and its true values

    def run(self, accuracy: Accuracy, hints: Sequence[Hint]) -> Solution | None:
        """None if no point was found that keeps the constraints."""
        try:
            return self._rounds(accuracy, hints)
        except STOPS as stop:
            vars(stop)["left"] = self._best and self._best[0], -np.inf
            raise

    def _rounds(self, accuracy: Accuracy, hints: Sequence[Hint]) -> Solution | None:
        if all(own.kind == "affine" for own in self._program.nonlinear):
            return self._once(accuracy, hints, 0.0, None)
        for x, _ in hints[:1]:
            self._offer(np.clip(x, self._program.lower, self._program.upper))
        rough = Accuracy(accuracy.absolute, np.maximum(accuracy.relative, _ROUGH * self._weights))
        proof, margin, radius, error = None, 0.0, None, np.inf
        for number in range(_MOST_ROUNDS):
            with stage(f"tangent {number + 1}"):
                found = self._once(accuracy if hints else rough, hints, margin, radius)
            if found is None:
                if self._best is None and not (margin or self._find_valid(hints)):
                    return None
                if self._best:
                    hints, radius = [(self._best[0], self._level)], radius if proof else None
                margin = 0.0
                continue
            proof = found if hints and radius is None else proof
            miss, off = self._judged(found)
            if (
                proof
                and self._best
                and self._is_settled(proof, accuracy, miss, off, radius, number)
            ):
                return self._proved(proof)
            is_stalled = max(miss, off) > _STALLED * error and self._program.envelope is None
            if radius is not None:
                radius *= _SHRINKING
            elif proof and is_stalled:
                radius = _FIRST_RADIUS
            error, hints = max(miss, off), [(found.x, self._level)]
            # Aiming inside may cost no more than the accuracy, until the rounds run out.
            affordable = self._wanted(accuracy, found.values) / (_price(found) or 1e-300)
            margin = min(_MARGIN * miss, affordable * 2.0 ** max(number - _ENOUGH_ROUNDS, 0))
        if proof is None or self._best is None:
            raise SolverError(f"the tangents of the dose did not settle in {_MOST_ROUNDS} rounds.")
        return self._proved(proof)

    def _wanted(self, accuracy: Accuracy, values: Vector) -> float:
        return max(accuracy.at(values), _FINEST * abs(float(self._weights @ values)))

    def _is_settled(
        self,
        proof: Solution,
        accuracy: Accuracy,
        miss: float,
        off: float,
        radius: float | None,
        number: int,
    ) -> bool:
        assert self._best is not None
        values = self._best[1]
        allowed = _SETTLED * self._wanted(accuracy, values)
        if isinstance(accuracy, SignAccuracy) and values[0] <= self._program.tolerance:
            return True
        is_near = abs(float(self._weights @ (values - proof.values))) <= allowed
        has_ended = radius is not None and not miss and off <= allowed / 4
        return is_near or has_ended or number >= _ENOUGH_ROUNDS

    def _proved(self, proof: Solution) -> Solution:
        """The best point, with a cut that stays below it by as much as the tangents erred."""
        assert self._best is not None
        x, values = self._best
        lower = _SETTLED * max(float(self._weights @ (proof.values - values)), 0.0)
        cut = replace(proof.cut, constant=proof.cut.constant - lower)
        return Solution(x, values, cut, proof.multipliers)

    def _judged(self, found: Solution) -> tuple[float, float]:
        """By how much it misses the true constraints, and by how much its sum is off."""
        miss, values = self._offer(found.x)
        if miss and self._best:
            safe = self._best[0]
            for share in _TO_SAFETY:
                if not self._offer(found.x + share * (safe - found.x))[0]:
                    break
        return miss, abs(float(self._weights @ (values - found.values)))

    def _offer(self, x: Vector) -> tuple[float, Vector]:
        """Keep a point if it is the best valid one. Returns its miss, and its values."""
        program, products = self._program, Products(x)
        values, miss = (
            program.values(products, self._level),
            program.violation(products, self._level),
        )
        if miss > program.tolerance:
            return miss, values
        is_inside = program.envelope is None or np.allclose(program.envelope.repair(x), x)
        if is_inside and (not self._best or self._weights @ (values - self._best[1]) < 0):
            self._best = x, values
        return 0.0, values

    def _once(
        self, accuracy: Accuracy, hints: Sequence[Hint], margin: float, radius: float | None
    ) -> Solution | None:
        program = self._program
        tangents = Linearised(at := hints[0][0] if hints else program.typical)
        if radius is not None:
            reach = radius * (at + _SMALL * at.mean())
            box = np.clip([at - reach, at + reach], program.lower, program.upper)
            program = replace(program, lower=box[0], upper=box[1])
        linear, starts = tangents.program(program, margin), [(pinned(x), r) for x, r in hints]
        if margin or radius is not None:
            accuracy = replace(accuracy, enough=np.inf)
        if (found := self._solve(linear, self._weights, self._level, accuracy, starts)) is None:
            return None
        cut = replace(found.cut, constant=found.cut.constant - _ROOM * margin * _price(found))
        multipliers = list(map(tangents.back, found.multipliers))
        return Solution(found.x[:-1], found.values, cut, multipliers)

    def _find_valid(self, hints: Sequence[Hint]) -> bool:
        """Look for a point that keeps the constraints, where the last tangents let none do so."""
        program = self._program
        if program.constraints:
            search = Tangents(self._solve, program.loosened(), np.ones(1), self._level)
            if found := search.run(SignAccuracy(program.tolerance / 2, SIGN_SHARE), hints):
                self._offer(found.x)
        return self._best is not None


def _price(found: Solution) -> float:
    """By how much the sum rises, for each unit by which all constraints are tightened."""
    return sum(own.total for own in found.multipliers if own.objective is None)
