"""The dose a plan may give at a robustness level: the protocol's uncertainty as matrices."""

import functools

import numpy as np

from matrad_invrob.arrays import Indices, Sparse, Vector
from matrad_invrob.errors import InputError, suggestion, warn
from matrad_invrob.planning.case import Case
from matrad_invrob.planning.grids import Resampler
from matrad_invrob.planning.protocol.model import Protocol
from matrad_invrob.planning.rows import Resampled
from matrad_invrob.program.operators import Operator, Stored
from matrad_invrob.program.terms import Combination

_ROUNDING = 1e-6  # of the largest entry: single precision may put a limit past the nominal value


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
        self.nominal = self._operator(case.dose)
        # The matrices that upper bounds (+1) and lower bounds (-1) must hold for.
        self.extremes: dict[int, list[Operator]] = {1: [self.nominal], -1: [self.nominal]}
        if self._uncertainty.scenarios and not case.scenarios:
            raise InputError(
                f"{protocol.source} asks for scenarios, but dij has only the nominal one. Compute "
                "it with a scenario model, such as pln.multScen = 'wcScen'."
            )
        if self._uncertainty.scenarios == "each":
            each = [self.nominal, *(self._operator(scenario.dose) for scenario in case.scenarios)]
            self.extremes = {1: each, -1: each}
        elif self._uncertainty.scenarios == "hull":
            high = low = case.dose
            for scenario in case.scenarios:
                high, low = high.maximum(scenario.dose), low.minimum(scenario.dose)
            self.extremes = {1: [self._operator(high)], -1: [self._operator(low)]}
        elif self._uncertainty.lower and self._uncertainty.upper:
            for sign, name in [(1, self._uncertainty.upper), (-1, self._uncertainty.lower)]:
                limit = self._limit_matrix(name, sign, protocol.source)
                self.extremes[sign] = [self._operator(limit)]

    @functools.cached_property
    def resampler(self) -> Resampler:
        """From the dose grid to the CT grid."""
        return Resampler(self._case.dose_grid, self._case.ct_grid)

    def _operator(self, matrix: Sparse) -> Operator:
        stored = Stored(matrix, self.scale)
        return Resampled(stored, self.resampler, self.grid.size) if self._resampled else stored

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

    @functools.cached_property
    def lit(self) -> Vector:
        """Positive for the voxels that get dose in any of the matrices."""
        if (extremes := self.extremes[1]) == [self.nominal]:
            return self.reached(self._case.dose)
        ones = np.ones(self._case.dose.shape[1])
        return sum((operator.apply(ones) for operator in extremes), np.zeros(1))

    def mean(self, operator: Operator, voxels: Indices) -> Operator:
        """The mean of an operator's rows, as one row."""
        key = operator, id(voxels)
        if key not in self._means:
            row = operator.transpose(voxels, np.full(len(voxels), 1 / len(voxels)))
            self._means[key] = voxels, Stored(row[None, :])  # holding them keeps their id apart
        return self._means[key][1]

    @functools.cached_property
    def probabilities(self) -> Vector:
        """One for each spread."""
        count, stated = len(self.extremes[1]), self._case.probabilities
        if count > 1 and stated is None:
            warn("pln.multScen gives no probabilities, so all scenarios count alike.")
        return np.full(count, 1 / count) if count == 1 or stated is None else stated

    def spreads(self, structure: str, sign: int) -> tuple[Combination, ...]:
        """Each A1 for the rows ``sign * dose``, so that r = 1 reaches that extreme."""
        relative = self._uncertainty.relative_for(structure)
        spreads: list[Combination] = []
        for extreme in self.extremes[sign]:
            if extreme is self.nominal:
                spreads.append(((extreme, relative),) if relative else ())
            else:
                spreads.append(((extreme, sign + relative), (self.nominal, -sign)))
        return tuple(spreads)

    def describe(self, level: float) -> str:
        """What a level covers, in words and, where they are known, in physical units."""
        uncertainty, sizes, parts = self._uncertainty, self._case.error_sizes, []
        if uncertainty.scenarios:
            if sizes and sizes.shift_mm:
                parts.append(f"a {level * sizes.shift_mm:.3g} mm setup error")
            if sizes and (sizes.range_percent or sizes.range_mm):
                amounts = [(sizes.range_percent, "%"), (sizes.range_mm, "mm")]
                sum_ = " + ".join(f"{level * size:.3g} {unit}" for size, unit in amounts if size)
                parts.append(f"a {sum_} range error")
            if sizes and sizes.ct_phases > 1:
                parts.append(f"{100 * level:.3g} % of the motion over {sizes.ct_phases} CT phases")
            if not parts:
                parts.append(f"{100 * level:.3g} % of the way to each error scenario")
        elif uncertainty.upper:
            parts.append(f"{100 * level:.3g} % of each dose interval")
        shares = {uncertainty.relative, *uncertainty.relative_by_structure.values()} - {0, None}
        if shares:
            ends = sorted({min(shares), max(shares)})
            parts.append(f"a {' to '.join(f'{100 * level * s:.3g}' for s in ends)} % dose error")
        if not parts:
            return "the doses are taken as certain"
        return "covers " + " and ".join(parts) if level > 0 else "covers no error"
