"""A patient case: dose matrices, grids and structures, with no trace of the file it came from."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from matrad_invrob.arrays import Indices, Sparse, Vector
from matrad_invrob.patient.beams import Beam, Beams


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxel centres in mm. Voxels are numbered from 0, column-major over (y, x, z)."""

    x: Vector
    y: Vector
    z: Vector
    # matRad does not interpolate dose onto a CT grid of the same shape, even where the axes
    # differ. Such a dose grid holds that CT grid here.
    shown_on: "Grid | None" = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """Voxels along (y, x, z), like the size of a matRad cube."""
        return len(self.y), len(self.x), len(self.z)

    @property
    def size(self) -> int:
        """The number of voxels."""
        return len(self.y) * len(self.x) * len(self.z)


@dataclass(frozen=True)
class StoredGoal:
    """An objective or constraint of ``cst``, the same whichever form it was stored in."""

    class_name: str  # such as "DoseObjectives.matRad_SquaredDeviation"
    parameters: tuple[Any, ...]  # in the order of that class in matRad; doses for the course
    penalty: float | None = None
    robustness: str = "none"
    undecoded: str | None = None  # why the goal could not be read, and how to save it so it can
    objective: "StoredGoal | None" = None  # the one that a DoseConstraintFromObjective bounds


@dataclass(frozen=True, eq=False)
class Structure:
    """One row of ``cst``."""

    name: str
    voxels: Indices  # on the CT grid, sorted and distinct
    kind: str = "OAR"  # "TARGET", "OAR", "IGNORED" or "EXTERNAL"
    priority: float = 1.0  # the lower number wins an overlap
    colour: tuple[float, float, float] | None = None  # RGB in [0, 1]
    goals: tuple[StoredGoal, ...] = ()
    moved: Mapping[int, Indices] = field(default_factory=dict)  # in the CT phases where they differ
    is_misspelt: bool = False  # cst has the kind in a spelling that matRad does not know
    tissue: tuple[float, float] | None = None  # alphaX per Gy and betaX per Gy squared
    _is_shared: bool = field(default=False, repr=False)  # its goals were set with no overlap rule

    @property
    def is_planned(self) -> bool:
        """Whether matRad counts its goals."""
        return self.kind in ("OAR", "TARGET", "EXTERNAL") and not self.is_misspelt


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A patient's structures, and the grids that they are read on."""

    structures: tuple[Structure, ...]
    ct_grid: Grid
    dose_grid: Grid

    def in_phase(self, phase: int) -> "Anatomy":
        """The anatomy with the contours of a CT phase."""
        own = (replace(s, voxels=s.moved.get(phase, s.voxels), moved={}) for s in self.structures)
        return replace(self, structures=tuple(own))


@dataclass(frozen=True, eq=False)
class Scenario:
    """One error scenario of ``dij.physicalDose``."""

    name: str  # for messages, such as "scenario 3 (shift 2.25, 0, 0 mm)"
    dose: Sparse  # like Case.dose
    phase: int | None = None  # the CT phase, from 0; None for that of the nominal scenario
    # Against the nominal one, if known: x, y and z in mm, and the range in per cent and in mm.
    error: tuple[float, ...] | None = None
    biology: Mapping[str, Sparse] = field(default_factory=dict)  # like Case.biology


@dataclass(frozen=True, eq=False)
class EarlierDose:
    """The background that a protocol names, in Gy for its whole course on the CT grid."""

    dose: Vector
    fractions: float | None

    @cached_property
    def name(self) -> str:
        """What stands in a stored protocol for the file, whose name may tell who the patient is."""
        return f"stored {hashlib.sha256(self.dose.astype('<f4').data).hexdigest()[:16]}"


@dataclass(frozen=True)
class ErrorSizes:
    """The largest errors among the scenarios, where the scenario model states them."""

    shift_mm: float = 0.0
    range_percent: float = 0.0
    range_mm: float = 0.0
    ct_phases: int = 1
    shift_axes_mm: tuple[float, ...] = field(default=(), compare=False)  # along x, y and z


@dataclass(frozen=True, eq=False)
class Case:
    """What the optimisation needs of a matRad workspace."""

    dose: Sparse  # CSR float64, dose-grid voxels x beamlets, nominal physical Gy per fraction
    dose_grid: Grid
    ct_grid: Grid
    structures: tuple[Structure, ...]
    fractions: float = 1.0
    rbe: float = 1.0  # constant RBE, not yet applied to any matrix
    nonlinear_model: str | None = None  # name of a biological model that is not linear in w
    modality: str = "photons"
    scenarios: tuple[Scenario, ...] = ()  # without the nominal one
    error_sizes: ErrorSizes | None = None
    matrices: Mapping[str, Sparse] = field(default_factory=dict)  # others shaped like dose
    min_weight: Vector | None = None  # per beamlet, from dij.minMU; None if that does not bind
    max_weight: Vector | None = None  # per beamlet, from dij.maxMU; None if that does not bind
    ct: NDArray[Any] | None = None  # Hounsfield units, shaped like ct_grid
    paths: tuple[Path, ...] = ()  # the files it was read from, absolute
    probabilities: Vector | None = None  # matRad's scenProb, the nominal scenario first
    beams: Sequence[Beam] = ()  # in the order of stf; where there are none, see why_no_beams
    # Per beamlet, the least weight above 0 that the machine delivers, from dij.minMU; or None.
    # Unlike min_weight it allows 0, and holds whatever pln.propOpt.boundMU says.
    least_spot_weight: Vector | None = None
    optimises_physical: bool = False  # pln asks for physical dose, whatever the biology
    nominal_phase: int = 0  # the CT phase of ``dose``, from 0
    optimised_phases: tuple[int, ...] = ()  # those that pln.propOpt.scen4D names, if it is there
    mu_per_weight: Vector | None = None  # per spot, from dij.numParticlesPerMU; None for 1
    # Those of mAlphaDose, mSqrtBetaDose and mLETDose that dij has, shaped like dose.
    biology: Mapping[str, Sparse] = field(default_factory=dict)
    tissue: tuple[Vector, Vector] | None = None  # dij.ax and dij.bx, on the dose grid
    optimised: str = ""  # "effect" or "bed", if pln asks matRad to optimise that
    optimised_rbe: float = 1.0  # the constant RBE within it, where ``rbe`` is left at 1
    _background: "EarlierDose | None" = field(default=None, repr=False)
    _notes: tuple[str, ...] = field(default=(), repr=False)  # that were given while it was read

    @property
    def why_no_beams(self) -> str:
        """A clause for an error where ``beams`` is empty, and "" where it is not."""
        if isinstance(self.beams, Beams):
            return self.beams.why_none
        return "" if self.beams else "the case does not say where its beamlets lie"

    @property
    def _is_photons(self) -> bool:
        """Whether its beamlets are those of photons, or are taken for such."""
        return self.modality.lower() in ("photons", "unknown")

    def in_phase(self, phase: int | None) -> "Case":
        """The case with the contours of a CT phase, as ``Scenario.phase`` names it."""
        if phase is None:
            return self
        return replace(self, structures=self._anatomy.in_phase(phase).structures)

    @property
    def _anatomy(self) -> Anatomy:
        return Anatomy(self.structures, self.ct_grid, self.dose_grid)

    def matrix_named(self, name: str) -> Sparse | None:
        """One of ``matrices``: a variable of that name, or else a field of ``dij``."""
        return self.matrices.get(name, self.matrices.get(f"dij.{name}"))

    @cached_property
    def checksum(self) -> str:
        """SHA-256 of all that decides a plan's dose. Saving the same case again keeps it."""
        digest = hashlib.sha256()

        def add(values: ArrayLike, dtype: str) -> None:
            array = np.ascontiguousarray(values, dtype=dtype)
            digest.update(f"{array.size}:".encode())
            digest.update(array.data)

        add([self.fractions, self.rbe], "<f8")
        for grid in (self.dose_grid, self.ct_grid):
            for axis in (grid.x, grid.y, grid.z):
                add(axis, "<f8")
        for structure in self.structures:
            add(list(structure.name.encode()), "u1")
            add(structure.voxels, "<i8")
        for matrix in (self.dose, *(scenario.dose for scenario in self.scenarios)):
            add(matrix.indptr, "<i8")
            add(matrix.indices, "<i4")
            add(matrix.data, "<f8")
        return digest.hexdigest()
