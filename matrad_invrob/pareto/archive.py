"""All that is known of a front: valid points from inside, and cuts from outside."""

from dataclasses import dataclass, field

import numpy as np

from matrad_invrob.arrays import Mask, Matrix, Vector
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.cuts import Cut

SMALLEST_LEVEL_RANGE = 0.025  # r is scaled by its largest feasible value, but by no less than this
_PARTNERS = 3  # of each point, on the other side of a level


def profile_of(program: Program, products: Products, level: float) -> Matrix:
    """A point's objectives at r = 0, at its level and at r = 1."""
    return np.array([program.values(products, at) for at in (0.0, level, 1.0)])


@dataclass(frozen=True, eq=False)
class Point:
    """A solution that holds on every row at ``level``."""

    x: Vector
    level: float
    profile: Matrix  # as from ``profile_of``
    weights: Vector  # of the weighted sum that it solves
    beyond: float = 0.0  # a higher level at which it is known to hold too, with worse objectives

    @classmethod
    def of(cls, program: Program, products: Products, level: float, weights: Vector) -> "Point":
        """The point for a solution that holds at that level."""
        # Where r acts through the objectives, few plans are held back by a bound.
        beyond = program.project(products, level) if program.is_curved else None
        return cls(products.x, level, profile_of(program, products, level), weights, beyond or 0.0)

    @property
    def highest_level(self) -> float:
        """The highest level at which it may be used."""
        return max(self.level, self.beyond)

    @property
    def values(self) -> Vector:
        """The objectives at the point's own level."""
        return self.profile[1]

    def at_most(self, level: float) -> Vector:
        """What the objectives do not exceed at another level, since they are convex in r."""
        if level == self.level:
            return self.values
        end = 0 if level < self.level else 1
        share = (level - self.level) / (end - self.level)
        return self.values + share * (self.profile[2 * end] - self.values)


@dataclass(eq=False)
class Archive:
    """The state of a search, from which it can go on."""

    ratio: float | None  # Program.steepest_ratio
    points: list[Point] = field(default_factory=list)
    cuts: list[Cut] = field(default_factory=list)
    top: float | None = None  # the largest level known to be feasible
    ceiling: float = 1.0  # no level above this one is feasible
    ranges: Vector | None = None  # of the objectives over the anchors, once those are complete
    gap: float = np.inf
    stopped_by: str | None = None  # "time limit", "interrupt" or "solver"
    # Method "sdp": the relaxed front, with -r as its last objective. Its points and these
    # correspond one to one, and it is the relaxed front's gap that is proved.
    relaxed: "Archive | None" = None
    # With a limit on trade-offs, the gap is proved for the weighted sums that mix these rows.
    edges: Matrix | None = None
    optima: list[int] = field(default_factory=list)  # the penalty optima's points, by level
    default: int | None = None  # the point to open at

    def limit(self, centre: Vector, factor: float) -> None:
        """Let no weight fall short of another by more than a factor, each against its centre."""
        self.edges = centre * np.where(np.eye(len(centre), dtype=bool), 1.0, 1 / factor)

    @property
    def frame(self) -> Matrix:
        """The map to the coordinates that the gap is measured in, each of which has the range 1."""
        edges = np.eye(len(self.scales)) if self.edges is None else self.edges
        return edges / (edges @ self.scales)[:, None]

    def normal_of(self, weights: Vector) -> Vector:
        """The weights in those coordinates that give the same sum."""
        return np.asarray(np.linalg.solve(self.frame.T, weights), float)

    def framed(self, values: Matrix) -> Matrix:
        """Objective values (rows) in those coordinates."""
        return np.einsum("pk,ik->pi", values, self.frame)

    @property
    def level_range(self) -> float:
        """What r is scaled by in the gap."""
        return max(self.top or 0.0, SMALLEST_LEVEL_RANGE)

    @property
    def scales(self) -> Vector:
        """What the objectives are scaled by: their ranges or, until those are known, a stand-in."""
        if self.ranges is not None:
            return self.ranges
        values = np.array([point.values for point in self.points])
        return np.maximum(np.ptp(values, axis=0), 0.1 * np.abs(values).max(axis=0)) + 1e-300

    def height(self, level: float) -> float:
        """A measure of the level that mixes keep: a mix has at least the mean height.

        That holds where all uncertainty is relative. Each row's bound on ``A0 x`` is then
        concave in ``r / (1 + k r)``, for the steepest ratio k.
        """
        return level / (1 + (self.ratio or 0.0) * level)

    def inner(self, level: float) -> Matrix:
        """Objective values (rows) that mixes of the points reach, or beat, at a level."""
        values = np.array([point.at_most(level) for point in self.points])
        heights = np.array([self.height(point.highest_level) for point in self.points])
        heights -= self.height(level)
        high, low = np.flatnonzero(heights >= 0), np.flatnonzero(heights < 0)
        if self.ratio is None or not len(low) or not len(high):
            return values[high]
        scaled = values / self.scales
        apart = np.abs(scaled[high, None] - scaled[None, low]).sum(axis=2)
        paired = apart.argsort(axis=0).argsort(axis=0) < _PARTNERS
        paired |= apart.argsort(axis=1).argsort(axis=1) < _PARTNERS
        above, below = (side[at] for side, at in zip((high, low), np.nonzero(paired), strict=True))
        share = (heights[above] / (heights[above] - heights[below]))[:, None]
        return np.r_[values[high], values[above] + share * (values[below] - values[above])]

    def is_bounded(self, level: float) -> Mask:
        """For each objective, whether some cut bounds it alone at a level."""
        return np.asarray((self.outer(level)[0] >= 1.0).any(axis=0))

    def outer(self, level: float) -> tuple[Matrix, Vector]:
        """Half-spaces around the framed objectives at a level and above; weights sum to 1."""
        found = [half for cut in self.cuts if (half := cut.at(level)) is not None]
        weights = np.array([w for w, _ in found]).reshape(-1, len(self.scales))
        weights = (
            weights * self.scales if self.edges is None else weights @ np.linalg.inv(self.frame)
        )
        bounds, sums = np.array([bound for _, bound in found]), weights.sum(axis=1)
        usable = (sums > 0) & np.isfinite(bounds)
        return weights[usable] / sums[usable, None], bounds[usable] / sums[usable]
