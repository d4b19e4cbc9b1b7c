"""Lower bounds from multipliers. They hold however roughly the multipliers were solved for.

For y >= 0 and any feasible x, ``weights @ f(x, r) >= y' ((A0 + r A1) x - b0 + r b1)``, and the
least of the right side over the box of x is known in closed form.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Matrix, Vector
from matrad_invrob.program.model import Program
from matrad_invrob.program.terms import Term

# An unbounded variable's reduced cost counts as zero below this share of what it is summed from.
ROUNDING = 1e-8
_LEAST_MAGNITUDE = 1e-3  # of the largest: a variable in few rows shares the others' rounding


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Multipliers of some rows of one term (of all, for a tail), for one of its spreads."""

    term: Term
    objective: int | None
    variant: int
    positions: Indices
    values: Vector
    total: float  # the multiplier of the term as a whole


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
        return scale @ self.weights, float(bound)

    def without(self, dropped: Mask, caps: Vector) -> "Cut":
        """The cut on the other objectives alone, given that these never exceed their caps."""
        bounds = self.bounds + self.weights[:, dropped] @ caps[dropped]
        return replace(self, bounds=bounds, weights=self.weights * ~dropped)

    @property
    def own(self) -> tuple[Vector, float]:
        """Weights and bound at the cut's own level."""
        bound = self.constant - np.sum(self.bounds - self.level * self.tightenings)
        return self.weights.sum(axis=0), float(bound)


def prove(
    program: Program,
    level: float,
    multipliers: Iterable[Multipliers],
    planes: tuple[Vector, float] | None = None,
) -> Cut:
    """The cut that the multipliers prove, from the program's own rows.

    ``planes`` is a further valid inequality ``a @ x <= b``.
    """
    costs, constant = np.zeros(program.size), 0.0
    if planes is not None:
        costs, constant = costs + planes[0], -planes[1]
    magnitude = np.abs(costs)
    entries = []
    for part in multipliers:
        term, positions = part.term, part.positions
        values, total = term.reduction.admissible(part.values, part.total)
        if total <= 0:
            continue
        for operator, factor in term.at(level, part.variant):
            row = factor * operator.transpose(term.index[positions], values)
            costs += row
            if operator.unsigned is not operator:
                row = factor * operator.unsigned.transpose(term.index[positions], values)
            magnitude += np.abs(row)
        bound, tightening = (
            term.reduction.weighed(limit, positions, values, total)
            for limit in (term.bound, term.tightening)
        )
        bound += term.reduction.threshold * values.sum()
        weights = [total * (number == part.objective) for number in range(len(program.objectives))]
        entries.append([term.ratio or 0.0, bound, tightening, *weights])
    table = np.array(entries, dtype=float).reshape(-1, 3 + len(program.objectives))

    rounding = ROUNDING * np.maximum(magnitude, _LEAST_MAGNITUDE * magnitude.max())
    falling = costs < np.where(program.unbounded, -rounding, 0.0)
    constant += float(np.sum(costs * np.where(falling, program.upper, program.lower)))
    portable = program.steepest_ratio is not None
    return Cut(level, constant, table[:, 0], table[:, 1], table[:, 2], table[:, 3:], portable)
