"""The CT's slices and the dose."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydicom import Dataset, uid
from pydicom.tag import Tag

from matrad_invrob.arrays import Vector
from matrad_invrob.dicom.writing.study import (
    MARK,
    Study,
    decimal,
    decimals,
    item,
    reference,
    uid_of,
)

_HIGHEST_PIXEL = 65_500  # of 16 bits, which all readers take; a step is then about 0.001 Gy


def ct_slices(study: Study, hounsfield: Any) -> Iterator[Dataset]:
    """A series of our own, since the cube may have been resampled or changed."""
    series, z = uid_of(study.key, "CT"), study.grid.z
    for index, thickness in enumerate(np.gradient(z)):
        data = study.file(uid.CTImageStorage, "CT", series, index + 1)
        units = np.clip(np.nan_to_num(hounsfield[:, :, index]).round(), -(2**15), 2**15 - 1)
        data.update(
            item(
                ImageType=["DERIVED", "SECONDARY", "AXIAL"],
                ImageComments=MARK,
                PatientPosition=study.position,
                Laterality="",
                SliceThickness=decimal(thickness),
                KVP=None,
                AcquisitionNumber=None,
                RescaleIntercept=0,
                RescaleSlope=1,
                BitsAllocated=16,
                BitsStored=16,
                HighBit=15,
                PixelRepresentation=1,
                PixelData=units.astype("<i2").tobytes(),
                **study.plane(z[index]),
            )
        )
        if original := study.known("SeriesInstanceUID"):
            related = item(StudyInstanceUID=study.uid, SeriesInstanceUID=original)
            related.PurposeOfReferenceCodeSequence = []
            data.RelatedSeriesSequence = [related]
        yield data


def dose_file(
    study: Study,
    dose: Vector,
    is_weighted: bool,
    fractions: int,
    drawn: Dataset,
    plan: Dataset | None,
) -> Dataset:
    """For the whole course, on the CT's voxels."""
    z, scale = study.grid.z, decimal(float(f"{(dose.max() or 1.0) / _HIGHEST_PIXEL:.6g}"))
    frames = (dose / float(scale)).round().astype("<u2").reshape(study.grid.shape[::-1])
    series = uid_of(drawn.SOPInstanceUID, plan and plan.SOPInstanceUID, dose, is_weighted)
    data = study.file(uid.RTDoseStorage, "RTDOSE", series)
    data.update(
        item(
            DoseUnits="GY",
            DoseType="EFFECTIVE" if is_weighted else "PHYSICAL",
            DoseComment=MARK,
            DoseGridScaling=scale,
            SliceThickness=None,
            NumberOfFrames=len(z),
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            GridFrameOffsetVector=decimals(z - z[0]),
            BitsAllocated=16,
            BitsStored=16,
            HighBit=15,
            PixelRepresentation=0,
            PixelData=frames.swapaxes(1, 2).tobytes(),
            **study.plane(z[0]),
        )
    )
    if plan is not None:
        data.DoseSummationType, data.ReferencedRTPlanSequence = "PLAN", [reference(plan)]
        return data
    # The standard's kind for a course's dose that has no RT Plan.
    overview = item(
        PlanOverviewIndex=1,
        RTPlanLabel="RESEARCH",
        NumberOfFractionsIncluded=fractions,
        TreatmentSite="",
        TreatmentSiteCodeSequence=[],
        PrescriptionOverviewSequence=[],
        ReferencedStructureSetSequence=[reference(drawn)],
    )
    data.DoseSummationType, data.PlanOverviewSequence = "PLAN_OVERVIEW", [overview]
    return data
