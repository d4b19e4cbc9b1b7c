"""What can be compared: a plan, matRad's result, bare weights, or a dose cube from elsewhere."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.files import PathLike
from matrad_invrob.goals.quantities import PhysicalDose, Quantity
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.variables import read_selected, read_variables
from matrad_invrob.matrad.workspace import load_weights
from matrad_invrob.patient.case import Anatomy, Case, Grid
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.study.files.replacing import kind_of
from matrad_invrob.study.plans.plan import Plan

if TYPE_CHECKING:
    from matrad_invrob.dicom.reading.folder import Folder, Scan

_SAME_MM = 1e-3


@dataclass(frozen=True, eq=False)
class Setting:
    """The patient that all doses are judged on. ``case`` is there if a dij is known."""

    anatomy: Anatomy
    ct: Any
    case: Case | None
    quantity: Quantity  # what weights are turned into
    frame: Callable[[], str]  # the UID of its frame of reference, if it came from DICOM

    @property
    def is_physical(self) -> bool:
        """Whether doses are without any RBE."""
        return isinstance(self.quantity, PhysicalDose)


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """A dose, before it is known which patient it is judged on."""

    name: str
    path: Path | None

    @abstractmethod
    def dose(self, setting: Setting) -> Vector:
        """Gy for the whole course, on the CT grid."""

    @property
    def plan(self) -> Plan | None:
        """The plan, if it is one of ours."""
        return None

    def patient(self) -> "Scan | Path | None":
        """The patient that comes with it, or the file that has one."""
        has_one = self.path and "cst" in read_selected(self.path, lambda *_: False)
        return self.path if has_one else None


@dataclass(frozen=True, eq=False)
class OnItsCase(Source):
    """Weights that come with their own dij."""

    case: Case
    w: Vector

    def dose(self, setting: Setting) -> Vector:
        if not _is_same(self.case.ct_grid, setting.anatomy.ct_grid):
            raise InputError(
                f"{self.name}: is on another CT grid than the patient that is compared."
            )
        return _of_weights(self.case, self.w, setting)


@dataclass(frozen=True, eq=False)
class OurPlan(OnItsCase):
    """Those of a plan."""

    own: Plan

    @classmethod
    def of(cls, name: str, path: Path | None, plan: Plan) -> "OurPlan":
        """That of a plan which is open."""
        return cls(name, path, plan._problem.case, plan.w, plan)

    @property
    def plan(self) -> Plan:
        return self.own


@dataclass(frozen=True, eq=False)
class _Weights(Source):
    w: Vector

    def dose(self, setting: Setting) -> Vector:
        if setting.case is None:
            raise InputError(
                f"{self.name}: has weights and no dose. Give its dij with --workspace."
            )
        if len(self.w) != (count := setting.case.dose.shape[1]):
            raise InputError(
                f"{self.name}: has {len(self.w)} weights, and dij has {count} beamlets."
            )
        return _of_weights(setting.case, self.w, setting)


@dataclass(frozen=True, eq=False)
class _Cube(Source):
    """For the whole course."""

    cube: Any

    def dose(self, setting: Setting) -> Vector:
        return _on_ct(self.name, self.cube, setting.anatomy)


@dataclass(frozen=True, eq=False)
class _Result(Source):
    """A resultGUI, whose cubes are per fraction."""

    cubes: dict[str, Any]
    fractions: float | None

    def dose(self, setting: Setting) -> Vector:
        if not (fractions := self.fractions or (setting.case and setting.case.fractions)):
            raise InputError(
                f"{self.name}: resultGUI is per fraction, and pln.numOfFractions is not known. "
                "Save pln with it, or give the workspace with --workspace."
            )
        wanted = ["physicalDose"] if setting.is_physical else _RESULTS
        if (key := next(filter(self.cubes.__contains__, wanted), None)) is None:
            raise InputError(
                f"{self.name}: resultGUI has no physicalDose, which the protocol asks for."
            )
        return fractions * _on_ct(self.name, self.cubes[key], setting.anatomy)


@dataclass(frozen=True, eq=False)
class _Dicom(Source):
    """A dose in a folder, which is placed by its coordinates."""

    folder: "Folder"
    key: str

    def dose(self, setting: Setting) -> Vector:
        grid, frames = setting.anatomy.ct_grid, self.folder.frames_of(self.key)
        if frames and (known := setting.frame()) and known not in frames:
            raise InputError(f"{self.name}: is in another frame of reference than the patient.")
        if not (dose := self.folder.doses[self.key].on(grid)).any():
            raise InputError(f"{self.name}: has no dose within the CT that is compared.")
        return dose

    def patient(self) -> "Scan":
        return self.folder.for_doses()


def _in_folder(path: Path, key: str) -> Source:
    """It is not called after the folder, which may have the patient's name."""
    from matrad_invrob.dicom.reading.folder import Folder

    if not (doses := (folder := Folder(path)).doses):
        raise InputError(f"{path}: has no RT Dose that can be compared.")
    if (key or "dose") not in doses:
        raise InputError(
            f"{path}: has {', '.join(doses)}. Name one, as in FOLDER:{next(iter(doses))}."
        )
    return _Dicom(f"DICOM {key or 'dose'}", None, folder, key or "dose")


_RESULTS = ["RBExDose", "RBExD", "physicalDose"]


def source_of(
    given: Plan | PathLike | Any, number: int, of_plan: Callable[[str, Path], Source]
) -> Source:
    """A plan, a cube, a file or a DICOM folder. "FILE:NAME" names a cube's variable."""
    if isinstance(given, Plan):
        return OurPlan.of(f"plan {number}", None, given)
    if isinstance(given, np.ndarray):
        return _Cube(f"dose {number}", None, given)
    if not isinstance(given, str | os.PathLike):
        raise InputError("expected plans, dose cubes, or the names of their files.")
    text, variable = os.fspath(given), ""
    head, exists = text.rpartition(":")[0], os.path.exists
    if not exists(text) and len(head) > 1 and exists(head):  # one letter is a drive
        text, _, variable = text.rpartition(":")
    if os.path.isdir(text):  # noqa: PTH112
        return _in_folder(Path(text), variable)
    name = f"{(path := Path(text)).name}{variable and ':'}{variable}"
    if variable and variable != "resultGUI":
        return _Cube(name, path, _variable(path, variable))
    if not variable and (kind := kind_of(path)) in ("plan", "front", "evaluation"):
        if kind == "evaluation":
            return _Cube(name, path, _variable(path, "dose"))
        return of_plan(name, path)
    wanted = [*(f"resultGUI.{key}" for key in (*_RESULTS, "w")), "pln.numOfFractions"]
    found = read_variables(path, wanted + ["dose", "w"] * (not variable))
    each = {key: fields.lookup(found, f"resultGUI.{key}") for key in _RESULTS}
    if cubes := {key: cube for key, cube in each.items() if fields.is_numeric(cube)}:
        stated = fields.lookup(found, "pln.numOfFractions")
        fractions = (
            None if stated is None else fields.positive(stated, f"{path}: pln.numOfFractions")
        )
        return _Result(name, path, cubes, fractions)
    if "dose" in found:
        return _Cube(name, path, found["dose"])
    if "w" in found or fields.lookup(found, "resultGUI.w") is not None:
        return _Weights(name, path, load_weights(path))
    raise InputError(
        f"{path}: has no plan, no resultGUI, no w and no dose. Name the variable that holds the "
        f"cube, as in {path.name}:NAME."
    )


def _variable(path: Path, name: str) -> Any:
    if (cube := fields.lookup(read_variables(path, [name]), name)) is None:
        known = read_selected(path, lambda *_: False)
        raise InputError(f'{path}: has no variable "{name}". {suggestion(name, known)}')
    return cube


def _of_weights(case: Case, w: Vector, setting: Setting) -> Vector:
    return Resampler(case.dose_grid, case.ct_grid).apply(setting.quantity.nominal(case).apply(w))


def _on_ct(name: str, cube: Any, anatomy: Anatomy) -> Vector:
    """A cube that is indexed [y, x, z], on the CT grid or on that of dij."""
    if fields.is_cell(cube) and fields.items(cube):
        cube = fields.items(cube)[0]
    grids = {grid.shape: grid for grid in (anatomy.dose_grid, anatomy.ct_grid)}
    shape = cube.shape + (1,) * (3 - cube.ndim) if fields.is_numeric(cube) else None
    if shape not in grids:
        sizes = " x ".join(map(str, anatomy.ct_grid.shape))
        raise InputError(f"{name}: the dose is {fields.describe(cube)}, and the CT is {sizes}.")
    dose = np.asarray(cube, float).ravel(order="F")
    if not np.isfinite(dose).all() or dose.min() < -1e-3 * dose.max():
        raise InputError(f"{name}: the dose has a voxel that is negative, NaN or infinite.")
    grid = grids[shape]
    return dose if grid is anatomy.ct_grid else Resampler(grid, anatomy.ct_grid).apply(dose)


def _is_same(grid: Grid, other: Grid) -> bool:
    """Up to an offset, since a workspace may count from another origin than the patient's file."""
    pairs = zip((grid.x, grid.y, grid.z), (other.x, other.y, other.z), strict=True)
    return grid.shape == other.shape and all(np.ptp(a - b) < _SAME_MM * len(a) for a, b in pairs)
