"""The sets of errors that a plan is evaluated under."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.matrad.session.patient import Displacement
from matrad_invrob.matrad.session.setup import numbers
from matrad_invrob.protocol.model import Uncertainty
from matrad_invrob.study.evaluation.kinds import Listed, Sizes

SAMPLES = 60  # the fewest of which all must pass for an interval that begins at about 95 %
_MOST_SAMPLES = 10_000  # days of dose calculation
_DIRECTIONS = {
    "axes": np.kron(np.eye(3), [[1.0], [-1.0]]),
    "diagonals": np.array(list(itertools.product((1, -1), repeat=3))) / np.sqrt(3),
}
_KINDS = ("planned", "none", *_DIRECTIONS, "random")


@dataclass(frozen=True)
class Error:
    """One scenario. ``level`` is how much of the protocol's dose error and deltas it holds."""

    moved: Displacement = field(default_factory=Displacement)
    level: float = 0.0
    blur_mm: tuple[float, ...] = (0.0, 0.0, 0.0)  # the deviations of the fractions' random shifts

    def scaled(self, scale: float) -> "Error":
        """This error at another size. A CT phase has no size, and the blur stays as it is."""
        shift, percent, mm, phase = astuple(self.moved)
        moved = Displacement(tuple(scale * s + 0.0 for s in shift), scale * percent, scale * mm)
        return Error(replace(moved, phase=phase), scale * self.level, self.blur_mm)

    def name(self, uncertainty: Uncertainty) -> str:
        """Such as "shift 3, 0, 0 mm, range -3.5 %"."""
        shift, percent, mm, phase = astuple(self.moved)
        parts = [f"CT phase {phase + 1}"] if phase is not None else []
        if any(shift):
            parts.append(f"shift {', '.join(f'{s + 0.0:.3g}' for s in shift)} mm")
        if depth := [f"{size:+.3g} {unit}" for size, unit in [(percent, "%"), (mm, "mm")] if size]:
            parts.append(f"range {' '.join(depth)}")
        if share := self.level * largest_share(uncertainty):
            parts.append(f"dose off by {100 * share:.3g} %")
        parts += ["blurred"] * any(self.blur_mm)
        return ", ".join(parts) or "no error"


@dataclass(frozen=True)
class ErrorSet:
    """Errors before any scaling, without the nominal scenario."""

    errors: tuple[Error, ...]
    description: str
    is_sample: bool = False
    is_planned_for: bool = False  # a plan's r is a share of these
    kind: Listed = field(default_factory=Listed)
    levels: tuple[float, ...] = ()  # for each error, the least r that covers it; by default 1
    probes: "ErrorSet | None" = None  # the errors that r is measured with, if they are others
    claimed_share: Callable[[float], float | None] = lambda r: None  # of a sample, by a plan's r

    @cached_property
    def tried(self) -> list[tuple[Error, float]]:
        """The errors and then the probes, each with its level."""
        own = zip(self.errors, self.levels or [1.0] * len(self.errors), strict=True)
        return [*own, *(self.probes.tried if self.probes else [])]

    @property
    def sizes(self) -> Sizes:
        """The levels of those in ``tried`` that r is measured with, by their number."""
        numbers = range(len(self.errors) if self.probes else 0, len(self.tried))
        return {number: self.tried[number][1] for number in numbers}

    def at(self, number: int, level: float) -> Error:
        """One of ``tried``, scaled to a level."""
        error, own = self.tried[number]
        return error.scaled(level / own)


def kinds_of(text: str) -> tuple[str, ...]:
    """The names in "planned", "none", "random", or one or both of "axes,diagonals"."""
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
    shift, depth = in_words(sizes)
    parts = [f"shifts of {shift} along the {' and '.join(kinds)}"] * bool(shift)
    parts += [f"a range error of {depth} to either side"] * bool(depth)
    return ErrorSet(_distinct(map(_error, rows)), ", with ".join(parts))


def generator(count: int, seed: int) -> np.random.Generator:
    """The random numbers for so many errors."""
    if not isinstance(count, int | np.integer) or not 1 <= count <= _MOST_SAMPLES:
        raise InputError(f"the samples must number from 1 to {_MOST_SAMPLES:,}, got {count}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number of 0 or more, got {seed}.")
    return np.random.default_rng(seed)


def sample(deviations: Vector, count: int, seed: int) -> ErrorSet:
    """Independent normal errors. A larger sample of the same seed begins with the smaller one."""
    rows = deviations * generator(count, seed).standard_normal((count, 5))
    sizes = zip(in_words(deviations), ("setup", "range"), strict=True)
    words = " and ".join(f"{size} in {kind}" for size, kind in sizes if size)
    description = f"random errors (seed {seed}) with standard deviations of {words}"
    return ErrorSet(tuple(map(_error, rows)), description, is_sample=True)


def listed(table: Matrix, phase: int) -> tuple[Error, ...]:
    """The errors in matRad's scenForProb, for a plan on that CT phase. Old ones have no phases."""
    if table.shape[1] not in (5, 6) or not np.isfinite(table).all():
        raise InputError("pln.multScen.scenForProb is no table of scenarios. Make the model anew.")
    errors = []
    for *own, x, y, z, mm, share in table.tolist():
        number = max(int(own[0]) - 1, 0) if own else phase
        moved = _error(np.array([x, y, z, 100 * share, mm])).moved
        errors.append(Error(replace(moved, phase=None if number == phase else number)))
    return _distinct(errors)


def _error(row: Vector) -> Error:
    *shift, percent, mm = (row + 0.0).tolist()
    return Error(Displacement(tuple(shift), percent, mm))


def _distinct(errors: Iterable[Error]) -> tuple[Error, ...]:
    return tuple(error for error in dict.fromkeys(errors) if error != Error())


def in_words(sizes: Vector) -> tuple[str, str]:
    """The shift and the range error, each "" if it is 0."""
    along_axes = sizes[:1] if np.ptp(sizes[:3]) == 0 else sizes[:3]
    shift = f"{', '.join(f'{size:.3g}' for size in along_axes)} mm" * bool(along_axes.any())
    depth = zip(sizes[3:], ("%", "mm"), strict=True)
    return shift, " + ".join(f"{size:.3g} {unit}" for size, unit in depth if size)


def largest_share(uncertainty: Uncertainty) -> float:
    """The largest relative dose error of any structure."""
    return max([uncertainty.relative, *uncertainty.relative_by_structure.values()])
