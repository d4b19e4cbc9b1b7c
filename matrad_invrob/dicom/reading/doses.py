"""The doses in a folder, in Gy for the whole course."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.dicom.reading.files import File, numbers, pixels, text
from matrad_invrob.dicom.reading.planes import Plane, edges_of
from matrad_invrob.errors import InputError, warn
from matrad_invrob.patient.case import Grid
from matrad_invrob.patient.grids import Resampler

_OF_A_COURSE = "PLAN", "MULTI_PLAN", "PLAN_OVERVIEW", "RECORD", "FRACTION", ""


@dataclass(frozen=True, eq=False)
class Dose:
    """One file's, or the sum of the beams of one plan."""

    files: Sequence[File]

    def grid(self) -> Grid:
        """That of its first file."""
        return _read(self.files[0])[0]

    def on(self, grid: Grid) -> Vector:
        """Interpolated, and 0 beyond the edges of its own voxels."""
        total = np.zeros(grid.size)
        for own, dose in map(_read, self.files):
            x, y, z = (_drawn_in(getattr(grid, axis), getattr(own, axis)) for axis in "xyz")
            total += Resampler(own, Grid(x, y, z)).apply(dose)
        return total


def _drawn_in(points: Vector, axis: Vector) -> Vector:
    low, high = edges_of(axis)[[0, -1]]
    return np.where((points > low) & (points < high), np.clip(points, axis[0], axis[-1]), points)


def _read(file: File) -> tuple[Grid, Vector]:
    with file.reading():
        data = file.whole()
        plane, frames = Plane.of(data), pixels(data)
        offsets = numbers(data, "GridFrameOffsetVector", len(frames))
        # Offsets that do not start at 0 are positions.
        z = offsets if offsets[0] else plane.z + plane.normal * offsets
        order, (scale,) = np.argsort(z), numbers(data, "DoseGridScaling", 1)
        if len(z) < 2 or np.diff(z[order]).min() <= 0 or scale <= 0:
            raise InputError("its dose is no cube with a scale and distinct planes.")
        cube = scale * plane.upright(frames)[order].swapaxes(1, 2)
        return Grid(plane.x, plane.y, z[order]), cube.ravel()


def doses_in(
    files: Sequence[File], frames: frozenset[str], beams_of: dict[str, int]
) -> dict[str, Dose]:
    """By their variables' names, with notes on the rest. ``beams_of`` counts each plan's beams."""
    whole, beams, planned = [], defaultdict(list), set()
    for file in files:
        with file.reading():
            data = file.whole()
            units, kind, sum_of = (
                text(data, f"Dose{k}").upper() for k in ("Units", "Type", "SummationType")
            )
            plans = data.get("ReferencedRTPlanSequence") or [None]
            plan = text(plans[0], "ReferencedSOPInstanceUID") if plans[0] else ""
            frame = text(data, "FrameOfReferenceUID")
        fault = (
            (
                frames
                and frame
                and frame not in frames
                and "it is of another frame of reference than the CT"
            )
            or (int(data.get("NumberOfFrames") or 1) < 2 and "it has no cube")
            or (units != "GY" and "it is not in Gy")
            or (kind == "ERROR" and "it is a difference")
            or (sum_of not in (*_OF_A_COURSE, "BEAM") and "it is not that of a whole course")
        )
        if fault:
            warn(f"The dose in {file.name} is left out: {fault}.")
        elif sum_of == "BEAM":
            beams[plan, kind].append(file)
        else:
            whole.append(Dose([file]))
            planned.add((plan, kind))
    for (plan, kind), own in beams.items():
        if (plan, kind) in planned:
            continue
        if beams_of.get(plan, len(own)) != len(own):
            warn(f"Only {len(own)} of a plan's {beams_of[plan]} beams have a dose. It is left out.")
        else:
            warn(f"The doses of {len(own)} beams of one plan are added up.")
            whole.append(Dose(own))
    if len(whole) < 2:
        return dict(zip(["dose"], whole, strict=False))
    named = {f"dose{number}": dose for number, dose in enumerate(whole, 1)}
    listed = "; ".join(f"{name} is {dose.files[0].name}" for name, dose in named.items())
    warn(f"There are several doses: {listed}.")
    return named


def count_beams(plans: Sequence[File]) -> dict[str, int]:
    """By each plan's UID, its beams that give dose."""
    counts = {}
    for file in plans:
        with file.reading():
            data = file.whole()
            beams = [*data.get("BeamSequence", ()), *data.get("IonBeamSequence", ())]
            kinds = [text(beam, "TreatmentDeliveryType") or "TREATMENT" for beam in beams]
        if count := kinds.count("TREATMENT"):
            counts[file["SOPInstanceUID"]] = count
    return counts
