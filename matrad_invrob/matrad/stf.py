"""The beams of ``stf``, matched to the columns of ``dij``."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.patient.beams import SOURCE_DISTANCE, Beam, Beams

_NUMBERS = ("beamNum", "rayNum", "bixelNum")
_RAY_COUNTS = "numOfRaysPerBeam"
_WANTED = ["gantryAngle", "couchAngle", "radiationMode", "bixelWidth", "SAD", "isoCenter"]
_WANTED += ["ray.rayPos_bev", "ray.energy", "ray.rangeShifter"]


def stored_beams(path: Path | None, dij: Mapping[str, Any], beamlets: int, modality: str) -> Beams:
    """The beams of the ``stf`` in this file, read on first use."""
    numbering = {name: dij.get(name) for name in (*_NUMBERS, _RAY_COUNTS)}
    return Beams(partial(_read_file, path, path and _stamp(path), numbering, beamlets, modality))


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _read_file(
    path: Path | None, stamp: object, dij: Mapping[str, Any], beamlets: int, modality: str
) -> tuple[Beam, ...]:
    if modality == "brachy":
        raise InputError("brachytherapy has sources, not beams")
    if path is None:
        raise InputError("the workspace has no stf, which says where the beamlets lie")
    if _stamp(path) != stamp:
        raise InputError(f"{path}, which holds stf, has changed or gone since it was loaded")
    stf = read_variables(path, [f"stf.{name}" for name in _WANTED]).get("stf")
    return read_beams(stf, dij, beamlets, modality)


def read_beams(stf: Any, dij: Mapping[str, Any], beamlets: int, modality: str) -> tuple[Beam, ...]:
    """Each beam of ``stf`` in its order, or an ``InputError`` that is one clause."""
    beams = fields.items(stf)
    if not beams or not all(isinstance(beam, dict) for beam in beams):
        raise InputError(f"stf should be a struct array, but is {fields.describe(stf)}")
    modes = [fields.word(beam.get("radiationMode")) or modality for beam in beams]
    if "brachy" in modes:
        raise InputError("brachytherapy has sources, not beams")
    rays = [fields.items(beam.get("ray")) for beam in beams]
    energies = [
        [_energies(ray, f"stf({i}).ray({j})", mode) for j, ray in enumerate(own, 1)]
        for i, (own, mode) in enumerate(zip(rays, modes, strict=True), 1)
    ]
    if beamlets == len(beams) < sum(map(len, rays)) and set(modes) == {"photons"}:
        raise InputError(
            "dij is of a conformal plan, with one weight for each whole field. Compute it again "
            "without pln.propOpt.conf3D, so that each bixel has a weight"
        )
    numbers = _numbering(dij, [[len(ray) for ray in beam] for beam in energies], beamlets)
    found = []
    for i, beam in enumerate(beams):
        name, columns = f"stf({i + 1})", np.flatnonzero(numbers[:, 0] == i)
        places = np.reshape([_place(ray, name, j) for j, ray in enumerate(rays[i], 1)], (-1, 3))
        x, _, z = places[numbers[columns, 1]].T
        spots = [energies[i][ray][spot] for _, ray, spot in numbers[columns]]
        energy = None if modes[i] == "photons" else np.array(spots)
        gantry, couch = _angle(beam, name, "gantryAngle"), _angle(beam, name, "couchAngle")
        width = fields.positive(beam.get("bixelWidth"), f"{name}.bixelWidth")
        distance = fields.scalar(beam.get("SAD"))
        distance = distance if distance and 0 < distance < np.inf else SOURCE_DISTANCE
        own = Beam(gantry, couch, modes[i], width, columns, x, z, energy, distance)
        found.append(_with_head(own, beam.get("isoCenter"), rays[i], numbers[columns, 1:]))
    return tuple(found)


def _with_head(beam: Beam, centre: Any, rays: list[Any], spots: Indices) -> Beam:
    """With what only an export needs, as far as stf has it."""
    if fields.is_numeric(centre) and centre.size == 3 and np.isfinite(centre).all():
        beam = replace(beam, isocentre=centre.ravel().astype(float))
    if beam.energy is None:
        return replace(
            beam, megavolts=fields.scalar(fields.lookup(rays[0], "energy")) if rays else None
        )
    shifters = [fields.items(fields.lookup(ray, "rangeShifter")) for ray in rays]
    each = (shifters[ray][spot] if spot < len(shifters[ray]) else None for ray, spot in spots)
    water = np.array([fields.scalar(fields.lookup(own, "eqThickness")) or 0.0 for own in each])
    return replace(beam, range_shifter=water) if water.any() else beam


def _energies(ray: Any, name: str, modality: str) -> Vector:
    """One for each beamlet of a ray."""
    if modality == "photons":
        return np.zeros(1)
    stored = fields.lookup(ray, "energy")
    return np.empty(0) if stored is None else fields.numbers(stored, f"{name}.energy")


def _place(ray: Any, beam: str, number: int) -> Vector:
    name = f"{beam}.ray({number}).rayPos_bev"
    place = fields.numbers(fields.lookup(ray, "rayPos_bev"), name)
    if place.size != 3 or not np.isfinite(place).all():
        raise InputError(f"{name} should be three finite numbers")
    return place


def _angle(beam: dict[str, Any], name: str, field: str) -> float:
    angle = fields.scalar(beam.get(field))
    if angle is None or not np.isfinite(angle):
        found = fields.describe(beam.get(field))
        raise InputError(f"{name}.{field} should be one finite number, but is {found}")
    return angle


def _numbering(dij: Mapping[str, Any], counts: list[list[int]], beamlets: int) -> Indices:
    """The beam, ray and beamlet of each column, from 0. ``counts`` are the beamlets of each ray."""
    misfit = "stf does not belong to this dij"
    stated, own = fields.lookup(dij, _RAY_COUNTS), [len(beam) for beam in counts]
    if fields.is_numeric(stated) and stated.ravel().tolist() != own:
        theirs = " + ".join(f"{count:g}" for count in stated.ravel())
        raise InputError(f"{misfit}: it has {' + '.join(map(str, own))} rays, and dij {theirs}")
    in_order = [
        (i, j, k) for i, beam in enumerate(counts) for j, n in enumerate(beam) for k in range(n)
    ]
    stored = [fields.lookup(dij, name) for name in _NUMBERS]
    if not all(fields.is_numeric(each) and each.size == beamlets for each in stored):
        if len(in_order) != beamlets:
            raise InputError(f"{misfit}: it has {len(in_order)} beamlets, and dij {beamlets}")
        return np.array(in_order, dtype=np.intp)
    numbers = np.column_stack([each.ravel() for each in stored]).astype(float)
    numbers -= numbers.min(axis=0) != 0  # pyRadPlan counts from 0
    if all(count == 1 for beam in counts for count in beam):
        numbers[:, 2] = 0  # ompMC numbers a ray's one bixel as the ray
    left = set(in_order)
    for column, key in enumerate(map(tuple, numbers.tolist()), 1):
        if key not in left:
            raise InputError(
                f"{misfit}: dij.beamNum, rayNum and bixelNum give column {column} a beamlet that "
                "stf lacks, or that another column has"
            )
        left.remove(key)
    # Spots can be removed from dij alone, but only its ray counts tell that from another stf.
    if left and stated is None:
        raise InputError(f"{misfit}: it has {len(in_order)} beamlets, and dij {beamlets}")
    return numbers.astype(np.intp)
