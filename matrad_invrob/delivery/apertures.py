"""The search for apertures: solve with the leaves' bixels fixed, move some leaves, and again."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol, Self

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Sparse, Vector
from matrad_invrob.delivery.boxed import Boxed
from matrad_invrob.delivery.collimator import Collimator
from matrad_invrob.delivery.leaves import Bixels, swept
from matrad_invrob.delivery.machine import SegmentLimits
from matrad_invrob.delivery.mimicking import Mimic
from matrad_invrob.delivery.rounds import Rounds, slopes
from matrad_invrob.delivery.segments import Segments
from matrad_invrob.errors import InfeasibleError, InputError
from matrad_invrob.monitor import stage
from matrad_invrob.program.model import Envelope
from matrad_invrob.program.substitution import Substitution

_MOST_ROUNDS = 30
_ROUGH, _FINE = 0.004, 0.001  # of a loss: how exactly the rounds, and the last one, are solved
_WORTH_A_ROUND, _WORTH_OF_COST = 0.001, 0.04  # of a loss; and as a share of what a round leaves
_FIRST_CHOICE = 3  # rounds that keep the fluence plan's voxels, which the rough shapes would spoil
_GROWTH = 3.0  # a segment's weight may grow so much in a round, which keeps the proof tight
_MORE_TIME = 1.5  # times the sweep's total weight, where no plan was found within that
_TRIES = (1.0, 1.1), (0.15, 1.5)  # on a machine: the tidiness, and that factor
_PILED = 1.001  # room above the least weights, without which the program has no interior
_INSIDE = 1 - 1e-7  # of a limit on weights, which the solver may miss by rounding


class Apertures(Protocol):
    """Segments whose fluence is linear in their weights a, and in each leaf's 0 <= e <= a."""

    @property
    def weight(self) -> Vector:
        """That of each segment."""

    @property
    def owners(self) -> Indices:
        """For each e, its segment. The variables are the weights, and then these."""

    @property
    def point(self) -> Vector:
        """The values of the variables."""

    @property
    def matrix(self) -> Sparse:
        """Beamlets x variables."""

    def at(self, point: Vector) -> Self:
        """The segments for other values of the variables."""

    def moved(self, slopes: Vector) -> Self:
        """With each leaf at an end of its bixel in the next one, if that promises a gain."""

    def without_slits(self) -> Self:
        """As they go into the last round."""

    def segments(self, mu_per_weight: float) -> Segments:
        """The leaf tips."""


class ApertureSearch(ABC):
    """At most ``count`` segments of at least ``least`` weight each, and ``total`` in all."""

    shapes: Apertures
    total: float

    def __init__(
        self, rounds: Rounds[Apertures], count: int, least: float, total: float | None
    ) -> None:
        self.rounds, self.count, self.least, self._asked = rounds, count, least, total
        if not rounds.w.any():
            raise InputError("the plan has no fluence, so there is nothing to deliver.")

    @abstractmethod
    def _starts(self) -> Iterator[None]:
        """Set the shapes and the total for each try, of which the later ones ask less."""

    def _begin(self, first: Apertures, total: float) -> None:
        count, weight = len(first.weight), first.weight
        self.total = self._asked or max(total, _PILED**10 * count * self.least)
        spare = np.maximum(weight - self.least, 0.0)
        spare *= min(1.0, (self.total - count * self.least) / (spare.sum() or 1.0))
        change = (self.least + spare) / np.maximum(weight, 1e-300)
        self.shapes = first.at(
            np.r_[self.least + spare, first.point[count:] * change[first.owners]]
        )

    def run(self) -> None:
        """Search, and leave the best plan in ``rounds``."""
        rounds = self.rounds
        for _ in self._starts():
            self._descend()
            if rounds.holds_at(rounds.wanted):
                break
        while rounds.retreat():
            self._descend()
        assert rounds.best is not None
        self.shapes = rounds.best.form.without_slits()
        self.total = max(self.total, self.shapes.weight.sum())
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


class IdealSearch(ApertureSearch):
    """For leaves with no limits, which start from a sweep of the fluence."""

    def _starts(self) -> Iterator[None]:
        bixels, w = Bixels(self.rounds.problem.case.beams), self.rounds.w
        first = swept(bixels, w, self.count)
        time = first.weight.sum()
        # More than that would each be too heavy, and could only add dose.
        if (most := max(time / (self.least or 1e-300), len(set(first.beam)))) < self.count:
            first = swept(bixels, w, int(most))
        self._begin(first, max(time, 2 * len(first.weight) * self.least))
        yield
        if not self._asked:
            self.total *= _MORE_TIME
            yield


class MachineSearch(ApertureSearch):
    """For a machine's leaves, which start from tidy segments that mimic the dose."""

    def __init__(
        self,
        rounds: Rounds[Apertures],
        count: int,
        least: float,
        total: float | None,
        limits: SegmentLimits,
    ) -> None:
        super().__init__(rounds, count, least, total)
        self._collimator = Collimator(rounds.problem.case.beams, limits)

    def _starts(self) -> Iterator[None]:
        mimic = Mimic(self.rounds.problem, self.rounds.w, self._collimator)
        for tidiness, more in _TRIES:
            first = mimic.settings(self.count, self.least, tidiness)
            if not len(first.weight):
                raise InfeasibleError(
                    "no segment with the machine's least gap and area was found within the bixels "
                    "of dij. The fields are too small for it, or for the width of its leaves."
                )
            self._begin(Boxed.round(first), more * first.weight.sum())
            yield
