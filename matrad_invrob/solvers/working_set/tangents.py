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
from matrad_invrob.solvers.working_set.results import SIGN_SHARE, STOPS, Accuracy, Solution
from matrad_invrob.solvers.working_set.selection import Hint

Solve: TypeAlias = Callable[[Program, Vector, float, Accuracy, Sequence[Hint]], Solution | None]

_MOST_ROUNDS, _ENOUGH_ROUNDS = 25, 8  # after which a valid point is taken as it is
_ROUGH = 0.02  # of the objectives, while the tangents are those of a guess
_SETTLED = 2.0  # times the accuracy: by how much the true sum may differ from the tangents'
_MARGIN, _GROWTH = 0.3, 1.6  # of the last miss, by which the next solve aims inside; and its growth
_ROOM = 1.01


class Tangents:
    """One such solve. ``solve`` takes linear programs."""

    def __init__(self, solve: Solve, program: Program, weights: Vector, level: float) -> None:
        self._solve, self._program, self._weights, self._level = solve, program, weights, level
        self._best: Solution | None = None

    def run(self, accuracy: Accuracy, hints: Sequence[Hint]) -> Solution | None:
        """None if no point was found that keeps the constraints."""
        try:
            return self._rounds(accuracy, hints)
        except STOPS as stop:
            vars(stop)["left"] = self._best and self._best.x, -np.inf
            raise

    def _rounds(self, accuracy: Accuracy, hints: Sequence[Hint]) -> Solution | None:
        program, weights, level = self._program, self._weights, self._level
        is_affine = all(own.kind == "affine" for own in program.nonlinear)
        margin, was_loosened = 0.0, False
        for number in range(_MOST_ROUNDS):
            is_guess = not (hints or is_affine)
            rough = Accuracy(accuracy.absolute, np.maximum(accuracy.relative, _ROUGH * weights))
            with stage(f"tangent {number + 1}"):
                found = self._once(rough if is_guess else accuracy, hints, margin)
            if found is None:
                if is_affine or (was_loosened and not margin) or self._best:
                    return self._best
                if not margin and not (hints := self._feasible(hints)):
                    return None
                margin, was_loosened = 0.0, True
                continue
            products, hints = Products(found.x), [(found.x, level)]
            values, miss = program.values(products, level), program.violation(products, level)
            if miss > program.tolerance:
                margin = _MARGIN * miss * _GROWTH ** (number - 2) if number > 1 else 0.0
                continue
            off, own = abs(weights @ (values - found.values)), replace(found, values=values)
            if not is_guess and off <= _SETTLED * accuracy.at(values):
                return own
            if self._best is None or weights @ values < weights @ self._best.values:
                self._best = own
            if number >= _ENOUGH_ROUNDS:
                break
            margin /= 2
        if self._best is None:
            raise SolverError(f"the tangents of the dose did not settle in {_MOST_ROUNDS} rounds.")
        return self._best

    def _once(self, accuracy: Accuracy, hints: Sequence[Hint], margin: float) -> Solution | None:
        tangents = Linearised(hints[0][0] if hints else self._program.typical)
        linear, starts = tangents.program(self._program, margin), [(pinned(x), r) for x, r in hints]
        if margin:
            accuracy = replace(accuracy, enough=np.inf)
        if (found := self._solve(linear, self._weights, self._level, accuracy, starts)) is None:
            return None
        price = _ROOM * sum(own.total for own in found.multipliers if own.objective is None)
        cut = replace(found.cut, constant=found.cut.constant - margin * price)
        return Solution(
            found.x[:-1], found.values, cut, list(map(tangents.back, found.multipliers))
        )

    def _feasible(self, hints: Sequence[Hint]) -> list[Hint]:
        """A point that keeps the constraints, where tangents from further off let none do so."""
        program = self._program
        if not program.constraints:
            return []
        search = Tangents(self._solve, program.loosened(), np.ones(1), self._level)
        found = search.run(Accuracy(1e3 * program.tolerance, SIGN_SHARE), hints)
        return [(found.x, self._level)] if found and found.values[0] <= program.tolerance else []
