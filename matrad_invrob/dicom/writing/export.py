"""Writing the files of an export into a folder, all of them or none."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pydicom import Dataset

from matrad_invrob.arrays import Vector
from matrad_invrob.dicom.identity import Identity
from matrad_invrob.dicom.reading.files import open_file
from matrad_invrob.dicom.writing.images import ct_slices, dose_file
from matrad_invrob.dicom.writing.plans import NOMINAL, PlanFile
from matrad_invrob.dicom.writing.structure_set import structure_set
from matrad_invrob.dicom.writing.study import MAKER, Study
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike, make_folder, patiently
from matrad_invrob.monitor import stage, tell
from matrad_invrob.patient.case import Case

_OUR_NAMES = re.compile(r"(CT\d{4,}|RT(STRUCT|DOSE|PLAN))\.dcm")


@dataclass(frozen=True, eq=False)
class Export:
    """A plan's study. ``dose`` is on the CT grid, in Gy for the whole course."""

    case: Case
    identity: Identity
    dose: Vector
    is_weighted: bool  # by an RBE
    words: str  # for the plan's description
    plan: PlanFile | None = None

    def _files(self) -> Iterator[tuple[str, Dataset]]:
        case = self.case
        if case.ct is None:
            raise InputError(
                "an export needs the CT, and the workspace has no ct. Save it with one."
            )
        if case.fractions % 1:
            raise InputError(
                f"DICOM needs a whole number of fractions, and pln has {case.fractions:g}."
            )
        study, fractions = Study(case.ct_grid, case.ct, self.identity), int(case.fractions)
        slices = list(ct_slices(study, case.ct))
        drawn = structure_set(study, case.structures, slices)
        plan = self.plan.dataset(study, drawn, fractions, self.words) if self.plan else None
        yield from ((f"CT{number:04}.dcm", own) for number, own in enumerate(slices, 1))
        yield "RTSTRUCT.dcm", drawn
        if plan is not None:
            yield "RTPLAN.dcm", plan
        yield "RTDOSE.dcm", dose_file(study, self.dose, self.is_weighted, fractions, drawn, plan)

    def write(self, given: PathLike) -> list[Path]:
        """The files of an earlier export go. Any other file stays, and none is replaced."""
        with stage("writing the DICOM files"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pydicom")  # they would quote the patient
            files, folder = dict(self._files()), make_folder(given)
            earlier = earlier_export(folder)
            if taken := [
                own for own in map(folder.joinpath, files) if own.exists() and own not in earlier
            ]:
                raise InputError(
                    f"{taken[0]}: is no file of an earlier export. Choose another folder."
                )
            try:
                with tempfile.TemporaryDirectory(".part", ".", folder) as scratch:
                    for name, data in files.items():
                        tell(name)
                        data.save_as(Path(scratch, name), enforce_file_format=True)
                    for name in files:
                        patiently(partial(Path(scratch, name).replace, folder / name))
                for stale in (own for own in earlier if own.name not in files):
                    patiently(stale.unlink)
            except OSError as error:
                raise InputError(
                    f"{folder}: cannot be written ({error.strerror or error})."
                ) from None
        if self.plan and not self.plan.is_calibrated:
            warn(f"{NOMINAL} Put mu_per_weight in a machine's file, and deliver with that.")
        return [folder / name for name in files]


def earlier_export(folder: Path) -> set[Path]:
    """The files in a folder that we wrote."""
    found = set()
    for path in folder.glob("*.dcm"):
        if _OUR_NAMES.fullmatch(path.name) and path.is_file():
            try:
                if (file := open_file(path, folder)) and file["Manufacturer"] == MAKER:
                    found.add(path)
            except InputError:
                continue
    return found
