"""Structures as contours, which enclose the centres of just their voxels."""

from collections.abc import Iterator, Sequence

import contourpy
import numpy as np
from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from matrad_invrob.arrays import Matrix
from matrad_invrob.dicom.reading.structures import TARGET_TYPES
from matrad_invrob.dicom.writing.study import MARK, Study, item, label, reference, uid_of
from matrad_invrob.monitor import tell
from matrad_invrob.patient.case import Grid, Structure

_TYPES = {"EXTERNAL": "EXTERNAL", "IGNORED": "CONTROL"}
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"  # retired, but what planning systems expect here


def structure_set(
    study: Study, structures: Sequence[Structure], slices: Sequence[Dataset]
) -> Dataset:
    """On these slices of the CT. A hole is a contour within another."""
    each = (part for own in structures for part in (own.name, own.kind, own.colour, own.voxels))
    data = study.file(uid.RTStructureSetStorage, "RTSTRUCT", uid_of(study.key, *each))
    series = item(
        SeriesInstanceUID=slices[0].SeriesInstanceUID,
        ContourImageSequence=list(map(reference, slices)),
    )
    of_study = item(
        ReferencedSOPClassUID=_STUDY_CLASS,
        ReferencedSOPInstanceUID=study.uid,
        RTReferencedSeriesSequence=[series],
    )
    frame = item(FrameOfReferenceUID=study.frame, RTReferencedStudySequence=[of_study])
    data.update(
        item(
            StructureSetLabel="RESEARCH",
            StructureSetName=MARK,
            StructureSetDate="",
            StructureSetTime="",
            ApprovalStatus="UNAPPROVED",
            ReferencedFrameOfReferenceSequence=[frame],
            StructureSetROISequence=[],
            ROIContourSequence=[],
            RTROIObservationsSequence=[],
        )
    )
    for number, own in enumerate(structures, 1):
        tell(own.name)
        roi = item(ROINumber=number, ROIName=label(own.name), ROIGenerationAlgorithm="")
        roi.ReferencedFrameOfReferenceUID = study.frame
        drawn = item(ReferencedROINumber=number)
        if own.colour:
            drawn.ROIDisplayColor = [round(255 * share) for share in own.colour]
        if contours := [_contour(points, slices[k]) for k, points in _outlines(own, study.grid)]:
            drawn.ContourSequence = contours
        seen = item(ObservationNumber=number, ReferencedROINumber=number, ROIInterpreter="")
        seen.RTROIInterpretedType = _type_of(own)
        data.StructureSetROISequence.append(roi)
        data.ROIContourSequence.append(drawn)
        data.RTROIObservationsSequence.append(seen)
    return data


def _type_of(structure: Structure) -> str:
    if structure.kind != "TARGET":
        return _TYPES.get(structure.kind, "ORGAN")
    return next((kind for kind in TARGET_TYPES if kind in structure.name.upper()), "PTV")


def _outlines(structure: Structure, grid: Grid) -> Iterator[tuple[int, Matrix]]:
    """Each with the number of its slice. They run half-way between the voxels' centres."""
    y, x, z = np.unravel_index(structure.voxels, grid.shape, order="F")
    first, step = np.array(
        [[axis[0], np.ptp(axis) / (len(axis) - 1)] for axis in (grid.x, grid.y)]
    ).T
    levels, starts = np.unique(z, return_index=True)
    for level, places in zip(levels, np.split(np.c_[x, y], starts[1:]), strict=False):
        corner = places.min(axis=0) - 1
        mask = np.zeros((places.max(axis=0) - corner + 2)[::-1])
        mask[tuple((places - corner).T[::-1])] = 1
        for line in contourpy.contour_generator(z=mask, line_type="Separate").lines(0.5):
            points = np.asarray(line)[:-1]
            bends = np.roll(points, 1, axis=0) + np.roll(points, -1, axis=0) - 2 * points
            flat = first + step * (corner + points[np.abs(bends).sum(axis=1) > 1e-9])
            yield int(level), np.c_[flat, np.full(len(flat), grid.z[level])]


def _contour(points: Matrix, image: Dataset) -> Dataset:
    data = item(
        ContourImageSequence=[reference(image)],
        ContourGeometricType="CLOSED_PLANAR",
        NumberOfContourPoints=len(points),
    )
    words, tag = (
        "\\".join(f"{own:.9g}" for own in points.round(6).flat).encode(),
        Tag("ContourData"),
    )
    words += b" " * (len(words) % 2)
    data[tag] = RawDataElement(tag, "DS", len(words), words, 0, True, True)
    return data
