"""Checks that matRad applied an error, so that no plan passes one that it never met."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from matrad_invrob.arrays import Mask, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.session.patient import Displacement, Patient, steps_of
from matrad_invrob.monitor import Monitor
from matrad_invrob.patient.case import Grid
from matrad_invrob.study.evaluation.doses import Doses

_TINY = 0.01  # mm or per cent: a smaller error may be lost in rounding
_RANGE_PROBES = {
    "a range error": Displacement(range_percent=10.0),
    "a range error in mm": Displacement(range_mm=10.0),
}
_PROBE_MM = 5.0
_LEAST_CHANGE = 0.005  # of a beamlet's highest dose. A probe changes photons by several per cent.
_LEAST_SHIFT_MM = 0.5  # across the beams: below that, a dose's direction says little
_WAY_OUT = "Check pln.propDoseCalc, or choose another dose engine there."
_UNCONFIRMED = (
    "Under some shifts the dose hardly moves with the isocentre, so it cannot be confirmed that "
    "matRad applied them. That is right only for fields that are wider than the body."
)


class _NotAppliedError(InputError):
    """A dose is not as its error should make it."""


def check_engine(doses: Doses, errors: Sequence[Displacement]) -> None:
    """Refuse a dose engine that ignores a part of these errors, or turns it round.

    A shift and a range error hide each other, so one beamlet is computed under each alone.
    """
    kinds = [any(e.range_percent for e in errors), any(e.range_mm for e in errors)]
    ranges = dict(compress(_RANGE_PROBES.items(), kinds))
    if not ranges or not doses.w.any():
        return
    heaviest, patient = int(doses.w.argmax()), doses.patient
    beam = next(beam for beam in patient.beams if heaviest < beam.columns.stop)
    across = np.eye(3) - np.outer(beam.direction, beam.direction)
    sideways = Displacement(tuple((_PROBE_MM * across[across.diagonal().argmax()]).tolist()))
    shifts = [sideways] * any(any(error.shift_mm) for error in errors)

    def probe(columns: slice) -> bool:
        """Whether these beamlets give any dose."""
        w = np.zeros_like(doses.w)
        w[columns] = doses.w[columns]
        *probed, nominal = doses.physical([*ranges.values(), *shifts, Displacement()], w)
        for name, dose in zip(ranges, probed, strict=False):
            _check_range(nominal, dose, patient.grid, beam.direction, name)
        if shifts:
            Comparison(patient, w, nominal).check(probed[-1], sideways, "a shift across the beam")
        return bool(nominal.any())

    # A beamlet may graze or miss the body, so where it leaves any doubt, its whole beam decides.
    doubts: list[str] = []
    with suppress(_NotAppliedError), Monitor(on_note=doubts.append, hides_notes=True):
        if probe(slice(heaviest, heaviest + 1)) and _UNCONFIRMED not in doubts:
            return
    probe(beam.columns)


def _check_range(nominal: Vector, dose: Vector, grid: Grid, direction: Vector, name: str) -> None:
    half = nominal.max() / 2
    if np.abs(dose - nominal)[nominal >= half].max() < _LEAST_CHANGE * nominal.max():
        raise _NotAppliedError(
            f"matRad's dose engine does not apply {name}: a large one leaves a beamlet's dose as "
            f"it is. {_WAY_OUT}"
        )
    before, after = (_reach(own >= half, grid, direction) for own in (nominal, dose))
    if after > before + max(steps_of(grid)):
        raise _NotAppliedError(
            f"matRad's dose engine applies {name} the wrong way round: with longer radiological "
            f"depths, a beamlet reaches deeper. {_WAY_OUT}"
        )


def _reach(voxels: Mask, grid: Grid, direction: Vector) -> float:
    """How far along a beam the last of these voxels lies, in mm."""
    y, x, z = np.unravel_index(np.flatnonzero(voxels), grid.shape, order="F")
    return float((direction @ [grid.x[x], grid.y[y], grid.z[z]]).max(initial=-np.inf))


class Comparison:
    """Sets the dose of a scenario beside the nominal one."""

    def __init__(self, patient: Patient, w: Vector, nominal: Vector) -> None:
        self._grid, self._nominal = patient.grid, nominal
        # A beam's dose moves only across its own axis, which must be known.
        self._across = np.zeros((3, 3))
        for columns, axis in patient.beams:
            share = w[columns].sum() / (w.sum() or 1)
            self._across += share * (axis @ axis * np.eye(3) - np.outer(axis, axis))
        is_lit = self._cube(nominal > nominal.max() / 10).astype(np.int8)
        self._box = next(iter(scipy.ndimage.find_objects(is_lit)), (slice(0),) * 3)
        # The body's outline does not move with the dose.
        self._inside = self._cube(np.where(patient.body, nominal, np.nan))[self._box].copy()

    def _cube(self, flat: NDArray[Any]) -> NDArray[Any]:
        return flat.reshape(self._grid.shape, order="F")

    def check(self, dose: Vector, error: Displacement, name: str) -> None:
        """Refuse a dose that the error did not change, or that a shift moved the wrong way."""
        if error.phase is not None or not np.ptp(self._nominal):
            return
        shift, depth = self._across @ error.shift_mm, abs(error.range_percent) + abs(error.range_mm)
        length = float(np.linalg.norm(shift))
        # Along a beam a shift changes next to nothing, or may make up for a range error.
        is_felt = (length if any(error.shift_mm) else depth) >= _TINY
        if is_felt and np.abs(dose - self._nominal).max() <= 1e-12 * self._nominal.max():
            raise _NotAppliedError(
                f'matRad did not apply the error "{name}": the dose is the same as with no error. '
                f"{_WAY_OUT}"
            )
        if depth or length < max(_LEAST_SHIFT_MM, float(np.linalg.norm(error.shift_mm)) / 2):
            return
        followed = self._followed(dose, shift)
        if followed < -0.3:
            raise _NotAppliedError(
                f'matRad moved the dose against the shift under the error "{name}". {_WAY_OUT}'
            )
        if followed < 0.1:
            warn(_UNCONFIRMED)

    def _followed(self, dose: Vector, shift: Vector) -> float:
        """The share of a moved dose's change that the true one has; NaN if that cannot be told."""
        steps = np.array(steps_of(self._grid))
        x, y, z = np.divide(shift, steps, np.zeros(3), where=steps > 0)
        moved = scipy.ndimage.shift(self._inside, (y, x, z), order=1, cval=np.nan)
        known = np.isfinite(expected := moved - self._inside)
        expected, change = expected[known], (self._cube(dose)[self._box] - self._inside)[known]
        return float(expected @ change / (expected @ expected)) if expected.any() else np.nan
