"""The proved gap of an archive, and where it is widest.

The levels are cut into cells. A true point with r in a cell lies in the outer approximation of the
cell's lower end. It is matched by the inner approximation at the upper end, less the allowance
that the gap gives in r.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.pareto.geometry import distances
from matrad_invrob.solvers.backend import Status
from matrad_invrob.solvers.external.highs import highs_answer, highs_model


@dataclass(frozen=True, eq=False)
class Cell:
    """The outer approximation at ``low`` against the inner one at ``high``."""

    low: float
    high: float
    normals: Matrix
    distances: Vector
    age: int  # how many points and cuts the archive had

    @property
    def gap(self) -> float:
        """The largest distance."""
        return float(self.distances.max())


class Certificate:
    """Distances of an archive that grows. They only shrink, so old ones remain valid bounds."""

    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.splits: set[float] = set()  # further cell borders, where cuts hold at every level
        self._known: dict[tuple[float, float], Cell] = {}

    def _borders(self, allowance: float) -> list[tuple[float, float]]:
        """For each cell, the levels of the outer and of the inner approximation."""
        archive, top = self.archive, self.archive.top or 0.0
        levels = sorted({0.0, top, *(p.level for p in archive.points if p.level <= top)})
        shift = allowance * archive.level_range
        if archive.ratio is not None:
            borders = sorted({0.0, archive.ceiling, *self.splits}) + [0.0] * (archive.ceiling == 0)
            return [(low, min(top, max(0.0, high - shift))) for low, high in pairwise(borders)]
        # Both approximations are staircases, so each pair of their steps needs one look.
        steps = sorted({0.0, *(cut.level for cut in archive.cuts)})
        ends = [*steps[1:], archive.ceiling]
        if any(point.beyond for point in archive.points):  # then the inner one has no steps
            highs = (min(top, max(round(end - shift, 12), 0.0)) for end in ends)  # as rungs are
            return list(zip(steps, highs, strict=True))
        return [
            (low, next(level for level in levels if level >= min(top, high - shift) - 1e-12))
            for low, high in zip(steps, ends, strict=True)
        ]

    def _bound(self, low: float, high: float) -> float:
        """The best known bound for a cell, from any cell that holds it."""
        holding = (c.gap for (a, b), c in self._known.items() if a <= low and b >= high)
        return min(holding, default=np.inf)

    def _measure(self, low: float, high: float) -> Cell:
        archive = self.archive
        age = len(archive.points) + len(archive.cuts)
        cell = self._known.get((low, high))
        if cell is None or cell.age != age:
            inner = archive.framed(archive.inner(high))
            cell = Cell(low, high, *distances(inner, *archive.outer(low)), age)
            self._known[low, high] = cell
        return cell

    def widest(self, allowance: float) -> Cell:
        """The cell with the largest distance, when r may fall short by ``allowance``."""
        widest = None
        bounds = [(self._bound(*border), border) for border in self._borders(allowance)]
        for bound, border in sorted(bounds, reverse=True):
            if widest is not None and bound <= widest.gap:
                break
            cell = self._measure(*border)
            widest = cell if widest is None or cell.gap > widest.gap else widest
        assert widest is not None
        return widest

    def open_cells(self, allowance: float) -> Iterator[Cell]:
        """The cells whose distance exceeds the allowance, about from the widest on."""
        yield (widest := self.widest(allowance))
        bounds = [(self._bound(*border), border) for border in self._borders(allowance)]
        for bound, border in sorted(bounds, reverse=True):
            is_other = bound > allowance and border != (widest.low, widest.high)
            if is_other and (cell := self._measure(*border)).gap > allowance:
                yield cell

    def gap_with(self, allowance: float) -> float:
        """A proved gap: the distance with that allowance, or the allowance, whichever is more."""
        archive = self.archive
        unreached = (archive.ceiling - (archive.top or 0.0)) / archive.level_range
        used = allowance if archive.ceiling > 0 else 0.0
        return max(self.widest(allowance).gap, used, unreached)

    def gap(self, allowance: float) -> float:
        """The least proved gap among a few allowances, starting with the one given."""
        archive = self.archive
        if archive.ranges is None:
            return np.inf
        if archive.ratio is not None and len(archive.ranges) <= 3:
            self.splits |= set(np.linspace(0, archive.ceiling, 17)[1:-1])
        best = self.gap_with(allowance)
        low, high = sorted([allowance, min(1.0, self.widest(allowance).gap)])
        for _ in range(4 if len(archive.ranges) <= 4 else 1):
            middle = (low + high) / 2
            gap = self.gap_with(middle)
            best = min(best, gap)
            low, high = (middle, high) if gap > middle else (low, middle)
        return best

    def least(self, normal: Vector, level: float) -> float:
        """What the cuts prove of a weighted sum of the framed objectives, at a level."""
        weights, bounds = self.archive.outer(level)
        free = np.full(len(normal), np.inf)
        answer = highs_answer(highs_model(normal, sp.csr_array(-weights), -bounds, -free, free))
        return float(normal @ answer.x) if answer.status is Status.SOLVED else -np.inf

    def along(self, normal: Vector, level: float) -> float:
        """The distance between both approximations of one level, in one direction."""
        inner = self.archive.framed(self.archive.inner(level))
        return float(np.min(inner @ normal)) - self.least(normal, level)
