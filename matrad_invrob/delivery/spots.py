"""The search for spot weights that are 0 or at least a minimum: the clearest are settled first."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Mask, Vector
from matrad_invrob.delivery.machine import Machine, SegmentLimits
from matrad_invrob.delivery.rounds import Rounds, slopes
from matrad_invrob.errors import InputError
from matrad_invrob.monitor import stage
from matrad_invrob.patient.beams import Beam
from matrad_invrob.patient.case import Case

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


def stated_calibration(machine: Machine | None) -> tuple[float, ...]:
    """A machine's for spots. One at the top of a file with [segments] is that of its photons."""
    if machine is None or machine.spots.mu_per_weight:
        return machine.spots.mu_per_weight if machine else ()
    is_own = machine.mu_per_weight and machine.segments == SegmentLimits()
    return (machine.mu_per_weight or 0.0,) if is_own else ()


def spot_calibration(case: Case, machine: Machine | None) -> Vector:
    """The monitor units of a weight of 1 in each spot: the machine's, or else those of dij."""
    units, stated = np.ones(case.dose.shape[1]), stated_calibration(machine)
    if machine is None or not stated:
        return units if case.mu_per_weight is None else units * case.mu_per_weight
    if not (energies := machine.spots.energy_mev):
        return units * stated[0]
    if not case.beams:
        raise InputError(f"a calibration by energy needs the beams, but {case.why_no_beams}.")
    for beam in case.beams:
        assert beam.energy is not None
        if len(outside := beam.energy[(beam.energy < energies[0]) | (beam.energy > energies[-1])]):
            raise InputError(
                f"the plan has a spot of {outside[0]:.1f} MeV, and the machine is calibrated from "
                f"{energies[0]:g} to {energies[-1]:g} MeV."
            )
        units[beam.columns] = np.interp(beam.energy, energies, stated)
    return units


def search_spots(rounds: Rounds[None], least: Vector, most: Vector) -> None:
    """Search, and leave the best plan in ``rounds``."""
    w, size = rounds.w, len(rounds.w)
    on: Mask = least <= 0
    off: Mask = np.zeros(size, bool)
    for attempt in itertools.count():
        for step, clear in enumerate(_CLEAR, 1):
            is_last = clear == _CLEAR[-1]
            program, weights, accuracy = rounds.task(_FINE if is_last else _ROUGH)
            program = replace(program, upper=np.minimum(program.upper, most))
            on = on | (~off & (w > (1 - clear) * least)) | (program.lower > 0)
            on &= program.upper >= least
            off = ~on & (off | (w <= clear * least) | (program.upper < least))
            lower = np.where(on, np.maximum(least, program.lower), 0.0)
            program = replace(program, lower=lower, upper=np.where(off, 0.0, program.upper))
            hints = [(np.clip(w, program.lower, program.upper), rounds.level)]
            with stage(f"settling the spots, round {attempt * len(_CLEAR) + step}"):
                solution = rounds.solver.solve(program, weights, rounds.level, accuracy, hints)
            assert solution is not None  # it has no constraints
            w, multipliers = np.minimum(solution.x, most), solution.multipliers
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
