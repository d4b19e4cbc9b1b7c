"""pyRadPlan's objects as a matRad workspace, and so as a case."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyRadPlan
import scipy.io
import SimpleITK
from pyRadPlan.dij import validate_dij

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike, atomic_write
from matrad_invrob.goals.radiobiology import ALPHA, LET, ROOT_BETA
from matrad_invrob.matrad.goals.pyradplan import claims
from matrad_invrob.matrad.stf import read_beams
from matrad_invrob.matrad.workspace import Workspace, load_case
from matrad_invrob.patient.beams import Beams
from matrad_invrob.patient.case import Case, Grid
from matrad_invrob.pyradplan.geometry import as_cube, grids_and_fields
from matrad_invrob.pyradplan.objectives import goal_structs, structs

_MOST_ENTRIES = 175 * 10**6  # at 12 bytes each, what a variable of a MAT file of version 5 holds


def case_from(
    ct: Any, cst: Any, stf: Any, dij: Any, pln: Any, *, save_as: PathLike | None = None
) -> Case:
    """The case of pyRadPlan's objects, in the order of its ``fluence_optimization``.

    With ``save_as`` it is also written as a workspace. Its fronts and plans then name that file,
    so that the commands, and ``load_front`` with no case, open them.
    """
    pln = pyRadPlan.validate_pln(pln)
    objects = pyRadPlan.validate_ct(ct), pyRadPlan.validate_cst(cst), pyRadPlan.validate_stf(stf)
    variables = _variables(*objects, validate_dij(dij), pln)
    if save_as is None:
        return _InMemory(variables).take_case()
    cells = (variables["dij"].get(name) for name in ("physicalDose", ALPHA, ROOT_BETA, LET))
    if (entries := sum(own.item().nnz for own in cells if own is not None)) > _MOST_ENTRIES:
        raise InputError(
            f"{save_as}: dij has {entries:,} entries, too many for a MAT file. Leave out save_as, "
            "and give load_front the case."
        )
    with atomic_write(save_as) as stream:
        scipy.io.savemat(stream, variables, long_field_names=True)
    return load_case(save_as)


class _InMemory(Workspace):
    """Variables that are in no file, read by the same code as those that are."""

    def __init__(self, variables: dict[str, Any]) -> None:
        super().__init__([])
        self._stf = variables.pop("stf")
        self._variables, self._sources = variables, dict.fromkeys(variables, "from pyRadPlan")

    def take_case(self) -> Case:
        dij = dict(self._variables["dij"], physicalDose=None)
        case = super().take_case()
        beams = Beams(partial(read_beams, self._stf, dij, case.dose.shape[1], case.modality))
        return replace(case, beams=beams)


def _variables(ct: Any, cst: Any, stf: Any, dij: Any, pln: Any) -> dict[str, Any]:
    if ct.cube_hu.GetDimension() != 3:
        raise InputError("the CT has several phases, and from pyRadPlan only one is read.")
    for name, image in [("the CT", ct.cube_hu), *((f'"{v.name}"', v.mask) for v in cst.vois)]:
        if not _lies_on(image, dij.ct_grid):
            raise InputError(f"{name} is not on the CT grid of dij. Compute dij for this CT.")
    ct_grid, dose_grid, matrices = grids_and_fields(dij)
    (dose,) = matrices["physicalDose"]
    numbers = [np.asarray(n, dtype=float) + 1 for n in (dij.beam_num, dij.ray_num, dij.bixel_num)]
    spots = [spot for beam in stf.beams for ray in beam.rays for spot in ray.beamlets]
    if len(spots) != dose.shape[1]:
        raise InputError(
            f"stf has {len(spots)} beamlets, and dij {dose.shape[1]}. Compute dij again."
        )
    is_weighted = pln.radiation_mode == "carbon"  # the one for which pyRadPlan plans on RBE x dose
    if is_weighted:
        matrices = _in_one_fraction(matrices, pln.num_of_fractions)
    else:
        matrices = {name: own for name, own in matrices.items() if name in ("physicalDose", LET)}
    variables = {
        "ct": {"cubeHU": (as_cube(SimpleITK.GetArrayFromImage(ct.cube_hu)),), **_axes(ct_grid)},
        "stf": tuple(map(_beam, stf.beams)),
        "pln": {
            "numOfFractions": pln.num_of_fractions,
            "radiationMode": pln.radiation_mode,
            "bioModel": "LEM" if is_weighted else "none",
            # Of objectives that it does not convert, only those on the physical dose are read.
            "propOpt": {"boundMU": 0}
            | ({} if _is_converted(pln) else {"quantityOpt": "physicalDose"}),
        },
        "dij": {
            "ctGrid": _axes(ct_grid),
            "doseGrid": _axes(dose_grid),
            **matrices,
            **dict(zip(("beamNum", "rayNum", "bixelNum"), numbers, strict=True)),
            "minMU": [spot.min_mu for spot in spots],
            "numParticlesPerMU": [spot.num_particles_per_mu for spot in spots],
        },
    }
    return _stored(variables) | {"cst": _table(cst.vois, pln)}


def _in_one_fraction(matrices: dict[str, Any], fractions: int) -> dict[str, Any]:
    """pyRadPlan weights the whole course's fluence as one fraction. With these, so do we."""
    factors = {ROOT_BETA: fractions**0.5, "bx": fractions}
    return matrices | {k: (by * matrices[k][0],) for k, by in factors.items() if k in matrices}


def _lies_on(image: Any, grid: Any) -> bool:
    ours = image.GetOrigin(), image.GetSpacing(), image.GetDirection()
    theirs = grid.origin, grid.resolution_vector, grid.direction_vector
    return image.GetSize() == tuple(grid.dimensions) and all(
        np.allclose(a, b, atol=1e-4) for a, b in zip(ours, theirs, strict=True)
    )


def _axes(grid: Grid) -> dict[str, Any]:
    return {"x": grid.x, "y": grid.y, "z": grid.z}


def _beam(beam: Any) -> dict[str, Any]:
    rays = (
        {"rayPos_bev": ray.ray_pos_bev, "energy": [spot.energy for spot in ray.beamlets]}
        for ray in beam.rays
    )
    return {
        "gantryAngle": beam.gantry_angle,
        "couchAngle": beam.couch_angle,
        "radiationMode": beam.radiation_mode,
        "bixelWidth": beam.bixel_width,
        "SAD": beam.sad,
        "ray": tuple(rays),
    }


def _is_converted(pln: Any) -> bool:
    return bool(pln.prop_opt.get("convert_dose_objectives", True))


def _table(vois: list[Any], pln: Any) -> Any:
    """``cst``. pyRadPlan counts the objectives of every kind of structure."""
    overlaps = pln.prop_opt.get("apply_overlap", True)
    ranks = [voi.overlap_priority if overlaps else 1 for voi in vois]
    goals = [[*goal_structs(voi, pln.num_of_fractions, _is_converted(pln))] for voi in vois]
    masks = (as_cube(SimpleITK.GetArrayViewFromImage(voi.mask)) for voi in vois)
    voxels = [np.flatnonzero(mask.ravel("F")) for mask in masks]
    table = np.empty((len(vois), 6), dtype=object)
    for row, voi in enumerate(vois):
        below = (voxels[k] for k in range(len(vois)) if goals[k] and ranks[k] > ranks[row])
        colour = [value / 255 for value in voi.visible_color or voi.default_color]
        cells = (
            row,
            voi.name,
            "OAR" if voi.voi_type == "HELPER" else voi.voi_type,
            (voxels[row] + 1.0,),
            {"Priority": ranks[row], "visibleColor": colour},
            tuple(goals[row] or structs(claims(voxels[row], below))),
        )
        table[row] = _stored(cells).ravel()
    return table


def _stored(value: Any) -> Any:
    """Plain values as they come out of a MAT file. A tuple stands for a cell."""
    if isinstance(value, dict):
        return {name: _stored(field) for name, field in value.items()}
    if isinstance(value, tuple):
        return np.fromiter(map(_stored, value), dtype=object, count=len(value)).reshape(1, -1)
    if isinstance(value, str) or getattr(value, "ndim", 0) > 1:
        return value
    return np.asarray(value, dtype=float).reshape(-1, 1)
