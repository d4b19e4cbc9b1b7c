"""The DICOM files in a folder, and reading them so that whatever is wrong gets a clear error."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.filereader import read_file_meta_info, read_partial

from matrad_invrob.arrays import Vector
from matrad_invrob.dicom.identity import KEYWORDS, Identity, masked
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.monitor import tell
from matrad_invrob.names import printable

MOST_VOXELS = 250 * 10**6  # of a cube, which a MAT file can then hold
_MOST_FILES, _MOST_BYTES = 20_000, 2**30
_FURTHEST_MM = 1e5
_LAST_GROUP = 0x0028  # of a header
_UNDEFINED_LENGTH = 0xFFFFFFFF
_WITHOUT_PREAMBLE = (
    b"\x08\x00\x00\x00",
    b"\x08\x00\x05\x00",
    b"\x08\x00\x08\x00",
    b"\x08\x00\x12\x00",
    b"\x08\x00\x16\x00",
)


@dataclass(frozen=True, eq=False)
class File:
    """A DICOM file, with what it says before its pixels or its contours."""

    path: Path
    folder: Path
    header: Dataset

    @cached_property
    def identity(self) -> Identity:
        """Whose it is."""
        with _guarded(lambda: f"a file in {self.folder}"):
            return {key: text(self.header, key) for key in KEYWORDS}

    @property
    def name(self) -> str:
        """For messages. File names often have the patient's."""
        is_within = self.path.is_relative_to(self.folder)
        own = self.path.relative_to(self.folder) if is_within else self.path.name
        return printable(masked(str(own), self.identity))

    def __getitem__(self, keyword: str) -> str:
        with self.reading():
            return text(self.header, keyword)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """In this block, an error is about this file."""
        with _guarded(lambda: self.name):
            yield

    def whole(self) -> Dataset:
        """All of it. Call this while ``reading``."""
        if (size := self.path.stat().st_size) > _MOST_BYTES:
            raise InputError(f"has {size / 2**30:.1f} GB, and the limit for a file is 1 GB.")
        data = pydicom.dcmread(self.path, force=True)
        for raw in map(data.get_item, data.keys()):
            if (
                isinstance(raw, RawDataElement)
                and len(raw.value or b"") < raw.length < _UNDEFINED_LENGTH
            ):
                raise EOFError
        if "TransferSyntaxUID" not in data.file_meta:
            is_implicit = data.original_encoding[0]
            syntax = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
            data.file_meta.TransferSyntaxUID = syntax
        return data


@contextmanager
def _guarded(name: Any) -> Iterator[None]:
    """pydicom's own messages are not passed on, since they may quote the patient's name."""
    log = logging.getLogger("pydicom")
    was_off, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pydicom")
            warnings.filterwarnings("error", message="(Unexpected )?End of file", module="pydicom")
            yield
    except InputError as error:
        raise InputError(f"{name()}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{name()}: cannot be read ({error.strerror}).") from None
    except Exception:  # pydicom raises a dozen kinds on a damaged file
        raise InputError(f"{name()}: is damaged or cut short. Export it again.") from None
    finally:
        log.disabled = was_off


def text(data: Dataset, keyword: str) -> str:
    """An element as text; empty if there is none."""
    value = data.get(keyword)
    return "" if value is None else str(value).strip().strip("\0")


def numbers(data: Dataset, keyword: str, count: int | None = None) -> Vector:
    """An element of decimal strings. pydicom would make an object of each, 30 times as slowly."""
    if keyword not in data or not (value := data.get_item(keyword).value):
        raise InputError(f"has no {keyword}.")
    parts = value.strip(b"\0 ").split(b"\\") if isinstance(value, bytes) else value
    found = np.array(parts, float).ravel()
    if not np.all(np.abs(found) < _FURTHEST_MM) or count not in (None, len(found)):
        raise InputError(f"its {keyword} is not {count or 'a list of'} numbers of a usual size.")
    return found


def open_file(path: Path, folder: Path) -> File | None:
    """None if it is no DICOM file."""
    with _guarded(lambda: printable(f"{path.name}")), path.open("rb") as stream:
        head = stream.read(132)
        if head[128:] == b"DICM":
            if (
                read_file_meta_info(path).get("TransferSyntaxUID")
                == uid.DeflatedExplicitVRLittleEndian
            ):
                raise InputError(
                    "is deflated as a whole. Convert it first, as with DCMTK's dcmconv."
                )
        elif not head.startswith(_WITHOUT_PREAMBLE):
            return None
        stream.seek(0)
        header = read_partial(stream, lambda tag, *_: tag >> 16 > _LAST_GROUP, 2**20, force=True)
        if "DirectoryRecordSequence" in header or path.name.upper() == "DICOMDIR":
            return None
        if not text(header, "SOPClassUID") or not text(header, "SeriesInstanceUID"):
            raise EOFError
    return File(path, folder, header)


def files_in(given: PathLike) -> list[File]:
    """The DICOM files in a folder and below it, each object once."""
    if not (folder := Path(given)).is_dir():
        what = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder}: {what}. Give the folder that holds the DICOM files.")
    paths: list[Path] = []
    for root, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        paths += [Path(root, name) for name in names if not name.startswith("._")]
        if len(paths) > _MOST_FILES:
            raise InputError(
                f"{folder}: has over {_MOST_FILES:,} files. Give one patient's folder."
            )
    found: dict[tuple[str, str], File] = {}
    fault = ""
    for path in filter(Path.is_file, sorted(paths)):
        tell()
        try:
            if file := open_file(path, folder):
                found.setdefault(
                    (file["SOPInstanceUID"] or str(path), file["ImagePositionPatient"]), file
                )
        except InputError as error:
            fault = fault or str(error)
        if fault and found:  # which says what to hide of the faulty file's name
            raise InputError(masked(fault, next(iter(found.values())).identity))
    if fault:
        raise InputError(fault)
    if not found:
        raise InputError(f"{folder}: has no DICOM files. Unpack any archive first.")
    return list(found.values())


def pixels(data: Dataset) -> np.ndarray:
    """Frames x rows x columns, as they are stored."""
    shape = int(data.get("NumberOfFrames") or 1), int(data.Rows), int(data.Columns)
    if (count := shape[0] * shape[1] * shape[2]) > MOST_VOXELS:
        raise InputError(f"declares {count:,} pixels, and the limit is {MOST_VOXELS:,}.")
    if "PixelData" not in data:
        raise InputError("has no pixels, and may be cut short. Export it again.")
    if not (syntax := data.file_meta.TransferSyntaxUID).is_compressed:
        return data.pixel_array.reshape(shape)
    try:
        return data.pixel_array.reshape(shape)
    except (RuntimeError, NotImplementedError):
        raise InputError(
            f"its pixels are compressed as {syntax.name}, and could not be decoded. Export them "
            'uncompressed, or add a decoder with "pip install python-gdcm".'
        ) from None
