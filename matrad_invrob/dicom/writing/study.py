"""What all files of an export share: the patient, the study, UIDs, and the mark of research."""

import hashlib
import re
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.valuerep import format_number_as_ds

from matrad_invrob.dicom.identity import OF_THE_PATIENT, OF_THE_STUDY, Identity
from matrad_invrob.errors import InputError
from matrad_invrob.names import printable
from matrad_invrob.patient.case import Grid
from matrad_invrob.provenance import version_of

MAKER = "matrad-invrob"
MARK = "RESEARCH, UNAPPROVED, NOT FOR CLINICAL USE"
_EVEN_MM = 1e-3
_FORMS = {"Date": r"\d{8}", "Time": r"\d{2,6}(\.\d{1,6})?", "Sex": "[MFO]"}
_SHORT = "StudyID", "AccessionNumber"


def uid_of(*parts: Any) -> str:
    """A UID that stands for some content, so that two exports of one patient share their CT."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return f"2.25.{uuid.UUID(bytes=digest.digest()[:16], version=5).int}"


def item(**elements: Any) -> Dataset:
    """A dataset with these elements."""
    data = Dataset()
    for keyword, value in elements.items():
        setattr(data, keyword, value)
    return data


def reference(data: Dataset) -> Dataset:
    """An item that refers to a file."""
    return item(
        ReferencedSOPClassUID=data.SOPClassUID, ReferencedSOPInstanceUID=data.SOPInstanceUID
    )


def decimal(value: float) -> str:
    """Within the 16 characters of a decimal string."""
    return format_number_as_ds(float(f"{value + 0.0:.12g}"))


def decimals(values: Iterable[float]) -> list[str]:
    """Likewise."""
    return list(map(decimal, values))


def label(words: str, most: int = 64) -> str:
    """Users' text as one value of at most so many bytes. A backslash would split it."""
    return printable(words).replace("\\", "/").encode()[:most].decode(errors="ignore").strip()


class Study:
    """A patient's CT. One that came from DICOM keeps its study and its frame of reference."""

    def __init__(self, grid: Grid, hounsfield: Any, identity: Identity) -> None:
        for name, axis in (("x", grid.x), ("y", grid.y), ("z", grid.z)):
            if len(axis) < 2 or (name != "z" and np.ptp(np.diff(axis)) > _EVEN_MM):
                raise InputError(
                    f"DICOM needs two or more voxels along {name}, and even steps in x and y."
                )
        self.grid, self._identity = grid, identity
        self.key = uid_of(
            grid.x, grid.y, grid.z, hounsfield, sorted(identity.items()), version_of(MAKER)
        )
        self.uid, self.frame = (
            self.known(key) or uid_of(self.key, key)
            for key in ("StudyInstanceUID", "FrameOfReferenceUID")
        )
        self.position = identity.get("PatientPosition", "").upper() or "HFS"

    def known(self, keyword: str) -> str:
        """One of the UIDs that the patient came with, if any."""
        own = self._identity.get(keyword, "")
        return own if re.fullmatch(r"[\d.]{1,64}", own) else ""

    def _of_the_patient(self) -> dict[str, str]:
        stand_ins = {"PatientName": "Research^Case", "PatientID": f"INVROB{self.key[-10:]}"}
        found = {} if self._identity.get("PatientID") else stand_ins
        for keyword in (*OF_THE_PATIENT, *OF_THE_STUDY):
            own = label(self._identity.get(keyword, ""), 16 if keyword in _SHORT else 64)
            form = next((form for end, form in _FORMS.items() if keyword.endswith(end)), ".+")
            found[keyword] = own if re.fullmatch(form, own) else found.get(keyword, "")
        return found

    def file(self, sop_class: str, modality: str, series: str, number: int = 1) -> Dataset:
        """The start of a file in a series, which is named by its UID."""
        data = item(
            SpecificCharacterSet="ISO_IR 192",
            SOPClassUID=sop_class,
            SOPInstanceUID=uid_of(series, number),
            InstanceNumber=number,
            StudyInstanceUID=self.uid,
            ReferringPhysicianName="",
            SeriesInstanceUID=series,
            SeriesNumber=9001 + ["CT", "RTSTRUCT", "RTPLAN", "RTDOSE"].index(modality),
            SeriesDescription=MARK,
            Modality=modality,
            OperatorsName="",
            FrameOfReferenceUID=self.frame,
            PositionReferenceIndicator="",
            Manufacturer=MAKER,
            ManufacturerModelName=MAKER,
            SoftwareVersions=version_of(MAKER),
            **self._of_the_patient(),
        )
        # An explicit VR has no room for a long contour.
        data.file_meta = FileMetaDataset(item(TransferSyntaxUID=uid.ImplicitVRLittleEndian))
        return data

    def plane(self, z: float) -> dict[str, Any]:
        """The elements that place an image's pixels."""
        x, y = self.grid.x, self.grid.y
        return {
            "ImagePositionPatient": decimals([x[0], y[0], z]),
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "PixelSpacing": decimals(np.ptp(axis) / (len(axis) - 1) for axis in (y, x)),
            "Rows": len(y),
            "Columns": len(x),
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
        }
