"""Lower bounds from multipliers. They hold however roughly the multipliers were solved for.

For y >= 0 and any feasible x, ``weights @ f(x, r) >= y' ((A0 + r A1) x - b0 + r b1)``, and the
least of the right side over the box of x is known in closed form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Mask, Matrix, Vector
from matrad_invrob.program.model import Program
from matrad_invrob.program.proofs.minorants import Multipliers, minorant

# An unbounded variable's reduced cost counts as zero below this share of what it is summed from.
ROUNDING = 1e-8
_LEAST_MAGNITUDE = 1e-3  # of the largest: a variable in few rows shares the others' rounding
_MORE = 1.01  # than is needed, since multipliers that are taken off may be clipped less


@dataclass(frozen=True, eq=False)
class Cut:
    """A half-space ``weights @ f >= bound`` that holds for every feasible point.

    With no weights and a positive bound, it proves that there is no such point.
    """

    level: float
    constant: float
    # One entry for each term that took part. Where A1 = ratio * A0 in all terms, multipliers
    # rescaled by (1 + ratio * level) / (1 + ratio * r) leave the reduced costs as they are.
    ratios: Vector
    bounds: Vector
    tightenings: Vector
    weights: Matrix  # entries x objectives
    portable: bool
    # Entries that share a root. Rescaled by s, their weights grow by (1 + s ** 2) / 2, not by s.
    squared: Mask | bool = False

    @classmethod
    def plain(cls, weights: Vector, bound: float) -> "Cut":
        """A half-space that is known to hold at every level."""
        return cls(0.0, bound, np.zeros(1), np.zeros(1), np.zeros(1), weights[None, :], False)

    def at(self, level: float) -> tuple[Vector, float] | None:
        """Weights and bound that hold at this level and above; None if the cut says nothing."""
        if not self.portable:
            if level < self.level:
                return None
            level = self.level
        scale = (1 + self.ratios * self.level) / (1 + self.ratios * level)
        bound = self.constant - scale @ (self.bounds - level * self.tightenings)
        return np.where(self.squared, (1 + scale**2) / 2, scale) @ self.weights, float(bound)

    def without(self, dropped: Mask, caps: Vector) -> "Cut":
        """The cut on the other objectives alone, given that these never exceed their caps."""
        bounds = self.bounds + self.weights[:, dropped] @ caps[dropped]
        return replace(self, bounds=bounds, weights=self.weights * ~dropped)

    def scaled(self, scale: float) -> "Cut":
        """The same half-space, written with weights that many times as large."""
        names = ("constant", "bounds", "tightenings", "weights")
        return replace(self, **{name: scale * getattr(self, name) for name in names})

    @property
    def own(self) -> tuple[Vector, float]:
        """Weights and bound at the cut's own level."""
        bound = self.constant - np.sum(self.bounds - self.level * self.tightenings)
        return self.weights.sum(axis=0), float(bound)


def prove(
    program: Program,
    level: float,
    multipliers: Sequence[Multipliers],
    planes: tuple[Vector, float] | None = None,
) -> Cut:
    """The cut that the multipliers prove, from the program's own rows.

    ``planes`` is a further valid inequality ``a @ x <= b``.

    A variable with no upper bound must not have a negative reduced cost, however slight. Where one
    has, just enough is taken off the multipliers that reward it.
    """

    def with_less(share: float) -> tuple[Cut, Vector]:
        return _proved(program, level, [own.pulling_less(share) for own in multipliers], planes)

    cut, costs = _proved(program, level, multipliers, planes)
    short = program.unbounded & (costs < 0)
    if short.any() and (free := with_less(1.0)[1])[short].min() >= 0:
        cut = with_less(min(1.0, _MORE * np.max(costs[short] / (costs - free)[short])))[0]
    return cut


def _proved(
    program: Program,
    level: float,
    multipliers: Sequence[Multipliers],
    planes: tuple[Vector, float] | None,
) -> tuple[Cut, Vector]:
    """The cut, and the reduced costs with any that are negative only by rounding at 0."""
    costs, constant = np.zeros(program.size), 0.0
    if planes is not None:
        costs, constant = costs + planes[0], -planes[1]
    magnitude = np.abs(costs)
    rows, count = [], len(program.objectives)
    for part in multipliers:
        found = minorant(part, level)
        costs, magnitude = costs + found.costs, magnitude + found.magnitude
        for ratio, bound, tightening, weight, squared in found.entries:
            weights = [weight * (number == part.objective) for number in range(count)]
            rows.append([ratio, bound, tightening, squared, *weights])
    table = np.array(rows, dtype=float).reshape(-1, 4 + count)

    rounding = ROUNDING * np.maximum(magnitude, _LEAST_MAGNITUDE * magnitude.max())
    falling = costs < np.where(program.unbounded, -rounding, 0.0)
    constant += float(np.sum(costs * np.where(falling, program.upper, program.lower)))
    portable = program.steepest_ratio is not None
    ratios, bounds, tightenings, squares = table[:, :4].T
    cut = Cut(level, constant, ratios, bounds, tightenings, table[:, 4:], portable, squares > 0)
    return cut, np.where(falling, costs, np.maximum(costs, 0.0))
