"""The dose under any setup and range error, as a weighted sum of matrices that are known."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Matrix, Sparse, Vector
from matrad_invrob.goals.goal import Goal
from matrad_invrob.patient.case import Grid
from matrad_invrob.patient.resampled import Blend, Resampled
from matrad_invrob.program.operators import Operator, Stacked
from matrad_invrob.program.shells import Basis, Shells
from matrad_invrob.uncertainty.ball import Ball
from matrad_invrob.uncertainty.base import ErrorModel, Reach, Structures
from matrad_invrob.uncertainty.sampling import Sample


class ErrorDose(ABC):
    """``core`` stacks some matrices, each on the box ``source`` of the dose grid.

    Errors are rows as in ``sampling``.
    """

    core: Stacked
    source: Grid

    def __init__(self, model: ErrorModel, ball: Ball) -> None:
        self.model, self.case, self.ball = model, model.case, ball

    def _stack(self, members: Sequence[Sequence[Sparse]]) -> None:
        """Keep the rows in the box that holds all their dose, and one plane more on each side."""
        grid, matrices = self.case.dose_grid, [own for factors in members for own in factors]
        grid = (grid.shown_on or grid) if self.model.on_ct else replace(grid, shown_on=None)
        reached = np.flatnonzero(np.any([np.diff(own.indptr) for own in matrices], axis=0))
        places = np.unravel_index(reached if len(reached) else [0], grid.shape, order="F")
        y, x, z = (slice(max(at.min() - 1, 0), at.max() + 2) for at in places)
        kept = np.arange(grid.size).reshape(grid.shape, order="F")[y, x, z].ravel("F")
        self.source = Grid(grid.x[x], grid.y[y], grid.z[z])

        def cut(matrix: Sparse) -> Sparse:  # the other rows are empty, so no entry moves
            block = sp.csr_array((len(kept), matrix.shape[1]))
            block.data, block.indices = matrix.data, matrix.indices
            block.indptr = np.append(matrix.indptr[kept], matrix.indptr[-1])
            return block

        quantity = self.model.quantity
        self.core = Stacked(
            [quantity.operator(self.case, [*map(cut, own)], kept) for own in members]
        )

    def operator(self, error: Vector) -> Operator:
        """The dose under one error."""
        return Resampled(self.core, self._blend(error), self.model.grid.size)

    @abstractmethod
    def _blend(self, error: Vector) -> Blend:
        """What makes it from the core."""

    @abstractmethod
    def under(self, sample: Sample) -> tuple[Basis, Shells, Matrix]:
        """The dose under many errors, and the error that each of the shells' stands for."""

    @abstractmethod
    def words(self) -> str:
        """How the dose under an error is found, as the end of a sentence on the errors."""

    @abstractmethod
    def note(self, goals: Sequence[Goal], structures: Structures) -> None:
        """As ``ErrorModel.note``."""

    @abstractmethod
    def reaches(self, with_shifts: bool) -> Iterator[Reach]:
        """As ``ErrorModel.reaches``, beside the nominal dose."""
