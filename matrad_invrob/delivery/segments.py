"""Step-and-shoot apertures, and the fluence that they give in matRad's leaf model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.patient.beams import Beam

_ROUNDING_MM = 1e-6


@dataclass(frozen=True, eq=False)
class Segments:
    """Apertures in the order of their beams. Lengths are in mm at the isocentre."""

    beam: Indices  # for each segment, its place in ``Case.beams``, from 0
    weight: Vector  # per fraction, in the units of ``w``
    pair_z: Vector  # of each leaf pair
    left: Matrix  # x of the leaf tips, pairs x segments
    right: Matrix  # the same as ``left`` where a pair is closed
    mu_per_weight: float

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def monitor_units(self) -> Vector:
        """Those of each segment, per fraction."""
        return self.mu_per_weight * self.weight


def fluence(segments: Segments, beams: Sequence[Beam]) -> Vector:
    """The weights w: a bixel counts with the share of its width that lies between the leaves."""
    w = np.zeros(sum(len(beam.columns) for beam in beams))
    for number, beam in enumerate(beams):
        own, half = segments.beam == number, beam.width / 2
        left, right = segments.left[:, own], segments.right[:, own]
        pair = np.abs(beam.z[:, None] - segments.pair_z).argmin(axis=1)
        x = beam.x[:, None]
        opening = np.maximum(
            np.minimum(right[pair], x + half) - np.maximum(left[pair], x - half), 0
        )
        covered = np.zeros(left.shape)
        np.add.at(covered, pair, opening)
        if not np.allclose(covered, right - left, rtol=0, atol=_ROUNDING_MM * len(x)):
            raise InputError(f"a segment of beam {number + 1} is open where dij has no bixel.")
        w[beam.columns] = opening @ segments.weight[own] / beam.width
    return w
