"""Which CT, structure set and doses of a folder belong together."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom import uid

from matrad_invrob.arrays import Vector
from matrad_invrob.dicom.identity import Identity
from matrad_invrob.dicom.reading.contours import StructureSet
from matrad_invrob.dicom.reading.ct import Series, checked_grid
from matrad_invrob.dicom.reading.doses import Dose, count_beams, doses_in
from matrad_invrob.dicom.reading.files import File, files_in, open_file
from matrad_invrob.dicom.reading.structures import structures_of
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike
from matrad_invrob.monitor import stage
from matrad_invrob.patient.case import Anatomy

_SCANNER = "Manufacturer", "ManufacturerModelName", "ConvolutionKernel"
_FINEST_MM = 1.0  # of the grid that stands in for a CT


class Scan(NamedTuple):
    """A patient on one grid. ``scanner`` is what matRad chooses its table of densities by."""

    anatomy: Anatomy
    hounsfield: Any
    identity: Identity
    scanner: dict[str, str]


class Folder:
    """``series`` is a CT's SeriesNumber, and ``structures`` a file, where there are several."""

    def __init__(
        self, path: PathLike, series: int | None = None, structures: PathLike | None = None
    ) -> None:
        self.path, self._number, self._structures = Path(path), series, structures
        with stage("reading the DICOM files"):
            self._files = files_in(path)

    def _of_class(self, *classes: str) -> list[File]:
        return [file for file in self._files if file["SOPClassUID"] in classes]

    def _refusal(self, words: str) -> InputError:
        return InputError(f"{self.path}: {words}")

    @cached_property
    def _all_series(self) -> dict[str, list[File]]:
        found = defaultdict(list)
        for file in self._of_class(uid.CTImageStorage):
            if "LOCALIZER" not in file["ImageType"].upper():
                found[file["SeriesInstanceUID"]].append(file)
        if self._number is None:
            return found
        if own := {k: v for k, v in found.items() if v[0]["SeriesNumber"] == str(self._number)}:
            return own
        raise self._refusal(f"has no CT series {self._number}. {_listed(found.values())}")

    @cached_property
    def _drawn(self) -> StructureSet | None:
        if self._structures is not None:
            given = Path(self._structures)
            path = given if given.is_file() else self.path / given
            file = open_file(path, self.path) if path.is_file() else None
            if file is None or file["SOPClassUID"] != uid.RTStructureSetStorage:
                raise InputError(f"{given}: is no DICOM structure set.")
            return StructureSet.of(file)
        every = [StructureSet.of(file) for file in self._of_class(uid.RTStructureSetStorage)]
        sets = [own for own in every if own.series & self._all_series.keys()]
        sets = sets or [own for own in every if self._series_under(own)] or every
        if len(sets) > 1:
            names = ", ".join(own.file.name for own in sets[:10])
            raise self._refusal(
                f'has {len(sets)} structure sets: {names}. Choose one with "import --structures".'
            )
        return sets[0] if sets else None

    def _series_under(self, drawn: StructureSet) -> list[list[File]]:
        every = self._all_series
        named = [files for key, files in every.items() if key in drawn.series]
        return named or [
            files
            for files in every.values()
            if not drawn.frames or files[0]["FrameOfReferenceUID"] in drawn.frames
        ]

    @cached_property
    def _slices(self) -> list[File]:
        """Those of the one CT; none if the folder has no CT."""
        every, drawn = list(self._all_series.values()), self._drawn
        series = self._series_under(drawn) if drawn else every
        if drawn and every and not series:
            raise self._refusal(
                f"the structures in {drawn.file.name} were drawn in another frame of reference "
                "than the CT. Export them with their own CT."
            )
        if len(series) > 1:
            raise self._refusal(
                f'has {len(series)} CT series. {_listed(series)} Choose one with "import --series".'
            )
        if len(self._all_series) > 1:
            warn(f"Of the CT series, that of the structures is taken. {_listed(series)}")
        return series[0] if series else []

    @property
    def frames(self) -> frozenset[str]:
        """The frame of reference, if the CT or the structures have one."""
        if self._slices:
            return frozenset(filter(None, [self._slices[0]["FrameOfReferenceUID"]]))
        return self._drawn.frames if self._drawn else frozenset()

    @cached_property
    def doses(self) -> dict[str, Dose]:
        """By the name that ``import`` gives each."""
        files = self._of_class(uid.RTDoseStorage)
        plans = self._of_class(uid.RTPlanStorage, uid.RTIonPlanStorage) if files else []
        return doses_in(files, self.frames, count_beams(plans))

    def frames_of(self, dose: str) -> frozenset[str]:
        """The frame of reference of a dose, if it has one."""
        return frozenset(filter(None, [self.doses[dose].files[0]["FrameOfReferenceUID"]]))

    def scan(self, resolution: Vector | None) -> Scan:
        """The CT with its structures."""
        if not self._slices:
            if self._of_class(
                uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage
            ):
                raise self._refusal("its CT is one multi-frame file. Export it as single slices.")
            kinds = sorted({file["Modality"][:16] or "?" for file in self._files})
            raise self._refusal(f"has no axial CT, only {', '.join(kinds)}. Export the CT too.")
        try:
            series = Series.of(self._slices)
            grid = series.grid(resolution)
        except InputError as error:
            raise self._refusal(str(error)) from None
        with stage("reading the CT"):
            hounsfield = series.hounsfield(grid)
        if self._drawn is None:
            warn("The folder has no structure set.")
        with stage("filling the contours"):
            structures = structures_of(self._drawn, series.z, grid, hounsfield)
        first = series.files[0]
        scanner = {key: first[key] for key in _SCANNER if first[key]}
        return Scan(Anatomy(structures, grid, grid), hounsfield, first.identity, scanner)

    def for_doses(self) -> Scan:
        """Something to judge doses on. Without a CT, that is the planes of the contours."""
        if len(self._slices) > 1 or not (self._drawn and len(self._drawn.z) > 1 and self.doses):
            return self.scan(None)
        warn("The folder has no CT series, so doses are judged in the planes of the contours.")
        own, z = next(iter(self.doses.values())).grid(), self._drawn.z
        step = float(np.median(np.diff(z)))
        z = z[0] + step * np.arange(round(np.ptp(z) / step) + 1)
        grid = checked_grid([own.x, own.y, z], np.array([_FINEST_MM, _FINEST_MM, step]))
        structures = structures_of(self._drawn, z, grid, None)
        return Scan(Anatomy(structures, grid, grid), None, {}, {})


def _listed(series: Any) -> str:
    each: Sequence[str] = [
        f"{own[0]['SeriesNumber'][:12] or '?'} has {len(own)} slices" for own in series
    ]
    return f"Series {'; '.join(each[:20])}." if each else "It has no CT at all."
