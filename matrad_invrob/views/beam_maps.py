"""A plan's weights as each beam's eye sees them."""

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.patient.beams import Beam
from matrad_invrob.patient.case import Case

_DECIMALS = 3  # of a millimetre: spots that agree to that lie on one ray


class BeamMap:
    """A beam's rays, at ``x`` and ``z`` in mm at the isocentre, and any energy layers."""

    def __init__(self, beam: Beam, number: int) -> None:
        self.beam, self.number = beam, number
        couch = f", couch {beam.couch:g}°" if beam.couch else ""
        self.title = f"{number + 1}: {beam.gantry:g}°{couch}"
        places = np.c_[beam.x, beam.z].round(_DECIMALS)
        rays, ray_of = np.unique(places, axis=0, return_inverse=True)
        self.x, self.z = rays.T
        self._ray_of = ray_of.ravel()
        self.has_spots = beam.energy is not None
        energy = np.zeros(0) if beam.energy is None else beam.energy
        self.energies, self._layer_of = np.unique(energy, return_inverse=True)

    def rays(self, w: Vector) -> Vector:
        """The weight of each ray, summed over its energies."""
        return np.bincount(self._ray_of, w[self.beam.columns], len(self.x)).astype(float)

    def layers(self, w: Vector) -> Vector:
        """The weight of each energy."""
        own = w[self.beam.columns] if self.has_spots else None
        return np.bincount(self._layer_of, own, len(self.energies)).astype(float)

    def spots_in_words(self, w: Vector) -> str:
        """How many spots and layers have any weight; empty for photons."""
        if not self.has_spots:
            return ""
        spots, layers = (int(np.count_nonzero(v)) for v in (w[self.beam.columns], self.layers(w)))
        return f"{spots:,} spot{'s' * (spots != 1)}, {layers} layer{'s' * (layers != 1)}"


def beam_maps(case: Case) -> list[BeamMap]:
    """One for each beam that has beamlets; none where the case does not say where they lie."""
    return [BeamMap(beam, number) for number, beam in enumerate(case.beams) if len(beam.columns)]


def field_of(maps: list[BeamMap]) -> tuple[float, float, float, float]:
    """Left, right, bottom and top of the box that holds every beam, so that all have one scale."""
    rim = max(own.beam.width for own in maps) / 2
    x, z = np.concatenate([own.x for own in maps]), np.concatenate([own.z for own in maps])
    return x.min() - rim, x.max() + rim, z.min() - rim, z.max() + rim
