"""The sets of errors that a plan is evaluated under."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.matrad.session.patient import Displacement
from matrad_invrob.matrad.session.setup import numbers
from matrad_invrob.protocol.model import Uncertainty

SAMPLES = 60  # the fewest of which all must pass for an interval that begins at about 95 %
_MOST_SAMPLES = 10_000  # days of dose calculation
_DIRECTIONS = {
    "axes": np.kron(np.eye(3), [[1.0], [-1.0]]),
    "diagonals": np.array(list(itertools.product((1, -1), repeat=3))) / np.sqrt(3),
}
_KINDS = ("planned", *_DIRECTIONS, "random")


@dataclass(frozen=True)
class Error:
    """One scenario. ``level`` is how much of the protocol's dose error and deltas it holds."""

    moved: Displacement = field(default_factory=Displacement)
    level: float = 0.0

    def scaled(self, scale: float) -> "Error":
        """This error at another size. A CT phase has no size."""
        shift, percent, mm, phase = astuple(self.moved)
        moved = Displacement(tuple(scale * s + 0.0 for s in shift), scale * percent, scale * mm)
        return Error(replace(moved, phase=phase), scale * self.level)

    def name(self, uncertainty: Uncertainty) -> str:
        """Such as "shift 3, 0, 0 mm, range -3.5 %"."""
        shift, percent, mm, phase = astuple(self.moved)
        parts = [f"CT phase {phase + 1}"] if phase else []
        if any(shift):
            parts.append(f"shift {', '.join(f'{s + 0.0:.3g}' for s in shift)} mm")
        if depth := [f"{size:+.3g} {unit}" for size, unit in [(percent, "%"), (mm, "mm")] if size]:
            parts.append(f"range {' '.join(depth)}")
        if share := self.level * _largest_share(uncertainty):
            parts.append(f"dose off by {100 * share:.3g} %")
        return ", ".join(parts) or "no error"


@dataclass(frozen=True)
class ErrorSet:
    """Errors at their full size, without the nominal scenario."""

    errors: tuple[Error, ...]
    description: str
    is_sample: bool = False
    is_planned_for: bool = False  # a plan's r is a share of these


def kinds_of(text: str) -> tuple[str, ...]:
    """The names in "planned", "random", or one or both of "axes,diagonals"."""
    words = str(text).casefold().replace(",", " ").replace("+", " ").split() or [""]
    for word in words:
        if word not in _KINDS:
            raise InputError(f'no set of errors "{word}". {suggestion(word, _KINDS)}')
    kinds = tuple(kind for kind in _KINDS if kind in words)
    if len(kinds) > 1 and not set(kinds) <= set(_DIRECTIONS):
        raise InputError('of the sets of errors, only "axes" and "diagonals" go together.')
    return kinds


def sizes_of(shift_mm: ArrayLike, range_percent: float, range_mm: float) -> Vector:
    """x, y and z in mm, and the range error in per cent and in mm."""
    return np.r_[
        np.resize(numbers("the shift", shift_mm, sizes=[1, 3], least=0), 3),
        numbers("the range error", range_percent, sizes=[1], least=0),
        numbers("the range error", range_mm, sizes=[1], least=0),
    ]


def along(kinds: Iterable[str], sizes: Vector) -> ErrorSet:
    """Each shift along the axes or diagonals, with the range error to either side."""
    kinds = list(kinds)
    shifts = sizes[:3] * np.concatenate([_DIRECTIONS[kind] for kind in kinds])
    if sizes[:3].any():
        shifts = shifts[shifts.any(axis=1)]
    rows = [np.r_[shift, sign * sizes[3:]] for shift in shifts for sign in (1, -1)]
    shift, depth = _in_words(sizes)
    parts = [f"shifts of {shift} along the {' and '.join(kinds)}"] * bool(shift)
    parts += [f"a range error of {depth} to either side"] * bool(depth)
    return ErrorSet(_distinct(map(_error, rows)), ", with ".join(parts))


def sample(deviations: Vector, count: int, seed: int) -> ErrorSet:
    """Independent normal errors. A larger sample of the same seed begins with the smaller one."""
    if not isinstance(count, int | np.integer) or not 1 <= count <= _MOST_SAMPLES:
        raise InputError(f"the samples must number from 1 to {_MOST_SAMPLES:,}, got {count}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number of 0 or more, got {seed}.")
    rows = deviations * np.random.default_rng(seed).standard_normal((count, 5))
    sizes = zip(_in_words(deviations), ("setup", "range"), strict=True)
    words = " and ".join(f"{size} in {kind}" for size, kind in sizes if size)
    description = f"random errors (seed {seed}) with standard deviations of {words}"
    return ErrorSet(tuple(map(_error, rows)), description, is_sample=True)


def planned(uncertainty: Uncertainty, model: Callable[[], Matrix], is_sample: bool) -> ErrorSet:
    """The protocol's shifts, or else the scenarios in ``model()``, which is matRad's table."""
    share = _largest_share(uncertainty)
    if shifts := uncertainty._model.shift_sizes(dict(uncertainty)):
        found = along(["axes"], np.r_[shifts, 0, 0])
        found = replace(found, description=f"the planned {found.description}", is_planned_for=True)
    elif errors := _distinct(map(_listed, model())):
        is_own = uncertainty._model.reads_scenarios or not (share or uncertainty._model.keys)
        found = ErrorSet(errors, "the scenarios of pln.multScen", is_sample, is_own)
    elif share:
        return ErrorSet((Error(level=1.0),), "the planned dose error", is_planned_for=True)
    else:
        raise InputError(
            "there are no planned errors to recompute: the protocol has no shift_mm, and "
            'pln.multScen has only the nominal scenario. Ask for the errors "axes", "diagonals" '
            'or "random", with their sizes.'
        )
    return replace(
        found,
        errors=tuple(replace(error, level=1.0) for error in found.errors),
        description=found.description + ", with the planned dose error" * bool(share),
    )


def _listed(row: Vector) -> Error:
    """From a row of scenForProb, which in older files has no CT phase."""
    if len(row) not in (5, 6) or not np.isfinite(row).all():
        raise InputError("pln.multScen.scenForProb is no table of scenarios. Make the model anew.")
    *shift, mm, share = row[-5:]
    phase = max(int(row[0]) - 1, 0) if len(row) == 6 else 0
    return Error(replace(_error(np.r_[shift, 100 * share, mm]).moved, phase=phase))


def _error(row: Vector) -> Error:
    *shift, percent, mm = (row + 0.0).tolist()
    return Error(Displacement(tuple(shift), percent, mm))


def _distinct(errors: Iterable[Error]) -> tuple[Error, ...]:
    return tuple(error for error in dict.fromkeys(errors) if error != Error())


def _in_words(sizes: Vector) -> tuple[str, str]:
    along_axes = sizes[:1] if np.ptp(sizes[:3]) == 0 else sizes[:3]
    shift = f"{', '.join(f'{size:.3g}' for size in along_axes)} mm" * bool(along_axes.any())
    depth = zip(sizes[3:], ("%", "mm"), strict=True)
    return shift, " + ".join(f"{size:.3g} {unit}" for size, unit in depth if size)


def _largest_share(uncertainty: Uncertainty) -> float:
    return max([uncertainty.relative, *uncertainty.relative_by_structure.values()])
