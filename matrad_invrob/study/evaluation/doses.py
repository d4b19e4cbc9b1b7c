"""A plan's dose under errors, from matRad: spread over its Octaves, and summed over the beams."""

import typing
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.matrad.session.patient import Displacement, Patient, steps_of
from matrad_invrob.study.evaluation.blur import blurred
from matrad_invrob.study.evaluation.errors import Error

GRIDS = ("fine", "dij")
# Of the sum of the weights. An interior-point solver leaves such weights where it means 0.
_NEGLIGIBLE = 1e-7
_LEAST_BEAMLETS = 50  # of a part: with fewer, matRad's preparations outweigh the calculation
_BYTES_PER_VOXEL = 500  # of the CT, in Octave: cubes, coordinates and the traced rays


class Calculator(typing.Protocol):
    """A matRad that computes dose: a session, or the one that the plugin runs in."""

    def _cube(self, files: Sequence[Path], request: dict[str, Any], quantity: str) -> Vector: ...

    def _scenarios(self, files: Sequence[Path]) -> Matrix: ...


_Job = Callable[[Calculator], Vector]


class Doses:
    """Gy for the whole course on the CT grid, computed on the dose grid "fine" or "dij"."""

    def __init__(
        self, matrad: Calculator, patient: Patient, w: Vector, grid_name: str, quantity: str
    ) -> None:
        self._matrad, self.patient = matrad, patient
        # matRad cannot interpolate from a finer grid onto a CT of one slice.
        self.grid_name, self.quantity = "dij" if 1 in patient.grid.shape else grid_name, quantity
        self._grid, self.steps = patient.dij_grid, patient.dij_steps
        # matRad keeps only a random sample of a photon beamlet's tail. That saves memory in a dij,
        # but here it adds noise of tenths of a Gy, and takes a quarter of the time.
        self._settings = {"isDoseAlone": 1.0, "keepsTails": float(self.grid_name == "fine")}
        if self.grid_name == "fine":
            self._grid, self.steps = patient.fine_grid, steps_of(patient.fine_grid)
        self.w = _without_negligible(patient.weights(w))
        is_linear = quantity == "physicalDose" or not patient.nonlinear_model
        self._parts = self._by_beams() if is_linear else [self.w]

    def _by_beams(self) -> list[Vector]:
        """The weights of groups of beams.

        They are the same for any number of Octaves, since matRad starts its random numbers anew in
        each calculation.
        """
        parts = [np.zeros_like(self.w)]
        for columns, _ in self.patient.beams:
            counts = np.count_nonzero(parts[-1]), np.count_nonzero(self.w[columns.start :])
            if min(counts) >= _LEAST_BEAMLETS:
                parts.append(np.zeros_like(self.w))
            parts[-1][columns] = self.w[columns]
        return parts

    def compute(self, errors: Sequence[Displacement], done: Callable[[int, Vector], None]) -> None:
        """Call ``done`` with each error's place and dose, in the order in which they finish."""
        self._sums(errors, self._parts, self.quantity, done)

    def other(
        self,
        cube: str,
        beam: int | None,
        errors: Sequence[Error],
        done: Callable[[int, Vector], None],
    ) -> None:
        """As ``compute``, for any of matRad's cubes, of all beams or of one, with any blur."""
        patient, w = self.patient, self.w.copy()
        for number, own in enumerate(patient.beams, 1):
            w[own.columns] *= beam in (None, number)

        def finish(number: int, values: Vector) -> None:
            if cube == "LET":  # which does not add up over the fractions
                values = values / patient.fractions
            elif any(blur := errors[number].blur_mm):
                values = blurred(values, patient.body, patient.grid, blur)
            done(number, values)

        self._sums([error.moved for error in errors], [w], cube, finish)

    def physical(self, errors: Sequence[Displacement], w: Vector) -> list[Vector]:
        """The physical dose of other weights under a few errors."""
        found: dict[int, Vector] = {}
        self._sums(errors, [w], "physicalDose", found.__setitem__)
        return [found[number] for number in range(len(errors))]

    def _sums(
        self,
        errors: Sequence[Displacement],
        parts: list[Vector],
        quantity: str,
        done: Callable[[int, Vector], None],
    ) -> None:
        patient = self.patient
        requests = (patient.request(w, error, self._grid) for error in errors for w in parts)
        settings = self._settings | ({"needsLet": 1.0} if quantity == "LET" else {})
        jobs: list[_Job] = [
            partial(_cube, patient.files, own | settings, quantity) for own in requests
        ]
        sums: dict[int, _Sum] = {}
        with self._run(jobs) as results:
            for place, cube in results:
                number, part = divmod(place, len(parts))
                if sums.setdefault(number, _Sum()).add(part, cube) == len(parts):
                    done(number, patient.fractions * sums.pop(number).total)

    @contextmanager
    def _run(self, jobs: Sequence[_Job]) -> Iterator[Iterator[tuple[int, Vector]]]:
        if pool := getattr(self._matrad, "_pool", None):
            with pool.run(jobs, _BYTES_PER_VOXEL * self.patient.grid.size) as results:
                yield results
        else:  # the plugin's matRad is alone
            yield enumerate(job(self._matrad) for job in jobs)


class _Sum:
    """Adds parts in their own order, whichever comes first, so that even the rounding repeats."""

    def __init__(self) -> None:
        self.total: Vector = np.zeros(1)
        self._added = 0
        self._waiting: dict[int, Vector] = {}

    def add(self, part: int, cube: Vector) -> int:
        """How many parts the total has now."""
        self._waiting[part] = cube
        while self._added in self._waiting:
            self.total = self.total + self._waiting.pop(self._added)
            self._added += 1
        return self._added


def _cube(
    files: Sequence[Path], request: dict[str, Any], quantity: str, matrad: Calculator
) -> Vector:
    return matrad._cube(files, request, quantity)


def _without_negligible(w: Vector) -> Vector:
    """With 0 for the smallest weights, so that matRad need not compute their beamlets."""
    w, order = w.clip(0), np.argsort(w, kind="stable")
    w[order[np.cumsum(w[order]) <= _NEGLIGIBLE * w.sum()]] = 0
    return w
