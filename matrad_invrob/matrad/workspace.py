"""A saved matRad workspace as a case."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from matrad_invrob.arrays import Sparse
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.planning.case import Case, Grid, Scenario, StoredGoal, Structure


def load_case(path: PathLike, *more_paths: PathLike) -> Case:
    """Read ``dij``, ``cst``, ``pln`` and, if it is there, ``ct`` from one or more files."""
    paths = tuple(Path(p).resolve() for p in (path, *more_paths))
    found: dict[str, Any] = {}
    for file in paths:
        try:
            found |= {k: _plain(v) for k, v in scipy.io.loadmat(file).items()}
        except (OSError, ValueError, scipy.io.matlab.MatReadError) as error:
            raise InputError(f"{file}: cannot be read ({error}).") from error
    for name in ("dij", "cst", "pln"):
        if name not in found:
            raise InputError(f"{path}: no variable {name}. Save dij, cst and pln.")
    dij, pln = found["dij"], found["pln"]
    dose, *errors = (m for m in dij["physicalDose"].ravel("F") if sparse.issparse(m) and m.nnz)
    others = found | {f"dij.{k}": v for k, v in dij.items()}
    low, high = np.ravel(dij.get("minMU", 0.0)), np.ravel(dij.get("maxMU", np.inf))
    return Case(
        dose=_csr(dose),
        dose_grid=Grid(*(dij["doseGrid"][a].ravel().astype(float) for a in "xyz")),
        ct_grid=Grid(*(dij["ctGrid"][a].ravel().astype(float) for a in "xyz")),
        structures=tuple(map(_structure, found["cst"])),
        fractions=float(pln["numOfFractions"].item()),
        rbe=float(dij["RBE"].item()) if "RBE" in dij else 1.0,
        nonlinear_model="variable RBE" if "mAlphaDose" in dij else None,
        modality=pln["radiationMode"],
        scenarios=tuple(Scenario(f"scenario {k}", _csr(m)) for k, m in enumerate(errors, 2)),
        matrices={
            k: _csr(m) for k, m in others.items() if sparse.issparse(m) and m.shape == dose.shape
        },
        min_weight=low.astype(float) if low.any() else None,
        max_weight=high.astype(float) if np.isfinite(high).any() else None,
        ct=found["ct"]["cubeHU"].flat[0] if "ct" in found else None,
        paths=paths,
    )


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names and value.size == 1:
        return {name: _plain(value.flat[0][name]) for name in value.dtype.names}
    if value.dtype == object:
        for index in np.ndindex(value.shape):
            value[index] = _plain(value[index])
    return "".join(value) if value.dtype.kind == "U" else value


def _csr(matrix: Sparse) -> Sparse:
    rows = sparse.csr_array(matrix, dtype=np.float64)
    rows.eliminate_zeros()
    return rows


def _structure(row: Any) -> Structure:
    goals = tuple(
        StoredGoal(
            goal["className"],
            tuple(p if isinstance(p, str) else float(p.item()) for p in goal["parameters"].flat),
            float(goal["penalty"].item()) if "penalty" in goal else None,
        )
        for goal in (row[5].flat if len(row) > 5 else ())
    )
    voxels = np.unique(row[3].flat[0]).astype(np.intp) - 1
    colour = tuple(row[4]["visibleColor"].ravel().tolist()) if "visibleColor" in row[4] else None
    return Structure(row[1], voxels, row[2], float(row[4]["Priority"].item()), colour, goals)
