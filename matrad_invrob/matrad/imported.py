"""A patient from DICOM as matRad's ``ct`` and ``cst``, and the identity that ``ct`` then keeps."""

import io
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from matrad_invrob.dicom.identity import KEYWORDS, Identity
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike, atomic_write, check_writable
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.formats.writing import compressed, encoded
from matrad_invrob.matrad.session.setup import numbers
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.monitor import stage
from matrad_invrob.patient.case import Grid, Structure
from matrad_invrob.provenance import step

if TYPE_CHECKING:
    from matrad_invrob.dicom.reading.folder import Scan

VERSION = 1
_HEADER = b"MATLAB 5.0 MAT-file"
_NAME_PARTS = "FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix"
_TISSUE = {"TissueClass": 1.0, "alphaX": 0.1, "betaX": 0.05, "Visible": 1.0}  # matRad's defaults


def import_dicom(
    folder: PathLike,
    out: PathLike,
    *,
    resolution: ArrayLike | None = None,
    series: int | None = None,
    structures: PathLike | None = None,
) -> tuple[Structure, ...]:
    """Save the CT, the structures and any dose in a DICOM folder as ``ct``, ``cst`` and ``dose``.

    ``resolution`` resamples them: one step in mm, or x, y, z. Where the folder has several,
    ``series`` is the CT's SeriesNumber, and ``structures`` the structure set's file. The file holds
    the patient's name and number. Returns the structures; notes say what was guessed of them.
    """
    from matrad_invrob.dicom.reading.folder import Folder

    check_writable(out)
    steps = None
    if resolution is not None:
        steps = np.resize(
            numbers("the resolution", resolution, sizes=[1, 3], least=0.1, most=50), 3
        )
    found = Folder(folder, series, structures)
    scan, doses = found.scan(steps), found.doses
    if (position := scan.identity["PatientPosition"].upper()) not in ("HFS", ""):
        warn(
            f"The patient lies {position[:4]}. The cube is along the patient's own axes, so "
            "matRad's angles count as for HFS: gantry 0 is from the front. An export has the "
            "angles of the room."
        )
    grid = scan.anatomy.ct_grid

    def variables() -> Iterator[tuple[str, Any]]:
        yield "importVersion", float(VERSION)
        yield "importSettings", step("import", resolution=resolution, series=series)
        yield from {"ct": _ct(scan), "cst": _cst(scan.anatomy.structures)}.items()
        for name, dose in doses.items():
            yield name, dose.on(grid).astype(np.float32).reshape(grid.shape, order="F")

    with stage("writing the patient"), atomic_write(out) as stream:
        scipy.io.savemat(header := io.BytesIO(), {})
        # With no date, so that a stopped "dij" knows the same patient again.
        stream.write(_HEADER.ljust(116) + header.getvalue()[116:])
        for name, value in variables():
            stream.write(compressed(encoded(value, name)))
    return scan.anatomy.structures


@contextmanager
def as_file(patient: PathLike, resolution: ArrayLike | None) -> Iterator[PathLike]:
    """A patient's MAT file, which for a DICOM folder is a temporary one."""
    if not os.path.isdir(patient):  # noqa: PTH112
        if resolution is not None:
            raise InputError(f"{patient}: is no DICOM folder, and only those can be resampled.")
        yield patient
        return
    with tempfile.TemporaryDirectory(prefix="invrob-") as folder:
        import_dicom(patient, file := Path(folder, "patient.mat"), resolution=resolution)
        yield file


def _cell(value: Any) -> Any:
    cell = np.empty((1, 1), object)
    cell[0, 0] = value
    return cell


def _ct(scan: "Scan") -> dict[str, Any]:
    grid: Grid = scan.anatomy.ct_grid
    axes, cube = {"x": grid.x, "y": grid.y, "z": grid.z}, scan.hounsfield
    steps = {name: np.ptp(axis) / (len(axis) - 1) for name, axis in axes.items()}
    info = {"ImagePositionPatient": [[axis[0]] for axis in axes.values()], **scan.scanner}
    return axes | {
        "cubeHU": _cell(cube.astype(np.int16) if cube.max() < 2**15 else cube),
        "cubeDim": grid.shape,
        "numOfCtScen": 1.0,
        "resolution": steps,
        "dicomInfo": info,
        "dicomMeta": {key: value for key, value in scan.identity.items() if value},
    }


def _cst(structures: Sequence[Structure]) -> Any:
    cst, spare = np.empty((len(structures), 6), object), np.random.default_rng(0)
    for number, own in enumerate(structures):
        colour = own.colour or spare.uniform(0.2, 1, 3)
        settings = _TISSUE | {"Priority": own.priority, "visibleColor": colour}
        voxels, goals = _cell((own.voxels[:, None] + 1).astype(np.uint32)), np.empty((0, 0), object)
        for column, value in enumerate(
            [float(number), own.name, own.kind, voxels, settings, goals]
        ):
            cst[number, column] = value
    return cst


def identity_in(paths: Sequence[PathLike]) -> Identity:
    """What ``ct`` has of its DICOM origin, from our import or from matRad's."""
    wanted = [f"ct.{holder}.{key}" for holder in ("dicomInfo", "dicomMeta") for key in KEYWORDS]
    for path in reversed(paths):
        try:
            ct = read_variables(path, [*wanted, "ct.cubeDim", "ct.resolution"]).get("ct")
        except InputError as error:
            raise InputError(f"{error} It is needed for the patient's identity.") from None
        if isinstance(ct, dict):
            found = ((name.rpartition(".")[2], fields.lookup({"ct": ct}, name)) for name in wanted)
            return {key: words for key, value in found if (words := _words(value))}
    return {}


def _words(value: Any) -> str:
    if isinstance(value, dict):  # a name, as MATLAB reads it
        return "^".join(fields.word(value.get(part)) for part in _NAME_PARTS).rstrip("^")
    return fields.word(value)
