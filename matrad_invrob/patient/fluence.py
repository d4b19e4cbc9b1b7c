"""The second differences of a photon fluence, of which its roughness is made."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Mask, Sparse
from matrad_invrob.patient.beams import Beam


def second_differences(beams: Sequence[Beam], gives_dose: Mask) -> Sparse:
    """A row for each three beamlets in a line along x or z, among those that give dose."""
    triples = []
    for beam in beams:
        if not (used := gives_dose[beam.columns]).any():
            continue
        x, z = (np.round((at[used] - at.min()) / beam.width).astype(int) for at in (beam.x, beam.z))
        field = np.full((x.max() + 1, z.max() + 1), -1)
        field[x, z] = beam.columns[used]
        for lines in (field, field.T):
            own = np.stack([lines[:-2], lines[1:-1], lines[2:]], axis=-1).reshape(-1, 3)
            triples.append(own[own.min(axis=1) >= 0])
    columns = np.concatenate([np.zeros((0, 3), int), *triples])
    entries = (
        np.tile([1.0, -2.0, 1.0], len(columns)),
        columns.ravel(),
        3 * np.arange(len(columns) + 1),
    )
    return sp.csr_array(entries, shape=(len(columns), len(gives_dose)))
