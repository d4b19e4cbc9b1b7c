"""What is asked of a solve, what it gives, and what may end it early."""

import math
from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, SolverError
from matrad_invrob.program.proofs.cuts import Cut
from matrad_invrob.program.proofs.minorants import Multipliers

_ROUGH_SIGN = 1e5  # times the tolerance: enough for the search for the largest level to aim by
SIGN_SHARE = 0.3  # of a loosening: how exactly it is needed where mainly its sign counts


class OutOfTimeError(Exception):
    """The deadline passed in the middle of a solve."""


class EnoughError(Exception):
    """No point is needed any more: ``cut`` proves the lower bound that was enough."""

    def __init__(self, cut: Cut) -> None:
        super().__init__()
        self.cut = cut


STOPS = KeyboardInterrupt, OutOfTimeError, SolverError  # what may end a solve early


def cause_of(stop: BaseException) -> tuple[str, str]:
    """One of those as ``stopped_by`` names it, and as a sentence."""
    if isinstance(stop, SolverError):
        return "solver", f"Stopped early: {stop}"
    if isinstance(stop, OutOfTimeError):
        return "time limit", "The time limit was reached."
    return "interrupt", "Interrupted."


def check_time_limit(seconds: float | None) -> None:
    """Refuse one that leaves no time."""
    if seconds is not None and not seconds > 0:
        raise InputError(f"the time limit must be above 0 seconds, got {seconds}.")


def left_by(stop: BaseException) -> tuple[Vector | None, float]:
    """The best valid point of the solve that was stopped, if any, and the bound that it proved."""
    return getattr(stop, "left", (None, -math.inf))


@dataclass(frozen=True)
class Accuracy:
    """How near the weighted sum must be proved to be: ``absolute + relative @ abs(values)``."""

    absolute: float
    relative: Vector | float = 0.0
    hint_will_do: bool = False  # end as soon as a hint is proved to be that good
    enough: float = math.inf  # a lower bound with which the solve may end, and give no point
    last_resort: float = 10  # times it: a proof that is taken if no back end finds a better one

    def at(self, values: Vector) -> float:
        """The accuracy for a point with these objective values."""
        return self.absolute + float(np.sum(self.relative * np.abs(values)))


@dataclass(frozen=True)
class SignAccuracy(Accuracy):
    """For a loosening. One that is within the tolerance needs no fine proof that it is least."""

    def at(self, values: Vector) -> float:
        return super().at(values) + (
            _ROUGH_SIGN * self.absolute if values[0] <= 2 * self.absolute else 0
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """A point that holds on every row, and the cut that proves how good it is."""

    x: Vector
    values: Vector
    cut: Cut
    multipliers: list[Multipliers]
