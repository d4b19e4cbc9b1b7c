"""What matRad needs to compute a plan's dose anew, under an error. It needs no ``dij``."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.biology import optimises_physical, read_biology
from matrad_invrob.matrad.cst import read_structures
from matrad_invrob.matrad.dij import read_grid, read_grids
from matrad_invrob.matrad.session import as_read
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Anatomy, Grid, Structure

_NEEDED = ("ct", "cst", "pln", "stf")


@dataclass(frozen=True)
class Displacement:
    """One setup and range error, as in matRad's scenarios, on one CT phase."""

    shift_mm: tuple[float, ...] = (0.0, 0.0, 0.0)  # x, y, z, added to the isocentre
    range_percent: float = 0.0
    range_mm: float = 0.0
    phase: int = 0


class Patient:
    """The ``ct``, ``cst``, ``pln`` and ``stf`` of one or more files."""

    def __init__(self, paths: Sequence[PathLike]) -> None:
        if not paths:
            raise InputError("matRad needs the case's files, and this case was not read from any.")
        self.paths = tuple(Path(path).resolve() for path in paths)
        self._variables = found = as_read.variables_in(paths, _is_needed)
        self.has_dij = isinstance(found.get("dij"), dict)
        try:
            self._read(found)
        except InputError as error:
            raise InputError(f"{', '.join(map(str, paths))}: {error}") from None

    def _read(self, found: dict[str, Any]) -> None:
        pln, stf = found.get("pln"), fields.items(found.get("stf"))
        modes = [fields.word(fields.lookup(holder, "radiationMode")) for holder in (pln, *stf)]
        if "brachy" in modes:
            raise InputError(
                "is brachytherapy, whose dose matRad cannot compute forward from weights, with or "
                'without an error. "matrad-invrob dose" without --forward gives the dose from dij.'
            )
        if missing := [name for name in _NEEDED if name not in found]:
            raise InputError(
                f"has no {' and no '.join(missing)}, and a new dose calculation needs "
                f"{', '.join(_NEEDED)}."
            )
        if not isinstance(pln, dict) or len(set(filter(None, modes))) > 1:
            raise InputError("has several plans or modalities. matRad computes one at a time.")
        self.modality = modes[0]
        self.fractions = fields.positive(pln.get("numOfFractions"), "pln.numOfFractions")
        self.grid = read_grid(found["ct"], "ct")
        self.phases = len(fields.items(found["ct"].get("cubeHU", found["ct"].get("cube"))))
        self.rbe, self.nonlinear_model = read_biology(found["dij"] if self.has_dij else {}, pln)
        self.optimises_physical = optimises_physical(pln)
        self.beamlets = sum(
            int(fields.scalar(fields.lookup(beam, "totalNumOfBixels")) or 0) for beam in stf
        )
        self._structures = {0: read_structures(found["cst"], self.grid)}

    def structures(self, phase: int = 0) -> tuple[Structure, ...]:
        """The rows of ``cst``, with the contours of a CT phase."""
        if phase not in self._structures:
            with quietly():
                self._structures[phase] = read_structures(self._variables["cst"], self.grid, phase)
        return self._structures[phase]

    def anatomy(self, phase: int = 0) -> Anatomy:
        """The structures of a CT phase, for a dose on the CT grid."""
        return Anatomy(self.structures(phase), self.grid, self.grid)

    _anatomy = property(anatomy)  # as a case has it

    @property
    def hounsfield(self) -> Any:
        """The CT of the first phase, or None."""
        cubes = fields.items(self._variables["ct"].get("cubeHU"))
        fits = cubes and fields.is_numeric(cubes[0]) and cubes[0].size == self.grid.size
        return cubes[0].reshape(self.grid.shape, order="F") if fits else None

    @property
    def stored_scenarios(self) -> Matrix | None:
        """The model's ``scenForProb``; None if matRad has to build the model to know it."""
        model = self._variables["pln"].get("multScen")
        is_settings = type(model) is dict and "model" in model and "className" not in model
        if is_settings and not self.has_random_scenarios:
            return None  # a table beside them may be out of date
        table = fields.lookup(model, "scenForProb")
        return table.astype(float) if fields.is_numeric(table) and table.ndim == 2 else None

    @property
    def has_random_scenarios(self) -> bool:
        """Whether ``pln.multScen`` is a random sample."""
        model = self._variables["pln"].get("multScen")
        names = [model, *(fields.lookup(model, key) for key in ("model", "shortName", "TYPE"))]
        is_object = getattr(model, "class_name", "") == "matRad_RandomScenarios"
        return is_object or "rndScen" in map(fields.word, names)

    @cached_property
    def _dose_grid(self) -> Grid | None:
        """The dose grid of ``dij``, which ``pln`` may no longer describe."""
        has_grid = fields.lookup(self._variables, "dij.doseGrid") is not None
        return read_grids(self._variables["dij"])[0] if has_grid else None

    def request(self, w: Vector, error: Displacement) -> dict[str, Any]:
        """The argument of matRad_invRobForward."""
        as_read.check_count(w, self.beamlets, "stf")
        if not 0 <= error.phase < max(self.phases, 1):
            raise InputError(f"ct has no phase {error.phase + 1}, which pln.multScen asks for.")
        voxels = [as_read.indices_of(own) for own in self.structures(error.phase)]
        request = {
            "w": w[:, None],
            "shift": np.array(error.shift_mm, float),
            "relative": error.range_percent / 100,
            "absolute": float(error.range_mm),
            "phase": error.phase + 1.0,
            "voxels": as_read.cell(voxels),
            "ctGrid": as_read.grid_of(self.grid),
            "rbe": self.rbe,
        }
        if (grid := self._dose_grid) and 1 not in grid.shape:
            steps = {axis: float(np.diff(getattr(grid, axis)).mean()) for axis in "xyz"}
            request["doseGrid"] = {"x": grid.x, "y": grid.y, "z": grid.z, "resolution": steps}
        return request

    @cached_property
    def checksum(self) -> str:
        """SHA-256 of all that was read. Saving the same variables again keeps it."""
        digest = hashlib.sha256()
        for part in _parts({name: self._variables.get(name) for name in (*_NEEDED, "dij")}):
            digest.update(part)
        return digest.hexdigest()


def _parts(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict):
        for key in sorted(value):
            yield from _parts(key)
            yield from _parts(value[key])
    elif fields.is_cell(value):
        for item in fields.items(value):
            yield from _parts(item)
    elif fields.is_numeric(value):
        yield value.tobytes()
    elif isinstance(value, str):
        yield value.encode(errors="replace")
    yield b"\0"


def _is_needed(name: str, _: bool) -> bool:
    variable, field, *_rest = *name.split("."), ""
    if variable == "dij":
        return field in ("", "RBE", "doseGrid", "ctGrid")
    return variable in _NEEDED and field != "dvf"
