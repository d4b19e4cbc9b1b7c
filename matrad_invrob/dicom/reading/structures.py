"""A structure set as matRad's structures: which are targets, and which is the body."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from matrad_invrob.arrays import Vector
from matrad_invrob.dicom.reading.contours import Roi, StructureSet, voxels_of
from matrad_invrob.dicom.reading.planes import edges_of
from matrad_invrob.errors import warn
from matrad_invrob.monitor import tell
from matrad_invrob.patient.case import Grid, Structure

TARGET_TYPES = "PTV", "CTV", "GTV", "ITV"
_DEVICES = "SUPPORT", "FIXATION", "BOLUS", "CONTROL", "MARKER", "ISOCENTER", "REGISTRATION"
_TARGET = re.compile(r"(i?[pcgi]tv|target|tumou?r)(?![a-z]{3})", re.I)
_HELPER = re.compile(r"ring|shell|minus|avoid|sub\b", re.I)
_BODY = re.compile(r"body|external|skin|outline|patient|outer ?contour|k(ö|oe)rper", re.I)
_HOLDS = 0.8  # of the other structures' voxels, that a body has
_TISSUE_HU = -400
_PRIORITIES = {"TARGET": 1.0, "OAR": 2.0, "EXTERNAL": 3.0, "IGNORED": 4.0}


def structures_of(
    drawn: StructureSet | None, slices: Vector, grid: Grid, hounsfield: Any
) -> tuple[Structure, ...]:
    """Those that have a volume. Notes say what was left out, and what was guessed."""
    rois, found, names = [], [], Counter[str]()
    for roi in drawn.rois if drawn else ():
        tell(roi.name)
        if len(voxels := _voxels(roi, slices, grid)):
            name = roi.name
            while names[name.casefold()]:
                names[roi.name.casefold()] += 1
                name = f"{roi.name} ({names[roi.name.casefold()]})"
            if name != roi.name:
                warn(f'Several structures are called "{roi.name}". This one is now "{name}".')
            names[name.casefold()] += 1
            rois.append(roi)
            found.append(Structure(name, voxels, _kind(roi), colour=roi.colour))
    found = _with_body(_with_targets(found, rois), hounsfield)
    return tuple(replace(own, priority=_PRIORITIES[own.kind]) for own in found)


def _voxels(roi: Roi, slices: Vector, grid: Grid) -> Any:
    if not roi.planes:
        warn(f'"{roi.name}" is left out: {roi.fault}.')
        return ()
    voxels = voxels_of(roi, slices, grid)
    points = np.vstack(
        [np.c_[own, np.full(len(own), z)] for z in roi.planes for own in roi.planes[z]]
    )
    axes = grid.x, grid.y, grid.z
    low, high = np.transpose([edges_of(axis)[[0, -1]] for axis in axes])
    room = (high - low) / [len(axis) for axis in axes]
    is_inside = np.all((points > low - room) & (points < high + room), axis=1)
    if not is_inside.any() and not len(voxels):
        warn(f'"{roi.name}" is left out: it lies outside the CT.')
    elif not len(voxels):
        centre = points[is_inside].mean(axis=0)
        x, y, z = (np.abs(axis - at).argmin() for axis, at in zip(axes, centre, strict=True))
        warn(f'"{roi.name}" holds no centre of a voxel, so it gets the nearest voxel.')
        return np.array([np.ravel_multi_index((y, x, z), grid.shape, order="F")])
    elif not is_inside.all():
        warn(f'"{roi.name}" reaches beyond the CT, and is cut off there.')
    return voxels


def _kind(roi: Roi) -> str:
    kinds = dict.fromkeys(TARGET_TYPES, "TARGET") | dict.fromkeys(_DEVICES, "IGNORED")
    return (kinds | {"EXTERNAL": "EXTERNAL"}).get(roi.kind, "OAR")


def _with_targets(found: list[Structure], rois: Sequence[Roi]) -> list[Structure]:
    """A name counts where a structure has no type, or where no type is that of a target."""
    is_typed, guessed = any(own.kind == "TARGET" for own in found), []
    for number, roi in enumerate(rois):
        is_open = roi.kind in ("", "NONE", "UNDEFINED") or not (is_typed or roi.kind == "AVOIDANCE")
        if is_open and _TARGET.match(roi.name) and not _HELPER.search(roi.name):
            found[number] = replace(found[number], kind="TARGET")
            guessed.append(found[number].name)
    if guessed:
        warn(f"Guessed to be targets, by their names: {', '.join(guessed)}.")
    elif not is_typed:
        warn("No structure is a target by its type or its name. matRad needs one to aim beams at.")
    return found


def _with_body(found: list[Structure], hounsfield: Any) -> list[Structure]:
    """matRad computes dose only within contours, so there must be one round the patient."""
    if any(own.kind == "EXTERNAL" for own in found):
        return found
    patient = [own for own in found if own.kind != "IGNORED"]
    if largest := max(patient, key=lambda own: len(own.voxels), default=None):
        others = [own.voxels for own in patient if own is not largest]
        is_named = bool(_BODY.search(largest.name))
        is_round = (
            len(others) > 1 and np.isin(np.concatenate(others), largest.voxels).mean() > _HOLDS
        )
        if largest.kind == "OAR" and (is_named or is_round):
            warn(
                f"Guessed to be the body, by its {'name' if is_named else 'size'}: {largest.name}."
            )
            return [replace(own, kind="EXTERNAL") if own is largest else own for own in found]
    if hounsfield is None or not (tissue := hounsfield > _TISSUE_HU).any():
        return found
    parts = ndimage.label(tissue)[0]
    body = parts == 1 + np.bincount(parts.ravel("K"))[1:].argmax()
    for plane in np.moveaxis(body, 2, 0):
        plane[:] = ndimage.binary_fill_holes(plane)
    name = "Body" + " (guessed)" * any(own.name.casefold() == "body" for own in found)
    warn(
        f'No structure is the body, so "{name}" is guessed from the CT: the largest part above '
        f"{_TISSUE_HU} HU. It may include the couch."
    )
    return [*found, Structure(name, np.flatnonzero(body.ravel("F")), "EXTERNAL")]
