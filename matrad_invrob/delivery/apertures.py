"""The search for apertures: solve with the leaves' bixels fixed, move some leaves, and again."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.delivery.leaves import Bixels, Shapes, swept
from matrad_invrob.delivery.rounds import Rounds, slopes
from matrad_invrob.errors import InputError
from matrad_invrob.monitor import stage
from matrad_invrob.program.model import Envelope
from matrad_invrob.program.substitution import Substitution

_MOST_ROUNDS = 30
_ROUGH, _FINE = 0.004, 0.001  # of a loss: how exactly the rounds, and the last one, are solved
_WORTH_A_ROUND, _WORTH_OF_COST = 0.001, 0.04  # of a loss; and as a share of what a round leaves
_FIRST_CHOICE = 3  # rounds that keep the fluence plan's voxels, which the rough shapes would spoil
_GROWTH = 3.0  # a segment's weight may grow so much in a round, which keeps the proof tight
_MORE_TIME = 1.5  # times the sweep's total weight, where no plan was found within that
_PILED = 1.001  # room above the least weights, without which the program has no interior
_INSIDE = 1 - 1e-7  # of a limit on weights, which the solver may miss by rounding


class ApertureSearch:
    """``count`` segments of at least ``least`` weight each, and at most ``total`` in all."""

    def __init__(
        self, rounds: Rounds[Shapes], count: int, least: float, total: float | None
    ) -> None:
        self.rounds, self.least = rounds, least
        first = swept(Bixels(rounds.problem.case.beams), rounds.w, count)
        if not len(first.weight):
            raise InputError("the plan has no fluence, so there is nothing to deliver.")
        self._may_grow = total is None
        self.total = total or max(first.weight.sum(), 2 * count * least)
        spare = np.maximum(first.weight - least, 0.0)
        spare *= min(1.0, (self.total - count * least) / (spare.sum() or 1.0))
        self.shapes = replace(first, weight=least + spare)

    def run(self) -> None:
        """Search, and leave the best plan in ``rounds``."""
        rounds = self.rounds
        self._descend()
        if not rounds.holds_at(rounds.wanted) and self._may_grow:
            self.total *= _MORE_TIME
            self._descend()
        while rounds.retreat():
            self._descend()
        assert rounds.best is not None
        self.shapes = rounds.best.form.without_slits()
        with stage(f"shaping the segments, last round, {rounds.words}"):
            self._solve(_FINE, 2 * _ROUGH)

    def _descend(self) -> None:
        rounds, last_miss, least_loss, idle = self.rounds, np.inf, np.inf, 0
        for number in range(1, _MOST_ROUNDS + 1):
            with stage(f"shaping the segments, round {number}, {rounds.words}"):
                values, slope = self._solve(_ROUGH, 0.0)
            self.shapes = self.shapes.moved(slope)
            miss, loss = values[:2]
            gain = last_miss - miss if miss > 0 else least_loss - loss
            worth = (
                _WORTH_OF_COST * miss if miss > 0 else max(_WORTH_A_ROUND, _WORTH_OF_COST * loss)
            )
            idle = 0 if gain > worth else idle + 1
            if idle > (miss > 0):
                return
            last_miss, least_loss = miss, least_loss if miss > 0 else min(loss, least_loss)
            rounds.insist(miss)
            if number >= _FIRST_CHOICE:
                rounds.approximate_again()

    def _solve(self, accuracy: float, slack: float) -> tuple[Vector, Vector]:
        """Optimise the shapes. Returns the objectives, and the slope of each beamlet."""
        shapes, rounds = self.shapes, self.rounds
        plain, weights, wanted = rounds.task(accuracy)
        over = Substitution(shapes.matrix, plain.is_curved)
        weight, usual = shapes.weight, shapes.weight.mean()
        most = np.minimum(_GROWTH * np.maximum(weight, usual), self.total)
        typical = np.maximum(weight, usual / 2)
        program = replace(
            plain,
            objectives=tuple(tuple(map(over.function, own)) for own in plain.objectives),
            lower=np.r_[np.full(len(weight), self.least), np.zeros(len(shapes.owners))],
            upper=np.r_[most, most[shapes.owners]],
            typical=np.r_[typical, typical[shapes.owners] / 2],
            envelope=self._envelope(),
        )
        hints = [(shapes.point, rounds.level)]
        solution = rounds.solver.solve(program, weights, rounds.level, wanted, hints)
        assert solution is not None  # the start lies in the envelope, and nothing else binds
        self.shapes = shapes.at(solution.x)
        rounds.judge(self.shapes, shapes.matrix @ self.shapes.point, slack)
        multipliers = map(over.back, solution.multipliers)
        return solution.values, slopes(multipliers, rounds.level, plain.size)

    def _envelope(self) -> Envelope:
        """No leaf's fluence exceeds its segment's weight, and the limits on weights hold."""
        shapes, count = self.shapes, len(self.shapes.weight)
        owners, most = shapes.owners, self.rounds.problem.largest_weights
        leaves = sp.hstack([-sp.eye_array(count, format="csr")[owners], sp.eye_array(len(owners))])
        total = sp.csr_array(np.r_[np.ones(count), 0 * owners][None, :].astype(float))
        limited = np.flatnonzero(np.isfinite(most))
        rows: Sparse = sp.vstack([leaves, total, shapes.matrix[limited]], format="csr")
        spare = np.r_[np.full(count, self.least), 0.0 * owners]
        # Where the least weights alone pile up beyond a limit, the plan is judged as not valid.
        piled = _PILED * (shapes.matrix[limited] @ spare)
        bounds = np.r_[
            0.0 * owners, self.total, np.where(piled > most[limited], _PILED * piled, most[limited])
        ]

        def repair(z: Vector) -> Vector:
            z = np.r_[z[:count], np.minimum(z[count:], z[owners])]
            used, base = rows @ z, rows @ spare
            over = (used > bounds) & (base < bounds) & (bounds > 0)
            shares = (bounds - base)[over] / (used - base)[over]
            return spare + _INSIDE * shares.min() * (z - spare) if over.any() else z

        return Envelope.of(rows, _INSIDE * bounds, repair)
