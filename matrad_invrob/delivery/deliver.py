"""Making a plan deliverable: which search fits its modality, and what to say of the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.delivery.apertures import Apertures, IdealSearch, MachineSearch
from matrad_invrob.delivery.machine import Machine, SegmentLimits, SpotLimits
from matrad_invrob.delivery.rounds import Rounds
from matrad_invrob.delivery.segments import Figures, Segments, fluence
from matrad_invrob.delivery.spots import Spots, search_spots, spot_calibration
from matrad_invrob.errors import InfeasibleError, InputError, warn
from matrad_invrob.planning.statuses import goal_statuses
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.sequential import Found
from matrad_invrob.solvers.working_set.results import cause_of

MIN_SEGMENT_WEIGHT = 0.02  # about 2 MU, below which a linac's output is not steady
MU_PER_WEIGHT = 100.0  # in matRad's generic machine, a weight of 1 gives about 1 Gy at 5 cm
_MOST_SEGMENTS = 1000
_TOO_HEAVY = 1000  # times the largest weight of a plan: no least weight that was meant
_SLIVER_MM, _SLIVER_CM2, _MANY_OPENINGS = 5.0, 2.0, 4.0  # beyond what vendors' plans have


class Delivery(NamedTuple):
    """The weights, their r, their form, and the machine whose limits they keep."""

    w: Vector
    level: float
    form: Segments | Spots
    machine: Machine | None


@dataclass(frozen=True)
class Request:
    """The arguments of ``Plan.deliver``, not yet checked."""

    segments: int | None
    min_weight: float | None
    min_segment_weight: float | None
    max_total_weight: float | None
    mu_per_weight: float | None
    machine: Machine | None


def deliver(rounds: Rounds[Any], asked: Request) -> Delivery:
    """See ``Plan.deliver``."""
    case, machine = rounds.problem.case, asked.machine or Machine()
    modalities = {beam.modality.lower() for beam in case.beams} or {case.modality.lower()}
    for_leaves = asked.segments, asked.min_segment_weight, asked.max_total_weight
    wants_leaves = any(option is not None for option in (*for_leaves, asked.mu_per_weight))
    if "brachy" in modalities or len(modalities) > 1:
        raise InputError(
            f"the plan is of {' and '.join(sorted(modalities))}. Only photons alone, or "
            "particles alone, can be made deliverable."
        )
    is_photons = modalities == {"photons"} or (modalities == {"unknown"} and wants_leaves)
    tables = machine.spots != SpotLimits(), machine.segments != SegmentLimits()
    if any(tables) and not tables[is_photons]:
        has, lacks = ("[spots]", "[segments]")[:: 1 if is_photons else -1]
        raise InputError(
            f'the machine "{machine.name}" has {has} and no {lacks}, but the plan is of '
            f"{case.modality}. Give a machine for those."
        )
    if is_photons:
        if asked.min_weight is not None:
            raise InputError(
                "a least spot weight is for particles, and the plan is of photons. Give the number "
                "of segments, and their least weight as min_segment_weight (--min-segment-weight)."
            )
        return _with_leaves(rounds, asked)
    if wants_leaves:
        raise InputError(
            f"segments are for photons, and the plan is of {case.modality}. Give the least weight "
            "of a spot instead, as min_weight (--min-weight), or a machine."
        )
    return _with_spots(rounds, asked.min_weight, asked.machine)


def _amount(value: object, default: float, what: str, may_be_zero: bool = False) -> float:
    if value is None:
        return default
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf and (value or may_be_zero)):
        least = "0 or more" if may_be_zero else "above 0"
        raise InputError(f"{what} must be a finite number, {least}, got {value}.")
    return float(value)


def _with_leaves(rounds: Rounds[Apertures], asked: Request) -> Delivery:
    case, count, machine = rounds.problem.case, asked.segments, asked.machine
    if not case.beams:
        raise InputError(f"leaves need the beams' geometry, but {case.why_no_beams}.")
    if not isinstance(count, Integral) or count is True or not 1 <= count <= _MOST_SEGMENTS:
        raise InputError(
            f"a photon plan needs the number of segments (--segments), a whole number from 1 to "
            f"{_MOST_SEGMENTS}{'' if count is None else f'; got {count}'}."
        )
    calibration = machine and machine.mu_per_weight
    mu = _amount(
        asked.mu_per_weight, calibration or MU_PER_WEIGHT, "the monitor units of a weight of 1"
    )
    if machine and asked.mu_per_weight is not None:
        if calibration not in (None, mu):
            raise InputError(
                f"the machine's calibration is {calibration:g} MU for a weight of 1, and not "
                f"{mu:g}. Leave out mu_per_weight (--mu-per-weight), or change the machine."
            )
        machine = machine.model_copy(update={"mu_per_weight": mu})
    stated = machine.segments.min_mu if machine else None
    usual = MIN_SEGMENT_WEIGHT if stated is None else stated / mu
    least = _amount(asked.min_segment_weight, usual, "the least weight of a segment", True)
    least = max(least, (stated or 0.0) / mu)
    if least > _TOO_HEAVY * rounds.w.max() > 0:
        raise InputError(
            f"a segment's least weight of {least:g} is far above the largest weight of the plan, "
            f"{rounds.w.max():.3g}. Give a lower one, or check the calibration."
        )
    total = _amount(asked.max_total_weight, 0.0, "the limit on the total weight")
    if total and total <= count * least:
        raise InputError(
            f"{count} segments of at least {least:g} leave nothing of a total weight of {total:g}. "
            "Ask for fewer or lighter segments, or allow more."
        )
    if case.min_weight is not None:
        raise InputError(
            "dij.minMU holds every bixel open (pln.propOpt.boundMU), which leaves cannot."
        )
    helps = ["more segments", *["a higher total weight"] * bool(total)]
    helps += ["a lower least weight"] * (least > MIN_SEGMENT_WEIGHT)
    limits = rounds, int(count), least, total or None
    search = MachineSearch(*limits, machine.segments) if machine else IdealSearch(*limits)
    best = _best(rounds, helps, search.run)
    segments = best.form.segments(mu)
    if machine is None:
        _note_slivers(segments, Figures.of(segments, case.beams))
    return Delivery(fluence(segments, case.beams), best.level or 0.0, segments, machine)


def _note_slivers(segments: Segments, figures: Figures) -> None:
    count = np.sum((figures.gap_mm < _SLIVER_MM) | (figures.area_cm2 < _SLIVER_CM2))
    if count or np.average(figures.openings, weights=segments.weight) > _MANY_OPENINGS:
        warn(
            f"{count} of the {len(segments)} segments have slivers: a gap under {_SLIVER_MM:g} mm, "
            f"or an area under {_SLIVER_CM2:g} cm2. The dose of narrow and scattered openings is "
            "not to be trusted. For segments that a linac delivers, give a machine "
            "(--machine generic)."
        )


def _with_spots(rounds: Rounds[None], weight: float | None, machine: Machine | None) -> Delivery:
    case, most = rounds.problem.case, rounds.problem.largest_weights
    least = case.least_spot_weight
    if weight is not None:
        least = np.full(len(rounds.w), _amount(weight, 0.0, "the least weight of a spot", True))
    if machine:
        units, limits = spot_calibration(case, machine), machine.spots
        least = np.maximum(0.0 if least is None else least, (limits.min_mu or 0.0) / units)
        most = np.minimum(most, (limits.max_mu or np.inf) / units)
    if least is None:
        raise InputError(
            "dij.minMU gives no least weight for a spot. Give it as min_weight (--min-weight), in "
            "the units of w, or give a machine."
        )
    if np.all(least > most):
        raise InputError("the least weight of a spot lies above the largest that is allowed.")
    if least.min() > _TOO_HEAVY * rounds.w.max() > 0:
        raise InputError(
            f"a spot's least weight of {least.min():g} is far above the plan's largest, "
            f"{rounds.w.max():.3g}. Give a lower one, or check the calibration."
        )
    if not case.beams:
        warn(f"The energy layers cannot be counted, since {case.why_no_beams}.")
    helps = ["a lower least weight", "spots that lie further apart"]
    helps += ["a higher max_mu"] * bool(machine and machine.spots.max_mu)
    best = _best(rounds, helps, lambda: search_spots(rounds, least, most))
    return Delivery(best.x, best.level or 0.0, Spots.of(best.x, case.beams, least), machine)


def _best(rounds: Rounds[Any], helps: list[str], search: Callable[[], None]) -> Found[Any]:
    """Run a search, and say what it fell short of."""
    best, wanted = rounds.run(search), rounds.wanted
    assert best is not None
    if isinstance(rounds.stop, KeyboardInterrupt) and best.level is None:
        raise rounds.stop
    if rounds.stop:
        warn(f"{cause_of(rounds.stop)[1]} This plan is valid, but a better one may exist.")
    if best.level != wanted:
        statuses = goal_statuses(
            rounds.problem, Products(best.x), 0.0 if best.level is None else wanted
        )
        misses = [
            f"{s.label} by {-s.margin:.2g} {s.dose_unit}".rstrip()
            for s in statuses
            if s.holds_up_to is None or s.holds_up_to < wanted * (best.level is not None)
        ]
        if (over := np.max(best.x - rounds.problem.largest_weights)) > 0:
            misses.append(f"max_weight by {over:.2g}, where segments overlap")
        missed = "; ".join(misses)
        advice = f"It would help to have {', or '.join([*helps, 'looser bounds'])}."
        if best.level is None:
            raise InfeasibleError(
                f"a deliverable plan that keeps the bounds was not found, even at r = 0. The "
                f"nearest misses {missed}. {advice}"
            )
        warn(
            f"The plan's r = {wanted:.3f} could not be kept: there the deliverable plan misses "
            f"{missed}. It holds up to r = {best.level:.3f}. {advice}"
        )
    return best
