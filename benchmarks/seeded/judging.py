"""What the independent model finds wrong with an answer. Each function yields the faults."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from matrad_invrob import GoalStatus, Optimum
from seeded.convex import STRICT, best_plan, most_room
from seeded.goals import SQUARED
from seeded.model import TOLERANCE, Task
from seeded.phantom import PRESCRIPTION

OPTIMUM_TOLERANCE = 1e-3
_FLOOR = 1e-7  # of the sum if each goal were missed by the prescription: an optimum may be 0
_ROUNDING = 1e-6  # of a sum

# An InfeasibleError with none of these words says that no plan exists.
_LEAVES_OPEN = re.compile(r"not found|no plan was found|may exist|for the voxels chosen", re.I)


def broken_bounds(task: Task, w: np.ndarray, r: float) -> Iterator[str]:
    """The bounds, as they are written, that weights miss at their stated level."""
    if not (np.isfinite(w).all() and 0 <= r <= 1):
        yield f"bad plan: its weights are not finite, or r = {r} is no level"
        return
    if w.min() < 0 or w.max() > task.max_weight * (1 + _ROUNDING):
        yield f"bad plan: its weights go from {w.min():.6g} to {w.max():.6g}"
    for bound in task.bounds:
        if (miss := task.miss(bound, w, r)) > TOLERANCE:
            yield f"broken bound: {bound} by {miss:.3g} Gy at r = {r:.4g}"


def false_figures(
    task: Task, w: np.ndarray, r: float, statuses: Sequence[GoalStatus]
) -> Iterator[str]:
    """The figures of ``Plan.goals`` that are not those of the bounds as they are written."""
    if len(statuses) != len(task.bounds):
        yield f"false figure: {len(statuses)} bounds are listed, of {len(task.bounds)}"
        return
    for bound, status in zip(task.bounds, statuses, strict=True):
        for level, shown in dict(zip((0.0, r), status.figures, strict=True)).items():
            least, most = task.shown(bound, w, level)
            if not least <= shown <= most:
                true = (least + most) / 2
                yield f"false figure: {bound} shows {shown:.7g} for {true:.7g} at r = {level:.4g}"
                break


def false_optimum(
    task: Task, optimum: Optimum, reference: np.ndarray, counts: Counter[str]
) -> Iterator[str]:
    """A value that is not the plan's or not the least, and a lower bound that a plan beats."""
    r, dose = optimum.r, PRESCRIPTION / task.model.case.fractions
    floor = _FLOOR * sum(g.penalty * dose ** (1 + (g.measure in SQUARED)) for g in task.objectives)
    own = task.value(optimum.w, r)
    if abs(optimum.value - own) > floor + _ROUNDING * abs(own):
        yield f"false value: {optimum.value:.7g} for {own:.7g}"
    rival = reference if task.room(reference, r) >= 0 else None
    if is_convex := task.are_convex((*task.bounds, *task.objectives), r):
        if optimum.lower_bound is None:
            yield "no proof: a convex case has no lower bound"
        best = best_plan(task, r)
        counts["optima that Clarabel left open" if best is None else "optima compared"] += 1
        rival = rival if best is None else best
    if rival is None:
        return
    value = task.value(rival, r)
    if is_convex and own - value > floor + OPTIMUM_TOLERANCE * max(abs(own), abs(value)):
        yield f"not optimal: {own:.7g}, where a valid plan has {value:.7g}"
    is_claimed = optimum.lower_bound is not None and not optimum.gap_scope
    if is_claimed and optimum.lower_bound > value + floor + _ROUNDING * abs(value):
        yield f"false lower bound: {optimum.lower_bound:.7g}, where a valid plan has {value:.7g}"


def denies(message: str) -> bool:
    """Whether the message of an InfeasibleError says that no plan exists."""
    return not _LEAVES_OPEN.search(message)


def false_refusal(
    task: Task, r: float, message: str, reference: np.ndarray, counts: Counter[str]
) -> Iterator[str]:
    """Convex bounds must get a plan if there is one. Others may fail, but not deny a valid plan."""
    room, is_convex = task.room(reference, r), task.are_convex(task.bounds, r)
    if is_convex and room < STRICT:
        found = most_room(task, r)
        counts["refusals that Clarabel left open" if found is None else "refusals compared"] += 1
        room = room if found is None else found
    if room >= STRICT and (is_convex or denies(message)):
        yield f"false refusal: a plan has {room:.3g} Gy of room at r = {r:.4g}, but: {message}"
