"""matRad's beams in the treatment room of IEC 61217.

matRad's axes are DICOM's for the patient, and its angles are IEC's for one who lies head first and
supine. Its x and z in the beam's eye view are then X and Y of the collimator.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.patient.beams import Beam
from matrad_invrob.patient.case import Case

_UP = {"S": (0, -1, 0), "P": (0, 1, 0), "DL": (-1, 0, 0), "DR": (1, 0, 0)}  # in the patient
_TO_THE_GANTRY = {"HF": (0, 0, 1), "FF": (0, 0, -1)}
_ON_ITS_RAY_MM = 10.0
_BEAMS_TRIED = 4


class Angles(NamedTuple):
    """In degrees, from 0 to below 360."""

    gantry: float
    couch: float
    collimator: float


def _to_table(position: str) -> Matrix:
    """From the patient's axes to those of the table top."""
    if position[:2] not in _TO_THE_GANTRY or position[2:] not in _UP:
        raise InputError(f"a plan cannot be exported for the patient position {position[:8]}.")
    along, up = _TO_THE_GANTRY[position[:2]], _UP[position[2:]]
    return np.array([np.cross(along, up), along, up], float)


def _head(gantry: float, couch: float) -> Matrix:
    """The columns are X, Y and Z of the gantry, in the axes of the table top."""
    return Rotation.from_euler("ZY", [-couch, gantry], degrees=True).as_matrix()


def _in_patient(beam: Beam) -> Matrix:
    return _to_table("HFS").T @ _head(beam.gantry, beam.couch)


def angles_of(beam: Beam, position: str) -> Angles:
    """Those that give this beam in a patient who lies so."""
    gantry, couch, collimator = beam.gantry, beam.couch, 0.0
    if position != "HFS":
        wanted = _to_table(position) @ _in_patient(beam)
        x, y, z = wanted[:, 2].round(12)
        couch = (np.degrees(np.arctan2(-y, x)) + 90) % 180 - 90 if y else 0.0
        across = x * np.cos(np.radians(couch)) - y * np.sin(np.radians(couch))
        gantry = np.degrees(np.arctan2(across, z))
        rest = _head(gantry, couch).T @ wanted
        collimator = np.degrees(np.arctan2(rest[1, 0], rest[0, 0]))
    return Angles(*(round(float(own), 8) % 360 for own in (gantry, couch, collimator)))


def isocentres(case: Case) -> list[Vector]:
    """Each beam's, in the patient's coordinates. Before version 3.1, stf counted from the cube."""
    stated = [beam.isocentre for beam in case.beams if beam.isocentre is not None]
    if len(stated) < len(case.beams):
        raise InputError("stf has no isoCenter, which an RT Plan needs.")
    axes = case.ct_grid.x, case.ct_grid.y, case.ct_grid.z
    offsets = np.array([[0.0, 2 * axis[0] - axis[1]] for axis in axes]).T
    now, then = _off_their_rays(case, case.beams[:_BEAMS_TRIED], offsets)
    is_old = then < min(now / 2, _ON_ITS_RAY_MM)
    if not is_old and now > _ON_ITS_RAY_MM + case.beams[0].width:
        warn(
            f"The dose in dij lies {now:.0f} mm off the rays of stf. Check the exported isocentre."
        )
    return [centre + offsets[int(is_old)] for centre in stated]


def _off_their_rays(case: Case, beams: Sequence[Beam], offsets: Matrix) -> Vector:
    """For each offset of the isocentres, how far central beamlets' dose is from their rays."""
    grid, distances = case.dose_grid, [np.zeros(len(offsets))]
    for beam in (own for own in beams if len(own.columns)):
        own = np.hypot(beam.x - beam.x.mean(), beam.z - beam.z.mean()).argmin()
        dose = (case.dose @ np.eye(1, case.dose.shape[1], beam.columns[own])[0]) ** 2
        if len(lit := np.flatnonzero(dose)):
            y, x, z = np.unravel_index(lit, grid.shape, order="F")
            centre = np.average(np.c_[grid.x[x], grid.y[y], grid.z[z]], 0, dose[lit])
            seen = (centre - beam.isocentre - offsets) @ _in_patient(beam)
            ray = np.outer(1 - seen[:, 2] / beam.source_distance, [beam.x[own], beam.z[own]])
            distances.append(np.linalg.norm(seen[:, :2] - ray, axis=1))
    return np.max(distances, axis=0)
