"""The dose a plan may give at a robustness level: the protocol's uncertainty as matrices."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Indices, Sparse, Vector
from matrad_invrob.errors import InputError, suggestion, warn
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.grids import Resampler, moved_grid
from matrad_invrob.patient.pairing import Paired, pairing
from matrad_invrob.patient.resampled import Resampled
from matrad_invrob.program.operators import Operator, Stored
from matrad_invrob.program.terms import Combination, Term
from matrad_invrob.protocol.model import Protocol

_ROUNDING = 1e-6  # of the largest entry: single precision may put a limit past the nominal value
# The matrices that upper bounds (+1) and lower bounds (-1) must hold for.
Extremes = Mapping[int, Sequence[Operator]]


@dataclass(frozen=True, eq=False)
class Contour:
    """A structure's voxels under some of the errors. Only one that moves has several contours."""

    voxels: Indices
    nominal: Operator  # for a moved contour, the dose of the nominal one at like places
    extremes: Extremes
    relative: float
    scenarios: tuple[int | None, ...]  # for each extreme, which of the model's own it stands for
    phase: int | None = None  # the CT phase that it belongs to, unless it is the nominal one

    def rows(self, sign: int) -> Term:
        """The largest of ``sign * dose``, with a perturbation for each extreme."""
        perturbations = _perturbations(self.nominal, self.extremes[sign], sign, self.relative)
        return Term(((self.nominal, sign),), self.voxels, perturbations)


class DoseModel:
    """Gy for the whole course on the protocol's grid, nominal and at the extremes of r = 1."""

    def __init__(self, case: Case, protocol: Protocol) -> None:
        if case.nonlinear_model and protocol.quantity != "physical":
            raise InputError(
                f'the biological model "{case.nonlinear_model}" is not linear in the weights. '
                'To plan on physical dose, put quantity = "physical" in the protocol.'
            )
        self._case, self._uncertainty = case, protocol.uncertainty
        self.scale = case.fractions * (1.0 if protocol.quantity == "physical" else case.rbe)
        self.grid = case.ct_grid if protocol.grid == "ct" else case.dose_grid
        self._resampled = protocol.grid == "ct"
        self._means: dict[tuple[Operator, int], tuple[Indices, Operator]] = {}
        self._hulls: dict[tuple[int, ...], Extremes] = {}
        self._dose = Stored(case.dose, self.scale)
        self.nominal = self._operator(case.dose)
        self.extremes: Extremes = {1: [self.nominal], -1: [self.nominal]}
        self.shifts = _shifts(self._uncertainty.shift_mm)
        if self._uncertainty.scenarios and not case.scenarios:
            raise InputError(
                f"{protocol.source} asks for scenarios, but dij has only the nominal one. Compute "
                "it with a scenario model, such as pln.multScen = 'wcScen'."
            )
        if self._uncertainty.scenarios == "each":
            each = [self.nominal, *(self._operator(scenario.dose) for scenario in case.scenarios)]
            self.extremes = {1: each, -1: each}
        elif self._uncertainty.scenarios == "hull":
            self.extremes = self._hull(tuple(range(len(case.scenarios) + 1)))
        elif self.shifts:
            _check_photons(case, protocol.source)
            each = [self.nominal, *map(self._shifted, self.shifts)]
            self.extremes = {1: each, -1: each}
        elif self._uncertainty.lower and self._uncertainty.upper:
            self.extremes = {
                sign: [self._operator(self._limit_matrix(name, sign, protocol.source))]
                for sign, name in [(1, self._uncertainty.upper), (-1, self._uncertainty.lower)]
            }

    @functools.cached_property
    def resampler(self) -> Resampler:
        """From the dose grid to the CT grid."""
        return Resampler(self._case.dose_grid, self._case.ct_grid)

    def _operator(self, matrix: Sparse) -> Operator:
        stored = self._dose if matrix is self._case.dose else Stored(matrix, self.scale)
        return Resampled(stored, self.resampler, self.grid.size) if self._resampled else stored

    def _shifted(self, shift: Sequence[float]) -> Operator:
        """The nominal dose at each voxel's moved place."""
        source = self._case.dose_grid if self._resampled else replace(self.grid, shown_on=None)
        resampler = Resampler(source, moved_grid(self.grid, shift))
        return Resampled(self._dose, resampler, self.grid.size)

    def _hull(self, numbers: tuple[int, ...]) -> Extremes:
        """The entrywise extremes of these scenarios, of which 0 is the nominal one."""
        if numbers not in self._hulls:
            matrices = [self._case.dose, *(scenario.dose for scenario in self._case.scenarios)]
            high = low = matrices[numbers[0]]
            for number in numbers[1:]:
                high, low = high.maximum(matrices[number]), low.minimum(matrices[number])
            self._hulls[numbers] = {1: [self._operator(high)], -1: [self._operator(low)]}
        return self._hulls[numbers]

    def contours(self, structure: str, voxels: Mapping[int | None, Indices]) -> list[Contour]:
        """The contours of a structure with these voxels in each CT phase, the nominal one first.

        ``voxels`` has the nominal phase as None, and only those others in which they differ.
        """
        relative, first = self._uncertainty.relative_for(structure), voxels[None]
        if len(voxels) == 1:
            every = tuple(range(len(self.extremes[1])))
            return [Contour(first, self.nominal, self.extremes, relative, every)]
        phases = [None, *(s.phase if s.phase in voxels else None for s in self._case.scenarios)]
        contours = []
        scenarios: tuple[int | None, ...]
        for phase, own in voxels.items():
            if not len(own):
                continue
            numbers = tuple(k for k, each in enumerate(phases) if each == phase)
            nominal = self.nominal if phase is None else self._paired(own, first)
            if self._uncertainty.scenarios == "hull":
                extremes, scenarios = self._hull(numbers), (0,)
            else:
                each = [self.extremes[1][k] for k in numbers]
                extremes, scenarios = {1: each, -1: each}, numbers
            if phase is not None:  # with its nominal rows, a goal cannot get better as r grows
                extremes = {sign: [nominal, *extremes[sign]] for sign in (1, -1)}
                scenarios = (None, *scenarios)
            contours.append(Contour(own, nominal, extremes, relative, scenarios, phase))
        return contours

    def _paired(self, moved: Indices, nominal: Indices) -> Operator:
        shares = pairing(moved, nominal, self.grid)
        resampler = Paired(shares, self.resampler if self._resampled else None)
        return Resampled(self._dose, resampler, self.grid.size)

    def _limit_matrix(self, name: str, sign: int, source: str) -> Sparse:
        matrices, dose = self._case.matrices, self._case.dose
        matrix = self._case.matrix_named(name)
        if matrix is None:
            raise InputError(
                f'{source}, uncertainty: the workspace has no sparse matrix "{name}" of the dose '
                f"matrix's size. {suggestion(name, matrices)}"
            )
        beyond = int(np.sum((sign * (dose - matrix)).data > _ROUNDING * dose.data.max(initial=0)))
        if beyond:
            side = "below" if sign > 0 else "above"
            raise InputError(
                f'{source}, uncertainty: {beyond} entries of "{name}" lie {side} the nominal dose. '
                "The lower and the upper matrix must enclose it, in physical Gy per fraction."
            )
        return matrix.maximum(dose) if sign > 0 else matrix.minimum(dose)

    def reached(self, matrix: Sparse) -> Vector:
        """For each voxel of the grid, a number that is positive if a dose matrix reaches it."""
        rows = np.diff(matrix.indptr).astype(float)
        return self.resampler.apply(rows) if self._resampled else rows

    def reaches(self, with_shifts: bool) -> Iterator[tuple[str, int | None, Vector]]:
        """The same for each scenario, with a few words on which it is, and its CT phase."""
        yield "", None, self.reached(self._case.dose)
        for scenario in self._case.scenarios if self._uncertainty.scenarios else ():
            yield f" in {scenario.name}", scenario.phase, self.reached(scenario.dose)
        rows = np.diff(self._case.dose.indptr).astype(float)
        for k, shift in enumerate(self.shifts if with_shifts else (), start=1):
            where = f" under a shift of {', '.join(f'{mm:g}' for mm in shift)} mm"
            yield where, None, self.extremes[1][k].lifted(rows)

    @functools.cached_property
    def lit(self) -> Vector:
        """Positive for the voxels that get dose in any of the matrices."""
        if (extremes := self.extremes[1]) == [self.nominal]:
            return self.reached(self._case.dose)
        ones = np.ones(self._case.dose.shape[1])
        products = {operator.core: operator.core.apply(ones) for operator in extremes}
        return sum((operator.lifted(products[operator.core]) for operator in extremes), np.zeros(1))

    def mean(self, operator: Operator, voxels: Indices) -> Operator:
        """The mean of an operator's rows, as one row."""
        key = operator, id(voxels)
        if key not in self._means:
            row = operator.transpose(voxels, np.full(len(voxels), 1 / len(voxels)))
            self._means[key] = voxels, Stored(row[None, :])  # holding them keeps their id apart
        return self._means[key][1]

    @functools.cached_property
    def probabilities(self) -> Vector:
        """One for each perturbation."""
        count, stated = len(self.extremes[1]), None if self.shifts else self._case.probabilities
        if count > 1 and stated is None:
            source = "shift_mm" if self.shifts else "pln.multScen"
            warn(f"{source} gives no probabilities, so all scenarios count alike.")
        return np.full(count, 1 / count) if count == 1 or stated is None else stated

    def perturbations(self, structure: str, sign: int) -> tuple[Combination, ...]:
        """Each A1 for the rows ``sign * dose``, on voxels that stay where they are."""
        relative = self._uncertainty.relative_for(structure)
        return _perturbations(self.nominal, self.extremes[sign], sign, relative)

    def describe(self, level: float) -> str:
        """What a level covers, in words and, where they are known, in physical units."""
        uncertainty, sizes, parts = self._uncertainty, self._case.error_sizes, []
        if uncertainty.scenarios:
            if sizes and sizes.shift_mm:
                parts.append(_setup_error(level, sizes.shift_mm, sizes.shift_axes_mm))
            if sizes and (sizes.range_percent or sizes.range_mm):
                amounts = [(sizes.range_percent, "%"), (sizes.range_mm, "mm")]
                sum_ = " + ".join(f"{level * size:.3g} {unit}" for size, unit in amounts if size)
                parts.append(f"a {sum_} range error")
            if sizes and sizes.ct_phases > 1:
                parts.append(f"{100 * level:.3g} % of the motion over {sizes.ct_phases} CT phases")
            if not parts:
                parts.append(f"{100 * level:.3g} % of the way to each error scenario")
        elif uncertainty.shift_mm:
            parts.append(_setup_error(level, max(uncertainty.shift_mm), uncertainty.shift_mm))
        elif uncertainty.upper:
            parts.append(f"{100 * level:.3g} % of each dose interval")
        shares = {uncertainty.relative, *uncertainty.relative_by_structure.values()} - {0, None}
        if shares:
            ends = sorted({min(shares), max(shares)})
            parts.append(f"a {' to '.join(f'{100 * level * s:.3g}' for s in ends)} % dose error")
        if not parts:
            return "the doses are taken as certain"
        return "covers " + " and ".join(parts) if level > 0 else "covers no error"


def _perturbations(
    nominal: Operator, extremes: Sequence[Operator], sign: int, relative: float
) -> tuple[Combination, ...]:
    """Each A1 for the rows ``sign * dose``, so that r = 1 reaches that extreme."""
    perturbations: list[Combination] = []
    for extreme in extremes:
        if extreme is nominal:
            perturbations.append(((extreme, relative),) if relative else ())
        else:
            perturbations.append(((extreme, sign + relative), (nominal, -sign)))
    return tuple(perturbations)


def _shifts(sizes: Sequence[float] | None) -> list[tuple[float, ...]]:
    """Both ways along each axis that has a size."""
    steps = [step for step in np.diag(sizes or []) if step.any()]
    return [tuple((sign * step + 0.0).tolist()) for step in steps for sign in (1, -1)]


def _check_photons(case: Case, source: str) -> None:
    if case.modality == "unknown":
        warn("pln.radiationMode is missing, so the case is taken for photons, as shift_mm needs.")
    elif case.modality.lower() != "photons":
        why = "a particle's range changes with the tissue that it crosses"
        way_out = "Compute dij with pln.multScen = 'wcScen', and put scenarios = \"each\"."
        if case.modality == "brachy":
            why, way_out = "sources move with the patient", 'Use "relative".'
        raise InputError(
            f"{source}, uncertainty: a shift is for photons, and this case has {case.modality}. It "
            f"takes the dose to stay in place when the patient moves, but {why}. {way_out}"
        )


def _setup_error(level: float, longest: float, along_axes: Sequence[float]) -> str:
    if np.allclose(along_axes, longest):
        return f"a {level * longest:.3g} mm setup error"
    x, y, z = (f"{level * size:.3g}" for size in along_axes)
    return f"setup errors of up to {x}, {y} and {z} mm along x, y and z"
