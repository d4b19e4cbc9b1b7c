"""Apertures whose leaves each stand in a fixed bixel, so that the fluence is linear in them.

The variables are each segment's weight a and, for each leaf, the fluence e of its bixel, with
0 <= e <= a. Two leaves in one bixel share one e.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Sparse, Vector
from matrad_invrob.delivery.segments import Segments
from matrad_invrob.errors import InputError
from matrad_invrob.patient.beams import Beam

AT_AN_END = 0.1  # of a bixel: a barrier keeps a leaf about so far from the edge it presses on
_OFF_THE_LATTICE = 1e-6  # of a bixel
_NEED = 0.7  # the power of a beam's time that its segments follow; short beams need shapes too


def lattice_of(beam: Beam, number: int) -> tuple[Indices, Indices]:
    """The place of each bixel along x and z, from 0."""
    steps = [(along - along.min()) / beam.width for along in (beam.x, beam.z)]
    x, z = np.round(steps).astype(int)
    is_off = np.abs(np.array(steps) - [x, z]).max() > _OFF_THE_LATTICE
    if is_off or len(set(zip(x, z, strict=True))) < len(x):
        raise InputError(
            f"the bixels of beam {number + 1} are no lattice of {beam.width:g} mm, so leaves "
            "cannot form them."
        )
    return x, z


class Bixels:
    """The rows of all beams, one after the other. A place without a bixel lies around each."""

    def __init__(self, beams: Sequence[Beam]) -> None:
        self.count = sum(len(beam.columns) for beam in beams)
        self.rows: list[tuple[int, float, slice]] = []  # the beam, z and places of each
        columns: list[Indices] = []
        centres, widths = [], []
        for number, beam in enumerate(beams):
            x, z = lattice_of(beam, number)
            for row in np.unique(z):
                own, start = z == row, sum(len(each) for each in columns)
                columns.append(np.full(x.max() + 3, -1))
                columns[-1][x[own] + 1] = beam.columns[own]
                centres.append(beam.x.min() + beam.width * np.arange(-1, x.max() + 2))
                widths.append(np.full(x.max() + 3, beam.width))
                self.rows.append((number, float(beam.z[own][0]), slice(start, start + x.max() + 3)))
        self.column, self.centre, self.width = map(np.concatenate, (columns, centres, widths))

    def spread(self, values: Vector, missing: float) -> Vector:
        """A value of each beamlet, by place."""
        return np.where(self.column >= 0, values[self.column], missing)


@dataclass
class Opening:
    """One leaf pair of one segment: the places of its leaves, and how far open those bixels are."""

    segment: int
    row: int
    first: int
    last: int
    left: float
    right: float  # not used where both leaves stand in one bixel
    is_shut: bool = False  # it has no variable

    @property
    def leaves(self) -> list[tuple[int, float]]:
        """The place and the share of each variable."""
        both = [(self.first, self.left), (self.last, self.right)]
        return [] if self.is_shut else both[: 1 + (self.last > self.first)]


@dataclass(frozen=True, eq=False)
class Shapes:
    """Segments with their weights and openings."""

    bixels: Bixels
    beam: Indices
    weight: Vector
    openings: Sequence[Opening]

    @cached_property
    def owners(self) -> Indices:
        """For each e, its segment. The variables are the weights, and then these."""
        return np.array([own.segment for own in self.openings for _ in own.leaves], dtype=int)

    @property
    def point(self) -> Vector:
        """The values of the variables."""
        shares = [share for own in self.openings for _, share in own.leaves]
        return np.r_[self.weight, self.weight[self.owners] * shares]

    @cached_property
    def matrix(self) -> Sparse:
        """Beamlets x variables."""
        inner = [(at, o.segment) for o in self.openings for at in range(o.first + 1, o.last)]
        edges = [at for own in self.openings for at, _ in own.leaves]
        entries = np.array([*inner, *((at, len(self.weight) + k) for k, at in enumerate(edges))])
        places, variables = entries.reshape(-1, 2).T.astype(np.int32)
        shape = self.bixels.count, len(self.weight) + len(edges)
        beamlets = self.bixels.column[places].astype(np.int32)
        return sp.csr_array((np.ones(len(places)), (beamlets, variables)), shape=shape)

    def at(self, point: Vector) -> "Shapes":
        """The shapes for other values of the variables."""
        weight = point[: len(self.weight)]
        shares = iter(np.clip(point[len(weight) :] / np.maximum(weight[self.owners], 1e-300), 0, 1))
        openings = [
            replace(own, **{key: next(shares) for key in ("left", "right")[: len(own.leaves)]})
            for own in self.openings
        ]
        return replace(self, weight=weight, openings=openings)

    def moved(self, slopes: Vector) -> "Shapes":
        """With each leaf at an end of its bixel in the next one, if that promises a gain."""
        slope = self.bixels.spread(slopes, np.inf)
        wanted = slope.copy()  # shut pairs do not all go to one bixel
        openings = [self._moved(replace(own), slope, wanted) for own in self.openings]
        return replace(self, openings=openings)

    def _moved(self, own: Opening, slope: Vector, wanted: Vector) -> Opening:
        low, high = AT_AN_END, 1 - AT_AN_END
        if own.first < own.last:
            if own.left > high and slope[own.first - 1] < 0:
                own.first, own.left = own.first - 1, 0.0
            elif own.left < low and slope[own.first + 1] > 0:
                own.first += 1
                own.left = own.right if own.first == own.last else 1.0
        if own.first < own.last:
            if own.right > high and slope[own.last + 1] < 0:
                own.last, own.right = own.last + 1, 0.0
            elif own.right < low and slope[own.last - 1] > 0:
                own.last, own.right = own.last - 1, 1.0
        elif own.left > high and min(slope[own.first - 1], slope[own.last + 1]) < 0:
            if slope[own.first - 1] < slope[own.last + 1]:
                own.first, own.left, own.right = own.first - 1, 0.0, 1.0
            else:
                own.last, own.left, own.right = own.last + 1, 1.0, 0.0
        elif own.left < low and (own.is_shut or slope[own.first] > 0):
            places = self.bixels.rows[own.row][2]
            best = places.start + int(wanted[places].argmin())
            own.first = own.last = best
            own.left, own.is_shut = 0.0, not wanted[best] < 0
            wanted[best] = max(wanted[best], 0.0)
        return own

    def without_slits(self) -> "Shapes":
        """With the pairs shut that leave next to nothing open."""

        def is_slit(own: Opening) -> bool:
            return own.last - own.first < 2 and sum(s for _, s in own.leaves) < AT_AN_END

        openings = [
            replace(own, last=own.first, left=0.0, is_shut=True) if is_slit(own) else own
            for own in self.openings
        ]
        return replace(self, openings=openings)

    def merged(self) -> "Shapes":
        """The same fluence, with one segment for all whose leaves stand in the same bixels."""
        keys: list[list[tuple[int, ...]]] = [[] for _ in self.weight]
        for own in self.openings:
            keys[own.segment] += [(own.first, own.last)] * (not own.is_shut)
        into = np.array([keys.index(key) for key in keys])
        kept, new = np.unique(into, return_inverse=True)
        variables = np.split(
            self.point[len(keys) :], np.cumsum(np.bincount(self.owners, None, len(keys)))
        )
        sums = [sum(variables[k] for k in np.flatnonzero(into == own)) for own in kept]
        weight = np.bincount(new, self.weight).astype(float)
        openings = [replace(o, segment=new[o.segment]) for o in self.openings if o.segment in kept]
        return Shapes(self.bixels, self.beam[kept], weight, openings).at(np.hstack([weight, *sums]))

    def segments(self, mu_per_weight: float) -> Segments:
        """The leaf tips of the segments that are open anywhere, with those of like shape merged."""
        return self.merged()._segments(mu_per_weight)

    def _segments(self, mu_per_weight: float) -> Segments:
        bixels = self.bixels
        pair_z = np.unique([z for _, z, _ in bixels.rows])
        left, right = np.zeros((2, len(pair_z), len(self.weight)))
        for own in self.openings:
            at = np.searchsorted(pair_z, bixels.rows[own.row][1]), own.segment
            first, last, width = *bixels.centre[[own.first, own.last]], bixels.width[own.first]
            if own.first == own.last:
                left[at], right[at] = first - own.left * width / 2, first + own.left * width / 2
            else:
                left[at] = first + (0.5 - own.left) * width
                right[at] = last + (own.right - 0.5) * width
        right = np.maximum(left, right)
        used = (right > left).any(axis=0) & (self.weight > 0)
        tips = left[:, used], right[:, used]
        return Segments(self.beam[used], self.weight[used], pair_z, *tips, mu_per_weight)


def swept(bixels: Bixels, w: Vector, count: int) -> Shapes:
    """First shapes: each row is swept from left to right, and looked at in equal spans of time."""
    fluence = bixels.spread(w, 0.0)
    closing = [np.cumsum(np.maximum(np.diff(fluence[at], prepend=0), 0)) for *_, at in bixels.rows]
    beams = np.array([beam for beam, *_ in bixels.rows])
    times = np.zeros(beams.max() + 1)
    np.maximum.at(times, beams, [row[-1] for row in closing])
    counts = shared_out(times, count)
    beam = np.repeat(np.arange(len(counts)), counts)
    spans, openings = times[beam] / counts[beam], []
    for segment, (own, span) in enumerate(zip(beam, spans, strict=True)):
        start = span * (segment - counts[:own].sum())
        for row in map(int, np.flatnonzero(beams == own)):
            places = bixels.rows[row][2]
            ends = closing[row] + (times[own] - closing[row][-1]) / 2
            opened = np.minimum(ends, start + span) - np.maximum(ends - fluence[places], start)
            shares = np.where(bixels.column[places] >= 0, np.maximum(opened / span, 0), -1)
            first = last = int(shares.argmax())
            while shares[first] > 0.5 and shares[first - 1] >= 0:
                first -= 1
            while shares[last] > 0.5 and shares[last + 1] >= 0:
                last += 1
            at = places.start + first, places.start + last
            openings.append(Opening(segment, row, *at, shares[first], shares[last]))
    return Shapes(bixels, beam, spans, openings)


def shared_out(times: Vector, count: int) -> Indices:
    """The segments of beams that take these times, by Sainte-Laguë's rule."""
    needs, counts = times**_NEED, np.zeros(len(times), int)
    for _ in range(count if needs.any() else 0):
        counts[np.argmax(needs / (2 * counts + 1))] += 1
    return counts
