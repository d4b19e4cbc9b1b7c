"""Photons under a shift: each beam's dose is moved across its own axis.

Along a beam the depths stay as they are, and only the distance from the source changes. This is the
static dose cloud approximation, beam by beam.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.hermite_e import hermegauss

from matrad_invrob.arrays import Indices, Mask, Matrix, Sparse, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Goal
from matrad_invrob.patient.grids import Resampler, moved_grid
from matrad_invrob.patient.lattice import MovedCubes, parts_of_steps
from matrad_invrob.patient.margins import spacing, within_distance
from matrad_invrob.patient.resampled import Blend
from matrad_invrob.program.shells import Basis, Shells
from matrad_invrob.uncertainty.ball import Ball
from matrad_invrob.uncertainty.base import ErrorModel, Reach, Structures, voxel_counts
from matrad_invrob.uncertainty.error_dose import ErrorDose
from matrad_invrob.uncertainty.sampling import Sample
from matrad_invrob.uncertainty.shifts import note_coarse

_BLURRED_FROM = 0.01  # the level from which random errors count in full; r = 0 has no error at all
_NODES = 4  # of the Gaussian along each axis, which then has the right moments up to the seventh
_UNEVEN = 0.01  # of a step
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_Y_X_Z = [1, 0, 2]


class MovedBeams(ErrorDose):
    """The core has a matrix for each beam or, without ``stf``, one for the whole dose."""

    def __init__(self, model: ErrorModel, ball: Ball) -> None:
        super().__init__(model, ball)
        case = self.case
        self._check_grid()
        # What is not linear is no sum over the beams, and moves as a whole.
        beams = [beam for beam in case.beams if len(beam.columns) and model.dose.is_linear]
        each = [[_of_columns(model.factors[0], beam.columns)] for beam in beams]
        self._stack(each or [model.factors])
        self._axes = np.array([beam.axis for beam in beams] or [np.zeros(3)])
        self._distances = np.array([beam.source_distance for beam in beams] or [np.inf])

    def _check_grid(self) -> None:
        grid, where = self.model.grid, f"{self.model.source}, uncertainty"
        for name, axis, size in zip(
            "xyz", (grid.x, grid.y, grid.z), self.ball.setup_mm, strict=True
        ):
            if size and len(axis) == 1:
                raise InputError(
                    f"{where}: the grid has one plane along {name}, so the dose beside that is not "
                    f"known. Give a size for each axis, with 0 for {name}."
                )
            # The outermost planes of a dose grid from pyRadPlan lie closer.
            if len(steps := np.diff(axis)[1:-1]) and np.ptp(steps) > _UNEVEN * steps.mean():
                raise InputError(
                    f"{where}: a shift in any direction needs evenly spaced planes, and those "
                    f"along {name} are {steps.min():.3g} to {steps.max():.3g} mm apart. Resample "
                    "the CT."
                )

    def _moves(self, shifts: Matrix) -> tuple[Matrix, Matrix]:
        """For shifts of the isocentre: where each beam's dose is read, and its factor."""
        along = shifts @ self._axes.T
        across = shifts[:, None] - along[:, :, None] * self._axes
        is_flat = np.isnan(spacing(self.model.grid))[_Y_X_Z]
        return np.where(is_flat, 0.0, -across).round(9), 1 + 2 * along / self._distances

    def _blend(self, error: Vector) -> Blend:
        (moves,), (factors,) = self._moves(error[None, :3])
        if not moves.any():
            return Blend([(Resampler(self.source, self.model.grid), factors)])
        grids = (moved_grid(self.model.grid, move) for move in moves)
        pairs = zip(grids, np.diag(factors), strict=True)
        return Blend([(Resampler(self.source, grid), own) for grid, own in pairs])

    def under(self, sample: Sample) -> tuple[Basis, Shells, Matrix]:
        shifts, parents, levels = sample.errors[:, :3], sample.parents, sample.levels
        nodes, weights = self._blur()
        errors = np.arange(len(shifts)).repeat(len(nodes))
        shifts, weights = (shifts[:, None] + nodes).reshape(-1, 3), np.tile(weights, len(shifts))
        if len(nodes) > 1:  # the dose with no error comes before its blurred copy
            shifts, weights, errors = (
                np.r_[[[0, 0, 0]], shifts],
                np.r_[1, weights],
                np.r_[0, errors + 1],
            )
            parents, levels = np.r_[0, 0, parents[1:] + 1], np.r_[0, _BLURRED_FROM, levels[1:]]
        members, shares = self._on_lattice(shifts, weights, errors)
        basis = MovedCubes(self.source, self.model.grid, members, shares)
        meant = np.r_[np.zeros((len(levels) - len(sample.errors), 4)), sample.errors]
        return basis, Shells(shares, parents, levels), meant

    def _blur(self) -> tuple[Matrix, Vector]:
        """The shifts of the single fractions about their mean, and the share of each."""
        nodes, weights = hermegauss(_NODES)
        pairs = list(zip(nodes, weights / weights.sum(), strict=True))
        axes = (
            [(size * n, w) for n, w in pairs] if size else [(0.0, 1.0)]
            for size in self.ball.blur_mm
        )
        table = np.array(list(itertools.product(*axes)))
        return table[:, :, 0], table[:, :, 1].prod(axis=1)

    def _on_lattice(
        self, shifts: Matrix, weights: Vector, errors: Indices
    ) -> tuple[Indices, Matrix]:
        """The members and shares of errors that are weighted means of shifts."""
        moves, factors = self._moves(shifts)
        step = spacing(self.model.grid) / parts_of_steps(self.source, self.model.grid)
        steps = (moves[:, :, _Y_X_Z] / np.nan_to_num(step, nan=1.0)).round(9)
        below = np.floor(steps).astype(int)[:, :, None]
        rest = steps[:, :, None] - below
        shares = np.where(_CORNERS, rest, 1 - rest).prod(axis=3)
        shares *= (weights[:, None] * factors)[:, :, None]
        shift, beam, corner = np.nonzero(shares)
        members = np.c_[beam, below[shift, beam, 0] + _CORNERS[corner]]
        low, shape = members.min(axis=0), np.ptp(members, axis=0) + 1
        keys, columns = np.unique(
            np.ravel_multi_index((members - low).T, shape), return_inverse=True
        )
        table = sp.coo_array((shares[shift, beam, corner], (errors[shift], columns))).toarray()
        return np.transpose(np.unravel_index(keys, shape)) + low, table

    def words(self) -> str:
        if self.case.beams:
            return "with each beam's dose in dij moved across its axis"
        return "with the whole dose in dij moved, which is less true than moving each beam's"

    def _near_the_edge(self) -> Mask:
        """The voxels that a shift can take to where dij has no dose."""
        grid, reach = self.model.grid, max(self.ball.setup_mm)
        cube = (self.model.reached(self.case.dose) <= 0).reshape(grid.shape, order="F")
        for axis, size in enumerate(np.array(self.ball.setup_mm)[_Y_X_Z]):
            cube.swapaxes(0, axis)[[0, -1]] |= size > 0
        return within_distance(cube.ravel("F"), grid, reach)

    def note(self, goals: Sequence[Goal], structures: Structures) -> None:
        if not self.case.beams:
            warn(
                f"A shift moves the whole dose, since {self.case.why_no_beams}. Along a beam "
                "that is wrong by about 2 % for 5 mm. With stf, each beam's is moved by itself."
            )
        note_coarse(self.case)
        if wanting := [goal for goal in goals if goal.guards(-1)]:
            edge = self._near_the_edge()
            own = {goal.structure: edge[structures.own(goal)] for goal in wanting}
            if counts := {name: (int(at.sum()), len(at)) for name, at in own.items() if at.any()}:
                warn(
                    "A shift can take these out of the body or the dose grid, where the dose "
                    f"counts as 0: {voxel_counts(counts)}. That may stop r, or raise the dose "
                    'beside them. To leave them out, put unreachable = "ignore" in the protocol.'
                )

    def reaches(self, with_shifts: bool) -> Iterator[Reach]:
        if with_shifts:
            yield Reach(" under some shift", None, np.where(self._near_the_edge(), 0.0, 1.0))


def _of_columns(matrix: Sparse, columns: Indices) -> Sparse:
    """The matrix with its other columns at 0."""
    is_run = columns[-1] - columns[0] + 1 == len(columns)
    part = matrix[:, slice(columns[0], columns[-1] + 1) if is_run else columns]
    indices = columns.astype(part.indices.dtype)[part.indices]
    return sp.csr_array((part.data, indices, part.indptr), matrix.shape)
