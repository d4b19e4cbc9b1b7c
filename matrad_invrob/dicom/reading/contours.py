"""The contours of a structure set, and the voxels whose centres they enclose."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pydicom import Dataset

from matrad_invrob.arrays import Indices, Mask, Matrix, Vector
from matrad_invrob.dicom.identity import masked
from matrad_invrob.dicom.reading.files import File, numbers, text
from matrad_invrob.dicom.reading.planes import edges_of
from matrad_invrob.errors import InputError
from matrad_invrob.monitor import tell
from matrad_invrob.names import printable
from matrad_invrob.patient.case import Grid

_MOST_STRUCTURES, _MOST_POINTS, _MOST_CROSSINGS = 1000, 20 * 10**6, 20 * 10**6
_FLAT_MM = 0.1  # within which a contour lies in one plane
_ON_A_SLICE = 0.25  # of the step between slices


@dataclass(eq=False)
class Roi:
    """A region of interest, as the file has it."""

    name: str
    kind: str  # its RTROIInterpretedType
    colour: tuple[float, float, float] | None = None
    planes: dict[float, list[Matrix]] = field(default_factory=dict)  # by z: points x 2
    fault: str = "it is empty"  # why it has no planes


@dataclass(frozen=True, eq=False)
class StructureSet:
    """Its regions, and what it says that they were drawn on."""

    file: File
    rois: Sequence[Roi]
    series: frozenset[str]
    frames: frozenset[str]

    @classmethod
    def of(cls, file: File) -> "StructureSet":
        """That in a file."""
        with file.reading():
            data = file.whole()
            if "StructureSetROISequence" in data and "ROIContourSequence" not in data:
                raise EOFError
            listed = data.get("StructureSetROISequence", ())
            if len(listed) > _MOST_STRUCTURES:
                raise InputError(
                    f"has {len(listed):,} structures, and the limit is {_MOST_STRUCTURES:,}."
                )
            kinds = {
                own.get("ReferencedROINumber"): text(own, "RTROIInterpretedType").upper()
                for own in data.get("RTROIObservationsSequence", ())
            }
            rois = {}
            for own in listed:
                if (number := own.ROINumber) in rois:
                    raise InputError(f"two of its structures have the number {number}.")
                name = printable(masked(text(own, "ROIName"), file.identity, is_careful=True))
                rois[number] = Roi(name or f"ROI {number}", kinds.get(number, ""))
            points = 0
            for own in data.get("ROIContourSequence", ()):
                if roi := rois.get(own.get("ReferencedROINumber")):
                    points += _read_contours(own, roi)
                if points > _MOST_POINTS:
                    raise InputError(f"its contours have over {_MOST_POINTS:,} points.")
            frames = data.get("ReferencedFrameOfReferenceSequence", ())
            studies = [
                own for frame in frames for own in frame.get("RTReferencedStudySequence", ())
            ]
            series = [
                own for study in studies for own in study.get("RTReferencedSeriesSequence", ())
            ]
            uids = [text(own, "ReferencedFrameOfReferenceUID") for own in listed]
            uids += [text(own, "FrameOfReferenceUID") for own in frames]
            drawn_on = frozenset(text(own, "SeriesInstanceUID") for own in series)
        return cls(file, list(rois.values()), drawn_on, frozenset(filter(None, uids)))

    @property
    def z(self) -> Vector:
        """That of each plane with a contour."""
        return np.unique([z for roi in self.rois for z in roi.planes])


def _read_contours(data: Dataset, roi: Roi) -> int:
    """Returns how many points it has."""
    tell()
    if np.size(colour := data.get("ROIDisplayColor")) == 3:
        roi.colour = tuple(np.clip(np.array(colour, float) / 255, 0, 1).tolist())
    planes: dict[float, dict[bytes, Matrix]] = defaultdict(dict)
    count = 0
    for contour in data.get("ContourSequence", ()):
        if not (kind := text(contour, "ContourGeometricType").upper()).startswith("CLOSED"):
            roi.fault = "it is a point" if kind == "POINT" else "its contours are not closed"
        elif contour.get_item("ContourData") and contour.get_item("ContourData").value:
            points = numbers(contour, "ContourData").reshape(-1, 3)
            count += len(points)
            if np.ptp(points[:, 2]) > _FLAT_MM:
                roi.fault = "its contours are not in axial planes"
                return count
            if len(points) > 2:  # one that is there twice would cancel itself
                planes[round(float(points[0, 2]), 2)][points.tobytes()] = points[:, :2]
    roi.planes = {z: list(planes[z].values()) for z in sorted(planes)}
    return count


def filled(contours: Sequence[Matrix], x: Vector, y: Vector) -> Mask:
    """Indexed [x, y]: the centres inside an odd number of contours. One in another is a hole."""
    start = np.vstack(contours)
    end = np.vstack([np.roll(points, -1, axis=0) for points in contours])
    first, last = np.sort(np.searchsorted(y, [start[:, 1], end[:, 1]]), axis=0)
    if (last - first).sum() > _MOST_CROSSINGS:
        raise InputError("a contour of the structure set crosses its slice millions of times.")
    edge = np.repeat(np.arange(len(start)), last - first)
    row = np.arange(len(edge)) - np.repeat(np.cumsum(last - first) - last, last - first)
    (x0, y0), (x1, y1) = start[edge].T, end[edge].T
    column = np.searchsorted(x, x0 + (y[row] - y0) / (y1 - y0) * (x1 - x0))
    flips = np.zeros((len(x) + 1, len(y)), bool)
    np.logical_xor.at(flips, (column, row), True)
    return np.logical_xor.accumulate(flips[:-1], axis=0)


def voxels_of(roi: Roi, slices: Vector, grid: Grid) -> Indices:
    """Those of a grid. A contour stands for the thickness of its slice, one of ``slices``."""
    z, edges = np.array(list(roi.planes)), edges_of(slices)
    nearest = np.abs(z[:, None] - slices).argmin(axis=1)
    is_within = (z > edges[0]) & (z < edges[-1])
    step = np.diff(edges)[nearest]
    if len(z) > 1 and (np.abs(z - slices[nearest]) > _ON_A_SLICE * step)[is_within].any():
        half = np.median(np.diff(z)) / 2  # it was drawn on other slices
        low, high = z - half, z + half
    else:
        low, high = edges[nearest], np.where(is_within, edges[nearest + 1], -np.inf)
    found, size = [np.empty(0, np.intp)], len(grid.x) * len(grid.y)
    for index, level in enumerate(grid.z):
        if len(holding := z[(low <= level) & (level < high)]):
            own = roi.planes[holding[np.abs(holding - level).argmin()]]
            found.append(index * size + np.flatnonzero(filled(own, grid.x, grid.y)))
    return np.concatenate(found)
