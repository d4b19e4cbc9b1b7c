"""Who a patient is, and which study the CT belongs to. Only DICOM files and ``ct`` hold that."""

import re
from collections.abc import Mapping
from typing import TypeAlias

Identity: TypeAlias = Mapping[str, str]  # by the keywords of DICOM

OF_THE_PATIENT = "PatientName", "PatientID", "PatientBirthDate", "PatientSex"
OF_THE_STUDY = "StudyDate", "StudyTime", "StudyID", "AccessionNumber"
PLACES = "StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID", "PatientPosition"
KEYWORDS = *OF_THE_PATIENT, *OF_THE_STUDY, *PLACES
_SHORTEST = 4  # letters of a name or a number that are taken to mean the patient


def masked(text: str, identity: Identity, is_careful: bool = False) -> str:
    """The text without the patient's number and names.

    Phantoms have names such as Head^Test. So ``is_careful`` masks names only if two of them occur.
    """
    names = [own for own in re.split(r"[\^\s,=]+", identity.get("PatientName", "")) if len(own) > 1]
    found = [
        own for own in names if re.search(rf"(?<![^\W_]){re.escape(own)}(?![^\W_])", text, re.I)
    ]
    words = (
        found
        if len(found) > 1
        else [own for own in found if len(own) >= _SHORTEST] * (not is_careful)
    )
    if len(number := identity.get("PatientID", "")) >= _SHORTEST and re.search(r"\d", number):
        words.insert(0, number)
    for word in words:
        text = re.sub(re.escape(word), "xxx", text, flags=re.I)
    return text
