"""The paper's voxel clustering: k-means on each row's mean and variance, within each structure.

A super-voxel is a mean of rows, so its bound follows from theirs and not the other way round.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.k_means import k_means
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Operator, Stored
from matrad_invrob.program.terms import Term

_CHUNK = 20_000  # rows formed at a time


class Clusters:
    """The super-voxels of a problem. Each structure is clustered when it is first asked for."""

    def __init__(self, problem: Problem) -> None:
        if not problem.is_linear or any(bound.quantity for bound in problem.bounds):
            raise InputError(
                "clustering takes bounds on one linear dose alone. Turn it off: the working set is "
                "as fast without it."
            )
        self.problem = problem
        self._labels: dict[str, Indices] = {}

    def labels(self, structure: str) -> Indices:
        """The cluster of each voxel of ``problem.voxels(structure)``, numbered from 0."""
        if structure not in self._labels:
            voxels, settings = self.problem.voxels(structure), self.problem.protocol.clustering
            moments = row_moments(self.problem.model.nominal, voxels)
            count = settings.count_for(structure, len(voxels))
            self._labels[structure] = k_means(moments, count, settings.seed)
        return self._labels[structure]

    def doses(self, structure: str, doses: Vector) -> Vector:
        """A structure's voxel doses, each replaced by that of its super-voxel."""
        labels = self.labels(structure)
        return (np.bincount(labels, doses) / np.bincount(labels))[labels]

    def _coarse(self, structure: str, term: Term) -> Term:
        """A bound on single voxels, put on super-voxels."""
        if term.error_count > len(term.perturbations):
            raise InputError(
                "clustering cannot take setup errors in any direction, under which each voxel has "
                "its own worst error. Turn it off: the working set is as fast without it."
            )
        inside = np.isin(self.problem.voxels(structure), term.index)
        _, labels = np.unique(self.labels(structure)[inside], return_inverse=True)
        shape = (labels.max() + 1, self.problem.model.grid.size)
        means = sp.csr_array((1 / np.bincount(labels)[labels], (labels, term.index)), shape=shape)

        coarse = term.with_operators(lambda operator: Stored(operator.combine(means)))
        return replace(coarse, index=np.arange(shape[0]))

    def _terms(self, convex: ConvexProblem) -> list[tuple[Function, bool]]:
        """The term of each bound, and whether it is on super-voxels."""
        return [
            (self._coarse(bound.structure, term), True)
            if bound.measure.is_voxelwise and not bound.whole and isinstance(term, Term)
            else (term, False)
            for bound, parts in zip(self.problem.bounds, convex.parts, strict=True)
            for term in parts
        ]

    def unrefined_program(self, convex: ConvexProblem) -> Program:
        """The paper's clustered program. Its solutions miss the bounds on true voxels."""
        constraints = tuple(term for term, _ in self._terms(convex))
        # The caps follow from the bounds on true voxels, which these solutions do not keep.
        return replace(convex.priced_program, constraints=constraints, caps=None)

    def refining_program(self, convex: ConvexProblem) -> Program:
        """The true program, solved on super-voxels first and then on the voxels that they hide."""
        program = convex.priced_program
        coarse = [
            replace(term, implied=True)
            for term, merged in self._terms(convex)
            if merged and isinstance(term, Term)
        ]
        return replace(program, constraints=(*coarse, *program.constraints))


def row_moments(operator: Operator, index: Indices) -> Matrix:
    """The mean and the variance of the entries of each chosen row, rows x 2."""
    parts = []
    for start in range(0, len(index), _CHUNK):
        rows = operator.rows(index[start : start + _CHUNK])
        mean = rows.sum(axis=1) / operator.shape[1]
        parts.append(np.c_[mean, rows.power(2).sum(axis=1) / operator.shape[1] - mean**2])
    return np.concatenate(parts)
