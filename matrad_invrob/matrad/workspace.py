"""A saved matRad workspace as a case."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike
from matrad_invrob.goals.radiobiology import ROOT_BETA
from matrad_invrob.matrad import dij as dij_reader
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.biology import optimised_quantity, optimises_physical, read_biology
from matrad_invrob.matrad.cst import read_structures
from matrad_invrob.matrad.scenario_model import read_probabilities, read_scenarios
from matrad_invrob.matrad.stf import stored_beams
from matrad_invrob.matrad.transposition import to_rows
from matrad_invrob.matrad.variables import read_selected, read_variables
from matrad_invrob.monitor import noted, stage
from matrad_invrob.patient.case import Case, Grid, Structure

_NEEDED = {
    "dij": "Compute it with matRad_calcDoseInfluence or matrad-invrob dij",
    "cst": "It holds the structures: save it too",
    "pln": "Doses depend on pln.numOfFractions, which is never guessed: save pln too",
}
_OWN = ("ct", *_NEEDED)
_CT_FIELDS = {"cubeHU", "cubeDim", "resolution", "x", "y", "z", "dicomInfo"}
_UNUSED_IN_DIJ = re.compile(
    r"m?(alphaDose|sqrtBetaDose|LETDose).+|LETd(?!ose$).*|radDepthCubes"
    r"|physicalDose(_?var|_MCvar|Omega)",
    re.IGNORECASE,
)


def load_case(path: PathLike, *more_paths: PathLike) -> Case:
    """Read a matRad workspace from one or more files saved by MATLAB, Octave or pyRadPlan.

    ``dij``, ``cst`` and ``pln`` are needed; ``ct`` is optional. Where several files have the same
    variable, the last one wins, as with ``load``. Raises ``InputError`` for anything unusable.
    """
    with stage("reading the workspace"), noted() as notes:
        case = Workspace([path, *more_paths]).take_case()
    for own in (path, *more_paths):  # the names of folders often tell who the patient is
        notes = [note.replace(str(own), Path(own).name) for note in notes]
    return replace(case, _notes=tuple(notes))


def load_weights(path: PathLike) -> Vector:
    """The beamlet weights of one plan, per fraction, from a variable ``w`` or ``resultGUI.w``."""
    found = read_variables(path, ["w", "resultGUI.w"])
    name = "resultGUI.w" if fields.lookup(found, "w") is None else "w"
    if (stored := fields.lookup(found, name)) is None:
        raise InputError(f"{path}: has neither w nor resultGUI.w. Save the plan's weights as w.")
    if getattr(stored, "ndim", 0) == 2 and min(stored.shape) > 1:
        raise InputError(
            f"{path}: {name} is {fields.describe(stored)}, not one plan. If this is a front, "
            "choose a plan with matrad-invrob pick."
        )
    weights = fields.numbers(stored, f"{path}: {name}").copy()
    # Interior-point solvers such as IPOPT may end a hair below zero.
    wrong = ~np.isfinite(weights) | (weights < -1e-6 * max(weights.max(), 1))
    if wrong.any():
        raise InputError(
            f"{path}: {name}({wrong.argmax() + 1}) is {weights[wrong][0]:g}, but weights must be "
            "finite and not negative."
        )
    return weights.clip(0)


class Workspace:
    """The parts of one or more files that a case is made of, whether or not all are there."""

    def __init__(self, paths: Sequence[PathLike]) -> None:
        self._paths = paths
        self._variables: dict[str, Any] = {}
        self._sources: dict[str, PathLike] = {}
        # Last file first, so that what it overrides is never decoded.
        for path in reversed(list({Path(p).resolve(): p for p in paths}.values())):
            selector = partial(_is_wanted, frozenset(self._sources))
            for name, value in read_selected(path, selector).items():
                if name in self._sources and name in _OWN:
                    warn(f"{name} is taken from {self._sources[name]}, not from {path}.")
                elif name not in self._sources and not fields.is_empty(value):
                    self._variables[name], self._sources[name] = value, path

    @property
    def names(self) -> list[str]:
        """All variables in the files that are not empty."""
        return sorted(self._sources)

    def lacks(self) -> list[str]:
        """For each variable that a case needs and the files lack, a sentence that says so."""
        return [
            f"no {name}. {advice}, or name the file that has it as well (--also)."
            for name, advice in _NEEDED.items()
            if name not in self._sources
        ]

    def ct_grid(self) -> Grid | None:
        """The CT grid, if ``dij`` or ``ct`` states it."""
        if "dij" in self._sources:
            with self._reading("dij") as dij:
                return dij_reader.read_grids(dij)[1]
        if "ct" in self._sources:
            with self._reading("ct") as ct:
                return dij_reader.read_grid(ct, "ct")
        return None

    def structures(
        self, ct_grid: Grid | None, phase: int = 0, others: Sequence[int] = ()
    ) -> tuple[Structure, ...]:
        """The rows of ``cst``; none if there is no ``cst``."""
        if "cst" not in self._sources:
            return ()
        with self._reading("cst") as cst:
            return read_structures(cst, ct_grid, phase, others, self._variables.get("pln"))

    def take_case(self) -> Case:
        """The case. Its matrices leave the workspace, so this can be called only once."""
        if lacks := self.lacks():
            raise InputError(f"{', '.join(map(str, self._paths))}: {' Also '.join(lacks)}")
        with self._reading("pln") as pln:
            if not isinstance(pln, dict):
                raise InputError(
                    f"pln should be one struct, but is {fields.describe(pln)}. Save the struct of "
                    "one plan and one modality."
                )
            fractions = fields.positive(pln.get("numOfFractions"), "pln.numOfFractions")
        with self._reading("dij") as dij:
            _refuse_mixed_modalities(dij, pln)
            dose_grid, ct_grid = dij_reader.read_grids(dij)
            is_one_fraction = dij_reader.rename_pyradplans(dij, pln)
            doses = dij_reader.take_doses(dij, dose_grid)
            (phase, _, _), dose = next(iter(doses.items()))
            rbe, nonlinear_model = read_biology(dij, pln)
            biology = dij_reader.take_biology(dij, doses, dose_grid)
            min_weight, max_weight = dij_reader.weight_limits(dij, pln, dose.shape[1])
        structures = self.structures(ct_grid, phase, sorted({slot[0] for slot in doses} - {phase}))
        if is_one_fraction:
            structures = _in_one_fraction(structures, biology, fractions)
        scenarios, error_sizes = read_scenarios(pln.get("multScen"), doses)
        nominal, *others = biology.values()
        scenarios = tuple(replace(s, biology=own) for s, own in zip(scenarios, others, strict=True))
        modality = fields.word(pln.get("radiationMode")) or "unknown"
        stf = Path(self._sources["stf"]).resolve() if "stf" in self._sources else None
        return Case(
            beams=stored_beams(stf, dij, dose.shape[1], modality),
            least_spot_weight=dij_reader.least_spot_weight(dij, dose.shape[1]),
            mu_per_weight=dij_reader.mu_per_weight(dij, dose.shape[1]),
            biology=nominal,
            tissue=dij_reader.read_tissue(dij, dose_grid),
            **optimised_quantity(dij, pln),
            dose=dose,
            dose_grid=dose_grid,
            ct_grid=ct_grid,
            structures=structures,
            fractions=fractions,
            rbe=rbe,
            optimises_physical=optimises_physical(pln),
            nonlinear_model=nonlinear_model,
            modality=modality,
            scenarios=scenarios,
            error_sizes=error_sizes,
            matrices=_take_matrices(self._variables, "", dose) | _take_matrices(dij, "dij.", dose),
            min_weight=min_weight,
            max_weight=max_weight,
            ct=self.hounsfield(ct_grid, phase),
            paths=tuple(Path(path).resolve() for path in self._paths),
            nominal_phase=phase,
            optimised_phases=_optimised_phases(pln, sorted({slot[0] for slot in doses})),
            probabilities=read_probabilities(pln.get("multScen"), list(doses)),
        )

    @contextmanager
    def _reading(self, name: str) -> Iterator[Any]:
        """The variable; errors about it get the name of its file."""
        try:
            yield self._variables[name]
        except InputError as error:
            raise InputError(f"{self._sources[name]}: {error}") from error

    def hounsfield(self, grid: Grid, phase: int = 0) -> NDArray[np.float32] | None:
        """The CT's cube, if there is one that fits the grid."""
        ct, table = self._variables.get("ct"), None
        cubes = fields.lookup(ct, "cubeHU")
        if cubes is None and fields.lookup(ct, "hlut") is not None:  # only densities, in old files
            ct = read_variables(self._sources["ct"], ["ct.cube", "ct.hlut"])["ct"]
            cubes, table = ct.get("cube"), ct["hlut"]
        phases = fields.items(cubes)
        if not phases or not fields.is_numeric(cube := phases[min(phase, len(phases) - 1)]):
            return None
        if cube.shape + (1,) * (3 - cube.ndim) != grid.shape:
            warn(
                f"ct is {fields.describe(cube)} and does not fit the CT grid of dij, so it is left "
                "out. Check that ct, cst and dij belong together."
            )
            return None
        if table is not None:
            if not fields.is_numeric(table) or table.shape[1:] != (2,):
                return None
            units, densities = table[np.argsort(table[:, 1])].T
            cube = np.interp(cube, densities, units)
        with np.errstate(over="ignore"):
            return cube.reshape(grid.shape, order="F").astype(np.float32)


def _in_one_fraction(
    structures: Sequence[Structure], biology: Mapping[Any, dict[str, Sparse]], fractions: float
) -> tuple[Structure, ...]:
    """Scale all that has beta in it, so that the course is weighted as if it were one fraction."""
    for matrices in (own for own in biology.values() if ROOT_BETA in own):
        matrices[ROOT_BETA].data *= fractions**0.5
    return tuple(
        replace(own, tissue=own.tissue and (own.tissue[0], fractions * own.tissue[1]))
        for own in structures
    )


def _optimised_phases(pln: dict[str, Any], computed: list[int]) -> tuple[int, ...]:
    """The CT phases of ``dij`` that ``scen4D`` names, from 0."""
    stated = fields.lookup(pln, "propOpt.scen4D")
    if stated is None or fields.is_empty(stated):
        return ()
    if fields.word(stated) == "all":
        return tuple(computed)
    named = set((stated.ravel() - 1.0).tolist()) if fields.is_numeric(stated) else {None}
    if not named <= set(computed):
        listed = ", ".join(str(phase + 1) for phase in computed)
        warn(
            f"pln.propOpt.scen4D should be 'all' or numbers of the CT phases in dij ({listed}). "
            "What else it names is passed over."
        )
    return tuple(phase for phase in computed if phase in named)


def _refuse_mixed_modalities(dij: Any, pln: dict[str, Any]) -> None:
    is_mixed = fields.word(pln.get("radiationMode")) == "MixMod"
    if fields.lookup(dij, "original_Dijs") is not None and (is_mixed or "numOfModalities" in dij):
        raise InputError(
            "dij is of a mixed-modality plan, whose matrices lie in dij.original_Dijs, each with "
            "fractions of its own. Only one modality can be planned at a time: save one of "
            "dij.original_Dijs as dij, with its pln from pln.originalPlans."
        )


def _is_wanted(overridden: frozenset[str], name: str, sparse_or_cell: bool) -> bool:
    variable, field, *_ = *name.split("."), ""
    if variable in overridden or variable == "stf":
        return False
    if variable == "ct":
        return not field or field in _CT_FIELDS
    if variable == "dij":
        # pyRadPlan writes a 0 for a matrix that it lacks, which must not look like a skipped one.
        is_unused = sparse_or_cell and _UNUSED_IN_DIJ.fullmatch(field)
        return not is_unused and field != "original_Dijs"
    if variable == "pln":
        return field not in ("propDoseCalc", "propStf", "propSeq", "machine")
    return variable == "cst" or (sparse_or_cell and not field)


def _take_matrices(holder: dict[str, Any], prefix: str, dose: Sparse) -> dict[str, Sparse]:
    """The sparse matrices shaped like ``dose``, bare or as the only one in a cell."""
    matrices = {}
    for name in [name for name in holder if name not in _OWN]:
        found = [item for item in fields.items(holder.pop(name)) if not fields.is_empty(item)]
        if len(found) == 1 and scipy.sparse.issparse(found[0]) and found[0].shape == dose.shape:
            rows = dij_reader.in_double(to_rows(found.pop()))
            if np.isfinite(rows.data).all():
                matrices[prefix + name] = rows
            else:
                warn(f"The matrix {prefix}{name} has NaN or infinite entries and is left out.")
    return matrices
