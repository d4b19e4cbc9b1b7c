"""The search for spot weights that are 0 or at least a minimum: the clearest are settled first."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Mask, Vector
from matrad_invrob.delivery.rounds import Rounds, slopes
from matrad_invrob.monitor import stage
from matrad_invrob.patient.beams import Beam

# Spots that lie nearer than this share of the minimum to 0, or to it, are settled in each round.
_CLEAR = (0.1, 0.25, 0.4, 0.5)
_ROUGH, _FINE = 0.002, 0.0005  # of a loss: how exactly the rounds, and the last of them, are solved
_TRIES = 4  # at the level that is wanted
_REOPENED = 0.25  # of the spots that press on their bound, for another try


class Spots(NamedTuple):
    """What is left of a particle plan. The layers are None without ``stf``."""

    used: int
    planned: int
    layers_used: int | None
    layers_planned: int | None
    least_weight: Vector  # of each spot, unless it is 0

    @classmethod
    def of(cls, w: Vector, beams: Sequence[Beam], least_weight: Vector) -> "Spots":
        """The counts of a plan."""

        def layers(is_used: Mask) -> int | None:
            each = (b.energy[is_used[b.columns]] for b in beams if b.energy is not None)
            return sum(len(np.unique(energies)) for energies in each) if beams else None

        return cls(int(np.sum(w > 0)), len(w), layers(w > 0), layers(w >= 0), least_weight)


def search_spots(rounds: Rounds[None], least: Vector) -> None:
    """Search, and leave the best plan in ``rounds``."""
    w, size = rounds.w, len(rounds.w)
    on: Mask = least <= 0
    off: Mask = np.zeros(size, bool)
    for attempt in itertools.count():
        for step, clear in enumerate(_CLEAR, 1):
            is_last = clear == _CLEAR[-1]
            program, weights, accuracy = rounds.task(_FINE if is_last else _ROUGH)
            on = on | (~off & (w > (1 - clear) * least)) | (program.lower > 0)
            on &= program.upper >= least
            off = ~on & (off | (w <= clear * least) | (program.upper < least))
            lower = np.where(on, np.maximum(least, program.lower), 0.0)
            program = replace(program, lower=lower, upper=np.where(off, 0.0, program.upper))
            hints = [(np.clip(w, program.lower, program.upper), rounds.level)]
            with stage(f"settling the spots, round {attempt * len(_CLEAR) + step}"):
                solution = rounds.solver.solve(program, weights, rounds.level, accuracy, hints)
            assert solution is not None  # it has no constraints
            w, multipliers = solution.x, solution.multipliers
            rounds.insist(solution.values[0])
            if np.all((w == 0) | (w >= least)):
                rounds.judge(None, w)
                break
        if rounds.holds_at(rounds.wanted) or (attempt + 1 >= _TRIES and not rounds.retreat()):
            return
        rounds.approximate_again()
        slope = slopes(multipliers, rounds.level, size) * least
        pressure = np.where(off, -slope, slope)
        pressing = pressure[pressure > 0]
        if len(pressing):
            settled = pressure < np.quantile(pressing, 1 - _REOPENED)
            on, off = on & settled, off & settled
            w = np.where(settled, w, least / 2)
