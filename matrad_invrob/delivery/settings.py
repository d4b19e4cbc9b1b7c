"""Where a machine's leaves stand in each segment, and how to bring them within its limits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Vector
from matrad_invrob.delivery.collimator import Collimator
from matrad_invrob.delivery.leaves import shared_out
from matrad_invrob.delivery.segments import Segments, parked

_LEAST_GAP_MM = 0.5  # where the machine has none: a pair is either closed or open
_ROOM = 1 + 1e-6  # over a limit, for rounding
_WIDENINGS = 8


@dataclass(frozen=True, eq=False)
class Settings:
    """A pair is one track in one segment. They are in the order of the segments, and then of z."""

    collimator: Collimator
    weight: Vector  # of each segment
    segment: Indices  # of each pair, as are the rest
    track: Indices
    left: Vector  # in cells
    right: Vector

    @classmethod
    def swept(cls, collimator: Collimator, w: Vector, count: int) -> "Settings":
        """Each track is swept from left to right, and its leaves averaged over equal spans."""
        shares = np.maximum(collimator.to_bixels.sum(axis=0), 1e-300)
        cells = (w @ collimator.to_bixels / shares).reshape(collimator.usable.shape)
        cells *= collimator.usable
        closing = np.cumsum(np.maximum(np.diff(cells, prepend=0), 0), axis=1)
        times = np.zeros(collimator.beam.max() + 1)
        np.maximum.at(times, collimator.beam, closing[:, -1])
        closing += (times[collimator.beam] - closing[:, -1])[:, None] / 2
        counts = shared_out(times, count)
        beam = np.repeat(np.arange(len(counts)), counts)
        spans = times[beam] / counts[beam]
        ends = spans * (1 + np.arange(len(beam)) - (np.cumsum(counts) - counts)[beam])
        segment, track = np.nonzero(beam[:, None] == collimator.beam)
        left, right = (
            np.clip((ends[segment, None] - own[track]) / spans[segment, None], 0, 1).sum(axis=1)
            for own in (closing, closing - cells)
        )
        low, high = collimator.run_at(track, (left + right) / 2)
        return cls(collimator, spans, segment, track, *np.clip([left, right], low, high))

    @cached_property
    def beam(self) -> Indices:
        """That of each segment."""
        return self.collimator.beam[self.track[np.unique(self.segment, return_index=True)[1]]]

    @cached_property
    def runs(self) -> tuple[Vector, Vector]:
        """How far each pair's leaves may go back."""
        return self.collimator.run_at(self.track, (self.left + self.right) / 2)

    @property
    def least_gap(self) -> Vector:
        """That of each pair, in cells."""
        least = max(self.collimator.limits.min_gap_mm, _LEAST_GAP_MM)
        return least / self.collimator.step[self.track]

    @property
    def cell_cm2(self) -> Vector:
        """The area of a cell of each pair."""
        return (self.collimator.step * self.collimator.height)[self.track] / 100

    def by_segment(self, values: Vector | Mask) -> Vector:
        """The sums over each segment's pairs."""
        return np.bincount(self.segment, values, len(self.weight)).astype(float)

    @property
    def area(self) -> Vector:
        """That of each segment, in cm2."""
        return self.by_segment((self.right - self.left) * self.cell_cm2)

    @cached_property
    def neighbours(self) -> Indices:
        """The pairs that have a next one in their segment."""
        return np.flatnonzero(np.diff(self.segment) == 0)

    def only(self, pairs: Mask) -> "Settings":
        """With all other pairs closed for good, and without the segments that have none left."""
        kept, segment = np.unique(self.segment[pairs], return_inverse=True)
        tips = self.left[pairs], self.right[pairs]
        return Settings(self.collimator, self.weight[kept], segment, self.track[pairs], *tips)

    def _widened(self, by: Vector) -> "Settings":
        low, high = self.runs
        gap = np.minimum(self.right - self.left + np.maximum(by, 0.0), high - low)
        left = np.clip((self.left + self.right - gap) / 2, low, high - gap)
        return replace(self, left=left, right=left + gap)

    def within_limits(self) -> "Settings":
        """The nearest with all pairs open by the least gap, or else without them."""
        limits = self.collimator.limits
        own = self.only(self.runs[1] > self.runs[0])
        while (taller := own._taller()) is not None:
            own = taller
        own = own._widened(_ROOM * own.least_gap - (own.right - own.left))
        if not limits.interdigitation:
            own = own._touching()
        for _ in range(_WIDENINGS):
            lacking = np.maximum(_ROOM * limits.min_area_cm2 - own.area, 0.0)
            has_room = own.right - own.left < np.subtract(*own.runs[::-1])
            own = own._widened(
                (lacking / (own.by_segment(own.cell_cm2 * has_room) + 1e-9))[own.segment]
            )
        return own.only((own.area >= limits.min_area_cm2 / _ROOM**0.1)[own.segment])

    def _taller(self) -> "Settings | None":
        """With one more pair open in each segment whose pairs cannot give the least area."""
        collimator, (low, high) = self.collimator, self.runs
        beam, least = collimator.beam, collimator.limits.min_area_cm2
        is_short = self.by_segment((high - low) * self.cell_cm2) < least
        source = np.repeat(np.flatnonzero(is_short[self.segment]), 2)
        own = self.track[source]
        track = np.clip(own + np.resize([-1, 1], len(own)), 0, len(beam) - 1)
        low, high = collimator.run_at(track, (self.left + self.right)[source] / 2)
        keys = self.segment * len(beam) + self.track
        is_new = ~np.isin(keys[source] + track - own, keys)
        new = np.flatnonzero(is_new & (high > low) & (beam[track] == beam[own]))
        if not len(new := new[np.unique(self.segment[source[new]], return_index=True)[1]]):
            return None
        tips = np.array([self.left, self.right])
        tips = np.c_[tips, np.clip(tips[:, source[new]], low[new], high[new])]
        segment, track = (
            np.r_[self.segment, self.segment[source[new]]],
            np.r_[self.track, track[new]],
        )
        order = np.lexsort((track, segment))
        return Settings(collimator, self.weight, segment[order], track[order], *tips[:, order])

    def _touching(self) -> "Settings":
        """Each opening reaches the one before it, which closed pairs between them must too."""
        left, right, (low, high) = self.left.copy(), self.right.copy(), self.runs
        kept, last = np.ones(len(left), bool), 0
        for pair in range(1, len(left)):
            both = [last, pair]
            if self.segment[last] == self.segment[pair] and left[both].max() > right[both].min():
                if low[both].max() > high[both].min():
                    kept[pair] = False
                    continue
                middle = (left[both].max() + right[both].min()) / 2
                at = np.clip(middle, low[both].max(), high[both].min())
                left[both], right[both] = np.minimum(left[both], at), np.maximum(right[both], at)
            last = pair
        return replace(self, left=left, right=right).only(kept)

    def segments(self, mu_per_weight: float) -> Segments:
        """The tips in mm."""
        collimator, limits = self.collimator, self.collimator.limits
        pair_z, first, row = np.unique(collimator.z.round(9), True, True)
        tips = np.zeros((2, len(pair_z), len(self.weight)))
        start, step = collimator.start[self.track], collimator.step[self.track]
        left, right = start + step * np.array([self.left, self.right])
        for number in range(len(self.weight)):
            own = self.segment == number
            tips[:, :, number] = parked(row[self.track[own]], left[own], right[own], len(pair_z))
        widths = collimator.height[first] if limits.leaf_width_mm else None
        used = self.weight > 0
        left, right = tips[:, :, used]
        own = self.beam[used], self.weight[used], pair_z, left, right
        return Segments(*own, mu_per_weight, widths, limits.transmission)
