"""Making a plan deliverable: which search fits its modality, and what to say of the result."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.delivery.apertures import ApertureSearch
from matrad_invrob.delivery.leaves import Shapes
from matrad_invrob.delivery.rounds import Rounds
from matrad_invrob.delivery.segments import Segments, fluence
from matrad_invrob.delivery.spots import Spots, search_spots
from matrad_invrob.errors import InfeasibleError, InputError, warn
from matrad_invrob.planning.statuses import goal_statuses
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.sequential import Found
from matrad_invrob.solvers.working_set.solver import cause_of

MIN_SEGMENT_WEIGHT = 0.02  # about 2 MU, below which a linac's output is not steady
MU_PER_WEIGHT = 100.0  # in matRad's generic machine, a weight of 1 gives about 1 Gy at 5 cm
_MOST_SEGMENTS = 1000

Delivery: TypeAlias = tuple[Vector, float, Segments | Spots]  # the weights, their r, and their form


def deliver(
    rounds: Rounds[Any],
    segments: int | None,
    min_weight: float | None,
    min_segment_weight: float | None,
    max_total_weight: float | None,
    mu_per_weight: float | None,
) -> Delivery:
    """See ``Plan.deliver``."""
    case = rounds.problem.case
    modalities = {beam.modality.lower() for beam in case.beams} or {case.modality.lower()}
    for_leaves = segments, min_segment_weight, max_total_weight, mu_per_weight
    wants_leaves = any(option is not None for option in for_leaves)
    if "brachy" in modalities or len(modalities) > 1:
        raise InputError(
            f"the plan is of {' and '.join(sorted(modalities))}. Only photons alone, or "
            "particles alone, can be made deliverable."
        )
    if modalities == {"photons"} or (modalities == {"unknown"} and wants_leaves):
        if min_weight is not None:
            raise InputError(
                "a least spot weight is for particles, and the plan is of photons. Give the number "
                "of segments, and their least weight as min_segment_weight (--min-segment-weight)."
            )
        return _with_leaves(rounds, *for_leaves)
    if wants_leaves:
        raise InputError(
            f"segments are for photons, and the plan is of {case.modality}. Give the least weight "
            "of a spot instead, as min_weight (--min-weight)."
        )
    return _with_spots(rounds, min_weight)


def _amount(value: object, default: float, what: str, may_be_zero: bool = False) -> float:
    if value is None:
        return default
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf and (value or may_be_zero)):
        least = "0 or more" if may_be_zero else "above 0"
        raise InputError(f"{what} must be a finite number, {least}, got {value}.")
    return float(value)


def _with_leaves(
    rounds: Rounds[Shapes],
    count: int | None,
    least: float | None,
    total: float | None,
    mu: float | None,
) -> Delivery:
    case = rounds.problem.case
    if not case.beams:
        raise InputError(f"leaves need the beams' geometry, but {case.why_no_beams}.")
    if not isinstance(count, Integral) or count is True or not 1 <= count <= _MOST_SEGMENTS:
        raise InputError(
            f"a photon plan needs the number of segments (--segments), a whole number from 1 to "
            f"{_MOST_SEGMENTS}; got {count}."
        )
    least = _amount(least, MIN_SEGMENT_WEIGHT, "the least weight of a segment", may_be_zero=True)
    mu = _amount(mu, MU_PER_WEIGHT, "the monitor units of a weight of 1")
    total = _amount(total, 0.0, "the limit on the total weight")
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
    best = _best(rounds, helps, ApertureSearch(rounds, count, least, total or None).run)
    segments = best.form.merged().segments(mu)
    return fluence(segments, case.beams), best.level or 0.0, segments


def _with_spots(rounds: Rounds[None], weight: float | None) -> Delivery:
    case = rounds.problem.case
    least = case.least_spot_weight
    if weight is not None:
        least = np.full(len(rounds.w), _amount(weight, 0.0, "the least weight of a spot", True))
    if least is None:
        raise InputError(
            "dij.minMU gives no least weight for a spot. Give it as min_weight (--min-weight), in "
            "the units of w."
        )
    if np.all(least > rounds.problem.largest_weights):
        raise InputError("the least weight of a spot lies above the largest that is allowed.")
    if not case.beams:
        warn(f"The energy layers cannot be counted, since {case.why_no_beams}.")
    helps = ["a lower least weight", "spots that lie further apart"]
    best = _best(rounds, helps, lambda: search_spots(rounds, least))
    return best.x, best.level or 0.0, Spots.of(best.x, case.beams, least)


def _best(rounds: Rounds[Any], helps: list[str], search: Callable[[], None]) -> Found[Any]:
    """Run a search, and say what it fell short of."""
    best, wanted = rounds.run(search), rounds.wanted
    assert best is not None
    if rounds.stop:
        warn(f"{cause_of(rounds.stop)[1]} This plan is valid, but a better one may exist.")
    if best.level != wanted:
        statuses = goal_statuses(
            rounds.problem, Products(best.x), 0.0 if best.level is None else wanted
        )
        misses = [
            f"{s.label} by {-s.margin:.2g} Gy"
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
