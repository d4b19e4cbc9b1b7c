"""An interval LP as the one robust program: split into x+ and x-, and scaled. With the way back."""

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Matrix, Sparse, Vector
from matrad_invrob.program.intervals import Interval
from matrad_invrob.program.model import Program
from matrad_invrob.program.operators import Stored
from matrad_invrob.program.terms import Term

_TOLERANCE = 1e-8  # of a row's size
_LEAST_ROW_SIZE = 0.01  # of the sum of its terms, where these cancel to a small right-hand side


class Split:
    """The variables (x+, x-) of ``min G x, A x <= b, lower <= x <= upper``.

    x+ has an entry for every variable, and x- only for those that can be negative. ``program``
    has these divided by ``scale`` and its objectives by ``units``. Both are powers of two, so
    scaling rounds nothing.
    """

    def __init__(self, G: Matrix, A: Interval, b: Interval, lower: Vector, upper: Vector) -> None:
        count = len(lower)
        source = np.r_[np.arange(count), np.flatnonzero(lower < 0)]
        signs = np.where(np.arange(len(source)) < count, 1.0, -1.0)
        # x = join @ (x+, x-)
        self.join = sp.csr_array((signs, (source, np.arange(len(source)))))
        self.centre = sp.csr_array(A.centre) @ self.join
        self.offset = sp.csr_array(A.offset) @ abs(self.join)
        self.costs = G @ self.join
        ends = np.maximum(signs * [lower[source], upper[source]], 0.0)
        self.lower, self.upper = ends.min(axis=0), ends.max(axis=0)
        self.magnitude = np.maximum(np.abs(lower), np.abs(upper))[source]

        terms = sp.csr_array(abs(A.centre) + A.offset)
        right = np.abs(b.centre) + b.offset
        typical = _typical_sizes(terms, right, G, self.magnitude[:count])
        typical = np.maximum(typical, np.maximum(lower, -upper))
        room = np.where(self.upper > 0, self.upper, np.inf)
        self.scale = _power_of_two(np.minimum(typical[source], room))
        self.to_x = self.join @ sp.diags_array(self.scale)
        self.units = _power_of_two(np.abs(G) @ typical)
        self.program = self._scaled(b, np.maximum(right, _LEAST_ROW_SIZE * (terms @ typical)))

    def _scaled(self, b: Interval, row_sizes: Vector) -> Program:
        shrink = 1 / _power_of_two(row_sizes)

        def stored(matrix: Sparse) -> Stored:
            return Stored(sp.diags_array(shrink) @ matrix @ sp.diags_array(self.scale))

        constraints = []
        if len(shrink):
            nominal = ((stored(self.centre), 1.0),)
            perturbation = ((stored(self.offset), 1.0),) if self.offset.count_nonzero() else ()
            index = np.arange(len(shrink))
            constraints = [
                Term(nominal, index, (perturbation,), shrink * b.centre, shrink * b.offset)
            ]
        costs = self.costs * self.scale / self.units[:, None]
        objectives = [(Term(((Stored(row[None, :]), 1.0),), np.zeros(1, int)),) for row in costs]
        lower, upper = self.lower / self.scale, self.upper / self.scale
        typical = np.where(upper > 0, np.clip(1.0, lower, upper), 1.0)
        return Program(tuple(objectives), tuple(constraints), lower, upper, typical, _TOLERANCE)

    def inside(self, x: Vector) -> Vector:
        """The program's point for x, with no variable both positive and negative."""
        return np.maximum(self.join.T @ x, 0.0) / self.scale

    def outside(self, point: Vector) -> Vector:
        """The x of one of the program's points."""
        return self.join @ np.clip(self.scale * point, self.lower, self.upper)


def _typical_sizes(terms: Sparse, right: Vector, G: Matrix, magnitude: Vector) -> Vector:
    """The order of magnitude of each variable, whatever units rows and columns are in.

    Bounds such as 1e9 often stand for "none", so the rows are asked first.
    """
    typical = np.minimum(_sizes_from(terms, right), magnitude)
    typical[magnitude == 0] = 0.0
    # A variable that meets only zero right-hand sides must balance the others in its rows.
    for matrix in (terms, terms, terms, sp.csr_array(np.abs(G))):
        if (unknown := np.isnan(typical)).any():
            found = _sizes_from(matrix[:, unknown], matrix @ np.nan_to_num(typical))
            typical[unknown] = np.minimum(found, magnitude[unknown])
    return np.where(np.isnan(typical), np.where(np.isinf(magnitude), 1.0, magnitude), typical)


def _sizes_from(terms: Sparse, right: Vector) -> Vector:
    """Variables with which the tighter rows come to about ``right``; NaN where no row tells."""
    terms, right = terms[right > 0], right[right > 0]
    shares = sp.csc_array(sp.diags_array(1 / right) @ terms)
    shares.eliminate_zeros()
    counts, sizes = np.diff(shares.indptr), np.full(terms.shape[1], np.nan)
    if not shares.nnz:
        return sizes
    order = np.lexsort((shares.data, np.repeat(np.arange(len(counts)), counts)))
    upper_quartiles = (shares.indptr[:-1] + 3 * counts // 4)[counts > 0]
    sizes[counts > 0] = 1 / shares.data[order[upper_quartiles]]
    loads = shares @ np.nan_to_num(sizes)
    return sizes / np.quantile(loads[loads > 0], 0.75, method="lower")


def _power_of_two(sizes: Vector) -> Vector:
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))
