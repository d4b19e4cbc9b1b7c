"""Where the beamlets of a case lie, as the machine sees them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InputError

SOURCE_DISTANCE = 1000.0  # mm, as in nearly every linac


@dataclass(frozen=True, eq=False)
class Beam:
    """One beam of ``stf``. Each array has an entry for each of its beamlets."""

    gantry: float  # degrees
    couch: float  # degrees
    modality: str
    width: float  # of a beamlet, or between spots, in mm at the isocentre
    columns: Indices  # of the dose matrix, from 0 and rising
    x: Vector  # in the beam's eye view, mm at the isocentre; leaves move along x
    z: Vector
    energy: Vector | None = None  # MeV per nucleon; None for photons
    source_distance: float = SOURCE_DISTANCE  # from the isocentre, in mm
    isocentre: Vector | None = None  # x, y and z as stf has them, if it does
    megavolts: float | None = None  # of photons, if stf says
    range_shifter: Vector | None = None  # mm of water before each spot; None if there is none

    @property
    def axis(self) -> Vector:
        """The unit vector from the source to the isocentre, along the patient's x, y and z."""
        gantry, couch = np.radians([self.gantry, self.couch])
        across = -np.sin(gantry)
        return np.array([across * np.cos(couch), np.cos(gantry), -across * np.sin(couch)])


class Beams(Sequence[Beam]):
    """Beams that are read when first used, since few commands need them.

    ``read`` gives them, or raises an ``InputError`` with a clause that says why there are none.
    """

    def __init__(self, read: Callable[[], Sequence[Beam]]) -> None:
        self._read = read

    @cached_property
    def _found(self) -> tuple[tuple[Beam, ...], str]:
        try:
            return tuple(self._read()), ""
        except InputError as error:
            return (), str(error).rstrip(".")

    @property
    def why_none(self) -> str:
        """The clause that ``read`` raised, or ""."""
        return self._found[1]

    def __len__(self) -> int:
        return len(self._found[0])

    def __getitem__(self, index: Any) -> Any:
        return self._found[0][index]
