"""Step-and-shoot apertures, the fluence that they give in matRad's leaf model, and their shapes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.delivery.machine import SegmentLimits
from matrad_invrob.errors import InputError
from matrad_invrob.patient.beams import Beam

ROUNDING_MM = 1e-6


@dataclass(frozen=True, eq=False)
class Segments:
    """Apertures in the order of their beams. Lengths are in mm at the isocentre."""

    beam: Indices  # for each segment, its place in ``Case.beams``, from 0
    weight: Vector  # per fraction, in the units of ``w``
    pair_z: Vector  # of each leaf pair
    left: Matrix  # x of the leaf tips, pairs x segments
    right: Matrix  # the same as ``left`` where a pair is closed
    mu_per_weight: float
    pair_width: Vector | None = None  # None if each is as wide as its beam's bixels
    transmission: float = 0.0  # the share of a segment's weight that a covered bixel gets

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def monitor_units(self) -> Vector:
        """Those of each segment, per fraction."""
        return self.mu_per_weight * self.weight

    def _widths(self, beam: Beam) -> Vector:
        """Those of the leaf pairs, in one beam's segments."""
        return np.full(len(self.pair_z), beam.width) if self.pair_width is None else self.pair_width


def overlaps(centres: Vector, width: float, low: Matrix, high: Matrix) -> Matrix:
    """The share of each bixel's width that lies in each interval: bixels x intervals."""
    start, end = centres[:, None] - width / 2, centres[:, None] + width / 2
    lengths = np.minimum(high, end) - np.maximum(low, start)
    return np.where(lengths > 1e-3 * ROUNDING_MM, lengths / width, 0.0)


def fluence(segments: Segments, beams: Sequence[Beam]) -> Vector:
    """The weights w: a bixel counts with the share of its area that lies between the leaves."""
    w, leak = np.zeros(sum(len(beam.columns) for beam in beams)), segments.transmission
    for number, beam in enumerate(beams):
        own, widths = segments.beam == number, segments._widths(beam)
        left, right, weight = segments.left[:, own], segments.right[:, own], segments.weight[own]
        rows = overlaps(beam.z, beam.width, *(segments.pair_z + np.outer([-0.5, 0.5], widths)))
        bixel, pair = np.nonzero(rows)
        opening = rows[bixel, pair, None] * overlaps(
            beam.x[bixel], beam.width, left[pair], right[pair]
        )
        covered = np.zeros(left.shape)
        np.add.at(covered, pair, opening * beam.width**2 / widths[pair, None])
        if not np.allclose(covered, right - left, rtol=0, atol=ROUNDING_MM * len(beam.x)):
            raise InputError(f"a segment of beam {number + 1} is open where dij has no bixel.")
        lit = np.bincount(bixel, opening @ weight, len(beam.x))
        w[beam.columns] = (1 - leak) * lit + leak * weight.sum()
    return w


def parked(pairs: Indices, left: Vector, right: Vector, count: int) -> Matrix:
    """Both tips of all pairs, given the open ones. The rest close where their neighbours meet."""
    sides = np.clip(
        np.searchsorted(pairs, np.arange(count)) - np.array([[1], [0]]), 0, len(pairs) - 1
    )
    tips = np.tile((left[sides].max(axis=0) + right[sides].min(axis=0)) / 2, (2, 1))
    tips[:, pairs] = left, right
    return tips


class Figures(NamedTuple):
    """For each segment, the figures of its shape."""

    gap_mm: Vector  # the least of an open pair
    area_cm2: Vector
    openings: Vector  # that do not touch each other

    @classmethod
    def of(cls, segments: Segments, beams: Sequence[Beam]) -> "Figures":
        """Those of some segments."""
        figures = []
        for number, left, right in zip(
            segments.beam, segments.left.T, segments.right.T, strict=True
        ):
            is_open = right - left > ROUNDING_MM
            left, right, z = left[is_open], right[is_open], segments.pair_z[is_open]
            width = segments._widths(beams[number])[is_open]
            shared = np.minimum(right[1:], right[:-1]) - np.maximum(left[1:], left[:-1])
            joins = (shared > ROUNDING_MM) & (np.diff(z) < 0.505 * (width[1:] + width[:-1]))
            gaps = right - left
            figures.append(
                [gaps.min() if len(z) else 0.0, gaps @ width / 100, len(z) - joins.sum()]
            )
        return cls(*np.reshape(figures, (-1, 3)).T)


def faults(segments: Segments, beams: Sequence[Beam], limits: SegmentLimits) -> Iterator[str]:
    """Each limit of a machine that some segments break."""
    shapes, left, right = Figures.of(segments, beams), segments.left, segments.right
    for figures, least, words in (
        (shapes.gap_mm, limits.min_gap_mm, "a gap of {:.2g} mm"),
        (shapes.area_cm2, limits.min_area_cm2, "an area of {:.2g} cm2"),
        (segments.monitor_units, limits.min_mu or 0.0, "a segment of {:.2g} MU"),
    ):
        if figures.min(initial=least) < least - ROUNDING_MM:
            yield words.format(figures.min())
    passed = np.maximum(left[1:] - right[:-1], left[:-1] - right[1:])
    if not limits.interdigitation and passed.max(initial=0.0) > ROUNDING_MM:
        yield "a leaf that passes the opposite one of the next pair"
