"""A machine's leaf pairs over the bixels of all beams.

A track is the way of one pair across one beam. It is cut into cells by the bixels' edges, and
positions along it are counted in cells.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Mask, Sparse, Vector
from matrad_invrob.delivery.leaves import lattice_of
from matrad_invrob.delivery.machine import SegmentLimits
from matrad_invrob.delivery.segments import ROUNDING_MM, overlaps
from matrad_invrob.errors import InputError
from matrad_invrob.patient.beams import Beam


def leaf_edges(beam: Beam, widths: Sequence[float], reach: float) -> Vector:
    """Those between the pairs, along z. A list of widths is centred on the beam's axis.

    One width, or else the bixels', is fitted to their rows and goes beyond ``reach`` both ways.
    """
    if len(widths) > 1:
        return np.cumsum([0.0, *widths]) - sum(widths) / 2
    width = widths[0] if widths else beam.width
    edge = (beam.z[0] + beam.width / 2 + ROUNDING_MM) % beam.width - ROUNDING_MM
    count = np.ceil((reach + 2 * beam.width) / width)
    return edge + width * np.arange(-count, count + 1)


class Collimator:
    """``beam``, ``z``, ``height``, ``start`` and ``step`` have an entry for each track, in mm."""

    def __init__(self, beams: Sequence[Beam], limits: SegmentLimits) -> None:
        self.limits, count = limits, sum(len(beam.columns) for beam in beams)
        places = [lattice_of(beam, number)[0] for number, beam in enumerate(beams)]
        self.cells = 2 + max(int(own.max()) for own in places)  # the last has no bixel
        tracks: list[tuple[float, ...]] = []
        entries, self.beam_of_bixel = [], np.zeros(count, int)
        for number, (beam, place) in enumerate(zip(beams, places, strict=True)):
            self.beam_of_bixel[beam.columns] = number
            edges = leaf_edges(beam, limits.leaf_width_mm, np.abs(beam.z).max())
            shares = overlaps(beam.z, beam.width, edges[:-1], edges[1:])
            for pair in np.flatnonzero(shares.any(axis=0)):
                own, (low, high) = np.flatnonzero(shares[:, pair]), edges[pair : pair + 2]
                cells = len(tracks) * self.cells + place[own]
                entries.append([shares[own, pair], beam.columns[own], cells])
                start = beam.x.min() - beam.width / 2
                tracks.append((number, (low + high) / 2, high - low, start, beam.width))
        if not tracks:
            raise InputError("the machine's leaves do not reach the bixels of any beam.")
        owners, self.z, self.height, self.start, self.step = np.transpose(tracks)
        self.beam: Indices = owners.astype(int)
        share, *where = np.hstack(entries)
        shape = count, len(tracks) * self.cells
        self.to_bixels: Sparse = sp.csr_array((share, np.array(where, np.int32)), shape=shape)
        covered = self.to_bixels.sum(axis=0).reshape(-1, self.cells) * self.step[:, None]
        self.usable: Mask = covered > self.height[:, None] - 1e3 * ROUNDING_MM
        self._find_runs()

    def _find_runs(self) -> None:
        """For each cell, the ends of the nearest run of usable cells that holds the least gap."""
        self._runs = np.zeros((2, *self.usable.shape))
        middles = np.arange(self.cells)[:, None] + 0.5
        for track, usable in enumerate(self.usable):
            runs = np.flatnonzero(np.diff(usable, prepend=False)).reshape(-1, 2)
            runs = runs[np.diff(runs)[:, 0] * self.step[track] >= self.limits.min_gap_mm]
            if len(runs):
                nearest = np.maximum(runs[:, 0] - middles, middles - runs[:, 1]).argmin(axis=1)
                self._runs[:, track] = runs[nearest].T

    def run_at(self, track: Indices, position: Vector) -> tuple[Vector, Vector]:
        """How far an opening there may reach. Both ends are 0 where the pair cannot open."""
        low, high = self._runs[:, track, np.clip(position, 0, self.cells - 1).astype(int)]
        return low, high

    def slopes(self, by_bixel: Vector) -> Vector:
        """What a unit of fluence costs in each cell: tracks x cells."""
        own = (1 - self.limits.transmission) * (by_bixel @ self.to_bixels)
        return own.reshape(-1, self.cells)
