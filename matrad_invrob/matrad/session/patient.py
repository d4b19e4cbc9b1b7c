"""What matRad needs to compute a plan's dose anew, under an error. It needs no ``dij``."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Matrix, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.biology import optimised_quantity, optimises_physical, read_biology
from matrad_invrob.matrad.cst import read_structures
from matrad_invrob.matrad.dij import read_grid, read_grids
from matrad_invrob.matrad.session import as_read
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Anatomy, Grid, Structure
from matrad_invrob.patient.grids import fine_steps

_NEEDED = ("ct", "cst", "pln", "stf")


@dataclass(frozen=True)
class Displacement:
    """One setup and range error, as in matRad's scenarios, on one CT phase."""

    shift_mm: tuple[float, ...] = (0.0, 0.0, 0.0)  # x, y, z, added to the isocentre
    range_percent: float = 0.0
    range_mm: float = 0.0
    phase: int | None = None  # from 0; None is the one that the plan was made for


class BeamColumns(NamedTuple):
    """A beam's place among the weights, and its axis."""

    columns: slice
    direction: Vector  # from the source, of length 1; or 0 if stf does not say


class Patient:
    """The ``ct``, ``cst``, ``pln`` and ``stf`` of one or more files."""

    def __init__(self, paths: Sequence[PathLike]) -> None:
        if not paths:
            raise InputError("matRad needs the case's files, and this case was not read from any.")
        self.paths = tuple(Path(path).resolve() for path in paths)
        each = {path: as_read.variables_in([path], _is_needed) for path in paths}
        self._sources = {name: Path(path).resolve() for path, own in each.items() for name in own}
        self._variables = found = {k: v for own in each.values() for k, v in own.items()}
        # Those that Octave has to load. It fails on a file with none of the variables.
        self.files = tuple(p for p in self.paths if p in map(self._sources.get, _NEEDED))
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
        self.optimised: str = optimised_quantity({}, pln).get("optimised", "")
        self._stf, self.phase = stf, self._planned_phase() if self.phases > 1 else 0
        self._structures = {
            self.phase: read_structures(found["cst"], self.grid, self.phase, (), pln)
        }
        self._runs: dict[int, Any] = {}

    def _planned_phase(self) -> int:
        """The CT phase of the nominal scenario: the first in ``dij``, or else in ``pln``."""
        if self.has_dij:
            dij = read_variables(self._sources["dij"], ["dij.physicalDose"])
            cell = fields.lookup(dij, "dij.physicalDose")
            for slot, dose in enumerate(fields.items(cell) if fields.is_cell(cell) else []):
                if hasattr(dose, "sum") and dose.sum():
                    return int(slot % len(cell))
        for name, width in (("ctScenProb", 2), ("scenForProb", 6)):
            table = fields.lookup(self.scenario_model, name)
            if fields.is_numeric(table) and table.shape[1:] == (width,) and table[:, 0].min() >= 1:
                return int(table[:, 0].min()) - 1
        return 0

    def structures(self, phase: int | None = None) -> tuple[Structure, ...]:
        """The rows of ``cst``, with the contours of a CT phase; by default of the plan's."""
        phase = self.phase if phase is None else phase
        if phase not in self._structures:
            with quietly():
                self._structures[phase] = read_structures(
                    self._variables["cst"], self.grid, phase, (), self._variables["pln"]
                )
        return self._structures[phase]

    def anatomy(self, phase: int | None = None) -> Anatomy:
        """The structures of a CT phase, for a dose on the CT grid."""
        return Anatomy(self.structures(phase), self.grid, self.grid)

    _anatomy = property(anatomy)  # as a case has it

    @cached_property
    def body(self) -> Mask:
        """The CT voxels of any structure, which are those that matRad computes."""
        body = np.zeros(self.grid.size, bool)
        for structure in self.structures():
            body[structure.voxels] = True
        return body

    @property
    def hounsfield(self) -> Any:
        """The CT of the plan's phase, or None."""
        cubes = fields.items(self._variables["ct"].get("cubeHU"))[self.phase :]
        fits = cubes and fields.is_numeric(cubes[0]) and cubes[0].size == self.grid.size
        return cubes[0].reshape(self.grid.shape, order="F") if fits else None

    @property
    def stored_scenarios(self) -> Matrix | None:
        """The model's ``scenForProb``; None if matRad has to build the model to know it."""
        model = self.scenario_model
        is_settings = type(model) is dict and "model" in model and "className" not in model
        if is_settings and not self.has_random_scenarios:
            return None  # a table beside them may be out of date
        table = fields.lookup(model, "scenForProb")
        return table.astype(float) if fields.is_numeric(table) and table.ndim == 2 else None

    @property
    def has_random_scenarios(self) -> bool:
        """Whether ``pln.multScen`` is a random sample."""
        model = self.scenario_model
        names = [model, *(fields.lookup(model, key) for key in ("model", "shortName", "TYPE"))]
        is_object = getattr(model, "class_name", "") == "matRad_RandomScenarios"
        return is_object or "rndScen" in map(fields.word, names)

    @property
    def scenario_model(self) -> Any:
        """``pln.multScen`` as it is stored."""
        return self._variables["pln"].get("multScen")

    @cached_property
    def dij_grid(self) -> Grid | None:
        """The dose grid of ``dij``, which ``pln`` may no longer describe."""
        has_grid = fields.lookup(self._variables, "dij.doseGrid") is not None
        grid = read_grids(self._variables["dij"])[0] if has_grid else None
        return grid if grid and 1 not in grid.shape else None

    @property
    def dij_steps(self) -> tuple[float, ...] | None:
        """The steps of the dose grid of ``dij``, or else of ``pln``; None if neither says."""
        if self.dij_grid:
            return steps_of(self.dij_grid)
        stated = fields.lookup(self._variables, "pln.propDoseCalc.doseGrid.resolution")
        steps = [fields.scalar(fields.lookup(stated, axis)) for axis in "xyz"]
        return tuple(step for step in steps if step) if all(steps) else None

    @cached_property
    def fine_grid(self) -> Grid:
        """A dose grid over the whole CT that resolves the beamlets, no coarser than dij's."""
        widths = [fields.scalar(fields.lookup(beam, "bixelWidth")) for beam in self._stf]
        steps = fine_steps(self.grid, min((w for w in widths if w and w > 0), default=np.inf))
        axes = []
        for axis, step in zip("xyz", np.minimum(steps, self.dij_steps or np.inf), strict=True):
            own = getattr(self.grid, axis)
            # As matRad does not interpolate between cubes of one shape, that shape means the CT's.
            count = math.ceil(np.ptp(own) / step - 1e-3) + 1
            axes.append(own if count >= len(own) else np.linspace(own[0], own[-1], count))
        return Grid(axes[0], axes[1], axes[2])

    @cached_property
    def beams(self) -> list[BeamColumns]:
        """Each beam of ``stf``."""
        found, start = [], 0
        for beam in self._stf:
            count = int(fields.scalar(fields.lookup(beam, "totalNumOfBixels")) or 0)
            source, direction = fields.lookup(beam, "sourcePoint"), np.zeros(3)
            if fields.is_numeric(source) and source.size == 3 and source.any():
                direction = -source.ravel() / np.linalg.norm(source)
            found.append(BeamColumns(slice(start, start + count), direction))
            start += count
        return found

    def weights(self, w: Vector) -> Vector:
        """One for each beamlet of ``stf``, also where a conformal plan has one for each beam."""
        counts = [beam.columns.stop - beam.columns.start for beam in self.beams]
        is_conformal = fields.scalar(fields.lookup(self._variables, "pln.propOpt.conf3D"))
        if is_conformal and len(w) == len(counts):
            return np.repeat(w, counts)
        as_read.check_count(w, sum(counts), "stf")
        return w

    def request(self, w: Vector, error: Displacement, grid: Grid | None) -> dict[str, Any]:
        """The argument of matRad_invRobForward. Without a dose grid, that of ``pln`` counts."""
        phase = self.phase if error.phase is None else error.phase
        if not 0 <= phase < max(self.phases, 1):
            raise InputError(f"ct has no phase {phase + 1}, which pln.multScen asks for.")
        if phase not in self._runs:
            self._runs[phase] = as_read.cell([_runs(own.voxels) for own in self.structures(phase)])
        request = {
            "w": self.weights(w)[:, None],
            "shift": np.array(error.shift_mm, float),
            "relative": error.range_percent / 100,
            "absolute": float(error.range_mm),
            "phase": phase + 1.0,
            "runs": self._runs[phase],
            "ctGrid": as_read.grid_of(self.grid),
            "rbe": self.rbe,
        }
        if grid and 1 not in grid.shape:
            steps = dict(zip("xyz", steps_of(grid), strict=True))
            request["doseGrid"] = {"x": grid.x, "y": grid.y, "z": grid.z, "resolution": steps}
        return request

    @cached_property
    def checksum(self) -> str:
        """SHA-256 of all that was read. Saving the same variables again keeps it."""
        digest = hashlib.sha256()
        for part in _parts({name: self._variables.get(name) for name in (*_NEEDED, "dij")}):
            digest.update(part)
        return digest.hexdigest()


def steps_of(grid: Grid) -> tuple[float, ...]:
    """The mean steps along x, y and z, in mm; 0 along an axis of one point."""
    return tuple(float(np.ptp(axis)) / max(len(axis) - 1, 1) for axis in (grid.x, grid.y, grid.z))


def _runs(voxels: Indices) -> Matrix:
    """The first index, from 1, and the length of each run of voxels: far fewer numbers to send."""
    starts = np.flatnonzero(np.diff(voxels, prepend=-2) > 1)
    return np.column_stack([voxels[starts] + 1.0, np.diff(starts, append=len(voxels))])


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
