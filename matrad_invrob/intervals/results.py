"""What comes of an interval problem: solutions, relaxed solutions, LPs and fronts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Matrix, Sparse, Vector
from matrad_invrob.errors import InfeasibleError, InputError, SolverError
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.pareto.navigation.mixing import Mixer
from matrad_invrob.program.checks import number_of, vector_of
from matrad_invrob.program.products import Products
from matrad_invrob.program.split import Split
from matrad_invrob.relaxation.literal import is_rank_one

LARGEST_MISS = 1e-6  # of a row's size; SDP solvers keep rows less closely than LP solvers do


@dataclass(frozen=True, eq=False)
class Solution:
    """An ``x`` with its ``objectives`` G x, and the largest level ``r`` at which it is a strong
    solution. ``r_relaxed`` is its level before the projection, if it came from the relaxation."""

    x: Vector
    r: float
    objectives: Vector
    r_relaxed: float | None


@dataclass(frozen=True, eq=False)
class RelaxedSolution(Solution):
    """An optimum of the SDP, projected. ``value`` is ``weights @ (G x, -r_relaxed)``, a lower
    bound for the QCQP that x attains where ``r`` reaches ``r_relaxed``."""

    value: float
    _complete: Callable[[], Matrix] = field(repr=False)
    _magnitude: Vector = field(repr=False)

    @cached_property
    def Z(self) -> Matrix:
        """The optimal matrix, in the order (1, x+, x-, r). It is formed when first asked for."""
        return self._complete()

    @property
    def is_rank_one(self) -> bool:
        """Whether Z is ``z z'``, which proves x optimal for the QCQP."""
        scale = np.r_[1.0, np.where(self._magnitude > 0, self._magnitude, 1.0), 1.0]
        return is_rank_one(self.Z / np.outer(scale, scale))


@dataclass(frozen=True, eq=False)
class LevelLP:
    """Minimise ``G v`` subject to ``A v <= b`` and ``lower <= v <= upper``, where v = (x+, x-).

    x- has entries only for variables with a negative lower bound, and ``x = join @ v``.
    """

    G: Matrix
    A: Sparse
    b: Vector
    lower: Vector
    upper: Vector
    join: Sparse


def solution_of(
    split: Split, point: Vector, least: float, r_relaxed: float | None = None
) -> Solution:
    """The projection of a point that holds at ``least``, up to a solver's rounding."""
    x, program = split.outside(point), split.program
    products = Products(split.inside(x))
    missed = min(program.violation(products, least), LARGEST_MISS)
    lenient = replace(program, tolerance=max(program.tolerance, 0.51 * missed))
    level = lenient.project(products, least)
    if level is None or level < least - 1e-4:
        raise SolverError(f"the solver's point misses a row at r = {least:g}. Try another solver.")
    return Solution(x, level, split.units * program.values(products, level), r_relaxed)


class IntervalFront:
    """Solutions that each hold at their level, and a proof of how good they are.

    ``x`` is variables x solutions, ``objectives`` is objectives x solutions, and ``r`` has their
    levels. Every Pareto point is matched by a mix of them that is at most ``gap * ranges`` worse
    in (G x, -r). For method "sdp" that is said of the relaxed front, with levels ``r_relaxed``.
    """

    def __init__(self, split: Split, archive: Archive) -> None:
        self._split, self._relaxed, self.gap = split, archive.relaxed, float(archive.gap)
        points = [split.inside(split.outside(point.x)) for point in archive.points]
        levels = [point.level for point in archive.points]
        self.r_relaxed: Vector | None = None
        self.ranges = np.r_[split.units * archive.scales, archive.level_range]
        if self._relaxed is not None:
            # What x+ and x- have in common only costs robustness.
            levels = [solution_of(split, *one).r for one in zip(points, levels, strict=True)]
            self.r_relaxed = np.array([-point.values[-1] for point in self._relaxed.points]) + 0.0
            self.ranges = np.r_[split.units, 1.0] * self._relaxed.scales
        moved = zip(archive.points, points, levels, strict=True)
        stored = [replace(point, x=x, level=r) for point, x, r in moved]
        self._mixer = Mixer(replace(archive, points=stored))
        self.x: Matrix = np.column_stack([split.outside(point) for point in points])
        self.r: Vector = np.array(levels)
        self.objectives: Matrix = (split.units * [point.values for point in archive.points]).T

    def __len__(self) -> int:
        return len(self.r)

    def __repr__(self) -> str:
        reach = f"r up to {self.r.max():.3g}, gap {self.gap:.3g}"
        return f"<IntervalFront: {len(self)} solutions, {reach}>"

    def pick(
        self, r: float | None = None, limits: ArrayLike = np.inf, *, relaxed: bool = False
    ) -> Solution:
        """A mix of the solutions that holds at level ``r`` and has ``G x <= limits``.

        Where these wishes leave a choice, the mix is a balanced one. With ``relaxed`` they are met
        on the relaxed front of method "sdp", and the solution's r is what the projection leaves.
        """
        split, mixer = self._split, self._mixer
        scaled = limits_of(limits, split)
        level = None if r is None else number_of(r, "r", 1.0)
        if relaxed:
            return self._pick_relaxed(level, scaled)
        level = mixer.balanced_level(scaled) if level is None else level
        shares = None if level is None else mixer.balanced(level, scaled)
        if level is None or shares is None:
            raise self._unmet(scaled)
        return solution_of(split, mixer.x(shares), level)

    def _pick_relaxed(self, level: float | None, limits: Vector) -> Solution:
        if self._relaxed is None:
            raise InputError('only a front of method "sdp" has relaxed points.')
        mixer = Mixer(self._relaxed)
        ideal = np.r_[mixer.ideal[:-1], mixer.ideal[-1] if level is None else np.inf]
        shares = mixer.nearest(0.0, np.r_[limits, np.inf if level is None else -level], ideal)
        if shares is None:
            raise self._unmet(limits)
        r_relaxed = -float(mixer.table(0.0)[-1] @ shares) + 0.0
        return solution_of(self._split, self._mixer.x(shares), 0.0, r_relaxed)

    def _unmet(self, limits: Vector) -> InfeasibleError:
        highest = self._mixer.highest(limits)
        if highest is None:
            best = ", ".join(f"{value:.6g}" for value in self.objectives.min(axis=1))
            offer = f"Each on its own, the objectives can go down to {best}"
        else:
            offer = f"Within the limits, r can be at most {np.floor(highest * 1e3) / 1e3:g}"
        return InfeasibleError(f"no mix of the front's solutions meets that wish. {offer}.")


def limits_of(limits: ArrayLike, split: Split) -> Vector:
    """A caller's upper limits on the objectives, in the program's units."""
    checked = vector_of(limits, "limits", len(split.units), infinite=True)
    if np.isneginf(checked).any():
        raise InputError("limits are upper limits, so inf means none and -inf cannot be met.")
    return checked / split.units
