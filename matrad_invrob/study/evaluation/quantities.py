"""The goals' other quantities than the dose, from further cubes that matRad recomputes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.goals.quantities import LetTimesDose, Quantity
from matrad_invrob.goals.radiobiology import LET, tissue_in
from matrad_invrob.patient.case import Case, EarlierDose, Grid
from matrad_invrob.study.evaluation.doses import Doses
from matrad_invrob.study.evaluation.errors import Error

_Key = tuple[str, int | None]  # a cube of resultGUI, and the beam that it is of


class OtherQuantities:
    """Of each cube it keeps only ``voxels``, which are those of the goals, in rising order."""

    def __init__(
        self,
        doses: Doses,
        quantities: Iterable[Quantity],
        voxels: Indices,
        background: EarlierDose | None,
    ) -> None:
        self._doses, self._voxels, self._background = doses, voxels, background
        self._keys = {key for own in quantities for key in self._cubes_of(own)}
        self._keys.discard((doses.quantity, None))
        self._known: dict[tuple[_Key, Error], Vector] = {}
        self._tissue = [own[voxels] for own in tissue_in(doses.patient.anatomy())]

    def _cubes_of(self, quantity: Quantity) -> list[_Key]:
        """The dose that it is made from, and any LET."""
        patient, beam = self._doses.patient, quantity.beam
        if beam and beam > len(patient.beams):
            raise InputError(f"a goal is on beam {beam}, but stf has {len(patient.beams)} beams.")
        if quantity.background and self._background is None:
            raise InputError("a goal counts the background. Name it: [background].")
        if quantity.rbe_model or isinstance(quantity, LetTimesDose):
            return [("physicalDose", beam), ("LET", beam)]
        is_weighted = quantity.is_biological and (patient.rbe != 1 or patient.nonlinear_model)
        return [("RBExDose" if is_weighted else "physicalDose", beam)]

    def prepare(self, errors: Sequence[Error]) -> None:
        """Compute the cubes under these errors, in place of those that are held."""
        self._known = {}
        for key in self._keys if errors else ():
            self._doses.other(*key, errors, partial(self._keep, key, errors))

    def _keep(self, key: _Key, errors: Sequence[Error], number: int, cube: Vector) -> None:
        self._known[key, errors[number]] = cube[self._voxels]

    def values(
        self, quantity: Quantity, voxels: Indices, dose: Vector, error: Error, factor: float
    ) -> Vector:
        """With the dose times a factor. ``dose`` is the evaluation's own under that error."""
        at, patient = self._voxels.searchsorted(voxels), self._doses.patient
        first, *let = (
            self._known[key, error][at] if key in self._keys else dose[voxels]
            for key in self._cubes_of(quantity)
        )
        if let and (direct := quantity.of_let_cube(let[0])) is not None:
            return direct
        # The formulas are those of a case of these voxels, with one beamlet.
        each = [first, *(first * own for own in let)]
        column, *more = (sp.csr_array(own[:, None] / patient.fractions) for own in each)
        line = Grid(np.arange(float(len(voxels))), np.zeros(1), np.zeros(1))
        tissue = self._tissue[0][at], self._tissue[1][at]
        case = Case(column, line, line, (), fractions=patient.fractions, tissue=tissue)
        case = replace(
            case, modality=patient.modality, biology=dict(zip([LET], more, strict=False))
        )
        found = replace(quantity, beam=None).nominal(case).apply(np.array([factor]))
        if quantity.background and (earlier := self._background):
            found = found + quantity.of_cube(case, earlier.dose[voxels], earlier.fractions, False)
        return found
