"""A workspace for matRad as the engine read it, so that both give the same figures.

Files may hold what matRad misreads or cannot take: voxels out of order, indices in a row, goals in
another layout. So matRad is handed neither the file's structures nor its dose matrices.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.dij import take_doses
from matrad_invrob.matrad.formats.values import SKIPPED, Selector
from matrad_invrob.matrad.variables import read_selected
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Case, Grid, Structure
from matrad_invrob.patient.grids import Resampler

# What matRad_calcCubes multiplies by the weights besides the dose, and what else it looks at.
_MATRICES = re.compile(
    r"mLETDose|m(Alpha|SqrtBeta)Dose\w*|doseToWater\w*|physicalDose_(std|batchStd|MCvar)"
)
_SETTINGS = ("RBE_models", "doseWeightingThreshold", "meta")
_TISSUE = ("ax", "bx")
_OTHERS = ("beamNum", "numOfBeams", "numParticlesPerMU", "quantities")
# The goals from which matRad_calcQualityIndicators takes a target's prescription.
_PRESCRIBING = ("matRad_SquaredDeviation", "matRad_SquaredUnderdosing")


def variables_in(paths: Sequence[PathLike], selector: Selector) -> dict[str, Any]:
    """The selected variables of several files, of which the last wins."""
    return {
        name: value
        for path in paths
        for name, value in read_selected(path, selector).items()
        if value is not SKIPPED and not fields.is_empty(value)
    }


def cell(items: Sequence[Any]) -> Any:
    """A cell array of one row."""
    return np.fromiter(items, object, len(items)).reshape(1, -1)


def indices_of(structure: Structure) -> Matrix:
    """A structure's voxels as ``cst`` holds them."""
    return structure.voxels[:, None].astype(float) + 1


def cst_of(structures: Sequence[Structure]) -> Any:
    """What matRad's DVH and quality indicators need of ``cst``."""
    cst = np.empty((len(structures), 6), object)
    for k, structure in enumerate(structures):
        goals = [
            {"className": goal.class_name, "parameters": cell(goal.parameters[:1]), "penalty": 1.0}
            for goal in structure.goals
            if goal.class_name.endswith(_PRESCRIBING) and goal.parameters
        ]
        voxels, settings = cell([indices_of(structure)]), {"Priority": structure.priority}
        cst[k] = cell([float(k), structure.name, structure.kind, voxels, settings, cell(goals)])[0]
    return cst


def grid_of(grid: Grid) -> dict[str, Any]:
    """A grid as ``dij`` holds it."""
    axes = {"x": grid.x, "y": grid.y, "z": grid.z}
    return axes | {"dimensions": np.array(grid.shape, float), "numOfVoxels": float(grid.size)}


class BeamDoses:
    """Makes a ``dij`` with one column for each beam of a plan, as matRad's forward dose does."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self._dij = variables_in(case.paths, _is_needed).get("dij", {})
        self._beams, self._count = self._numbering()

    def _numbering(self) -> tuple[Any, int]:
        """Each beamlet's beam, from 0, and how many beams there are."""
        beamlets = self.case.dose.shape[1]
        if (stored := fields.lookup(self._dij, "beamNum")) is None:
            return np.zeros(beamlets, int), 1
        numbers = fields.numbers(stored, "dij.beamNum")
        if len(numbers) != beamlets:
            raise InputError(
                f"dij.beamNum has {len(numbers)} entries, but dij.physicalDose has {beamlets} "
                "beamlets. If beamlets were removed, remove them from beamNum, rayNum and "
                "bixelNum too."
            )
        # pyRadPlan counts from 0, and some of matRad's engines leave NaN.
        numbers = np.nan_to_num(numbers - (0 not in numbers), nan=-1.0)
        count = max(fields.scalar(self._dij.get("numOfBeams")) or 1, numbers.max() + 1)
        if count > beamlets + len(numbers) or np.any(numbers % 1):
            raise InputError("dij.beamNum and dij.numOfBeams should number the beams from 1.")
        return numbers.astype(int), int(count)

    def of(self, w: Vector, scenarios: bool = False) -> dict[str, Any]:
        """The ``dij``, whose weights are all 1, and beside it those of the plan."""
        case = self.case
        check_count(w, case.dose.shape[1], "the workspace")
        beams = np.where(self._beams < 0, self._count, self._beams)
        shares = sparse.csc_array((w, (np.arange(len(w)), beams)), (len(w), beams.max() + 1))
        shares.resize(len(w), max(self._count, shares.shape[1]))
        shares = shares.toarray()
        doses = [case.dose, *(scenario.dose for scenario in case.scenarios if scenarios)]
        columns = {"physicalDose": [dose @ shares for dose in doses]}
        for name in filter(_MATRICES.fullmatch, self._dij):
            if len(found := self._matrices(name)[: len(doses)]) == len(doses):
                columns[name] = [self._in_order(matrix @ shares) for matrix in found]
        tissue = {name: fields.items(self._dij.get(name))[:1] for name in _TISSUE}
        if all(own and np.size(own[0]) == case.dose_grid.size for own in tissue.values()):
            for name, own in tissue.items():
                columns[name] = [fields.numbers(own[0], name)[:, None]]
        else:
            columns = {name: each for name, each in columns.items() if "Alpha" not in name}

        grid = case.dose_grid
        if 1 in grid.shape + case.ct_grid.shape:  # which matRad cannot interpolate
            resample, grid = Resampler(grid, case.ct_grid).apply, case.ct_grid
            for each in columns.values():
                each[:] = [np.apply_along_axis(resample, 0, matrix) for matrix in each]
        dij = {name: cell(each) for name, each in columns.items()}
        dij |= {name: self._dij[name] for name in _SETTINGS if name in self._dij}
        dij |= {"doseGrid": grid_of(grid), "ctGrid": grid_of(case.ct_grid)}
        dij |= {"numOfBeams": float(self._count)}
        dij |= {"beamNum": np.arange(1.0, shares.shape[1] + 1)[:, None]}
        plan = {"w": w[:, None]}
        per_unit = self._dij.get("numParticlesPerMU")
        if fields.is_numeric(per_unit) and per_unit.size in (1, len(w)):
            plan["MU"] = 1e6 * plan["w"] / per_unit.reshape(-1, 1)
        return {"dij": dij | ({} if case.rbe == 1 else {"RBE": case.rbe}), "plan": plan}

    def _matrices(self, name: str) -> list[Any]:
        """The matrices of a field that hold something, in the order of the scenarios."""
        return [
            matrix
            for matrix in fields.items(self._dij[name])
            if getattr(matrix, "shape", None) == self.case.dose.shape and matrix.sum()
        ]

    def _in_order(self, columns: Matrix) -> Matrix:
        if "quantities" not in self._dij or not columns.any() or columns.min() < 0:
            return columns
        with quietly():
            doses = take_doses(self._dij | {"physicalDose": columns}, self.case.dose_grid)
        return doses[0, 0, 0].toarray()


def check_count(w: Vector, beamlets: int, holder: str) -> None:
    """Refuse weights that are not one for each beamlet."""
    if len(w) != beamlets:
        raise InputError(f"the plan has {len(w)} weights, but {holder} has {beamlets} beamlets.")


def _is_needed(name: str, _: bool) -> bool:
    variable, field, *_rest = *name.split("."), ""
    is_named = field in ("", *_SETTINGS, *_TISSUE, *_OTHERS) or _MATRICES.fullmatch(field)
    return variable == "dij" and bool(is_named)
