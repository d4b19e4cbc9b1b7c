"""The paper's SDP relaxation as a program over x, y = Z[r, x] and r.

The constraints touch only the first row, the r row and the diagonal of Z. That pattern is chordal
with cliques {1, r, x_j}, so Z can be completed exactly when each of these blocks is semidefinite:

    [ 1    r    xi  ]
    [ r    1    eta ]      xi = x_j / u_j,  eta = y_j / u_j
    [ xi   eta  1   ]

The working set meets the blocks through their tangent planes ``v' block v >= 0``.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Matrix, Sparse, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.program.function import Function
from matrad_invrob.program.model import Envelope, Program
from matrad_invrob.program.operators import Operator, Stored, Widened
from matrad_invrob.program.reductions import Excess
from matrad_invrob.program.terms import Term
from matrad_invrob.relaxation import SEVERAL_ERRORS

_WORTH_A_PLANE = 0.03  # of the largest loss in r that any block causes


class Relaxation:
    """The relaxed program, with -r as one more objective, and the ways to it and back.

    ``diagonal`` is the u in ``Z[x_j, x_j] <= u_j ** 2``, by default the upper bounds.
    ``linear_cut`` adds ``y >= x - u (1 - r)``, which is tighter and not in the paper.
    """

    def __init__(
        self, original: Program, diagonal: Vector | None = None, linear_cut: bool = False
    ) -> None:
        if any(not isinstance(f, Term) or f.is_curved for f, _ in original.functions()):
            raise InputError(
                'method "sdp" takes linear goals only, and not root mean squares, EUDs, distances '
                'of a mean or sums of goals. Use method "exact".'
            )
        if original.nonlinear:
            raise InputError(
                'method "sdp" needs a dose that is linear in the weights. Use "exact".'
            )
        if any(term.error_count > 1 for term in original.terms()):
            raise InputError(SEVERAL_ERRORS)
        diagonal = original.upper if diagonal is None else diagonal
        if np.isinf(diagonal).any():
            raise InputError('method "sdp" needs a finite bound on every weight (max_weight).')
        self.count, self.linear_cut = original.size, linear_cut
        self.diagonal = np.where(diagonal > 0, diagonal, 1.0)
        self.program = self._lifted(original)

    def _lifted(self, original: Program) -> Program:
        count, width = self.count, 2 * self.count + 1

        @cache
        def on(operator: Operator, start: int) -> Operator:
            return Widened(operator, start, width)

        def lift(term: Function) -> Term:
            assert isinstance(term, Term)
            rows = [(on(operator, 0), factor) for operator, factor in term.nominal]
            rows += [(on(operator, count), factor) for operator, factor in term.perturbations[0]]
            # An excess cannot carry r in its rows. Leaving it out only relaxes further.
            if np.any(term.tightening) and not isinstance(term.reduction, Excess):
                column = np.zeros((term.nominal[0][0].shape[0], 1))
                column[term.index, 0] = term.tightening
                rows.append((on(Stored(column), 2 * count), 1.0))
            return replace(term, nominal=tuple(rows), perturbations=((),), tightening=0.0)

        robustness = Term(((on(Stored(np.ones((1, 1))), 2 * count), -1.0),), np.zeros(1, int))
        return Program(
            objectives=(*(tuple(map(lift, terms)) for terms in original.objectives), (robustness,)),
            constraints=tuple(map(lift, original.constraints)),
            lower=np.r_[original.lower, np.zeros(count + 1)],
            upper=np.r_[original.upper, original.upper, 1.0],
            typical=np.r_[original.typical, original.typical, 1.0],
            tolerance=original.tolerance,
            envelope=Envelope(self._planes, self._repair),
            caps=None if original.caps is None else np.r_[original.caps, 0.0],
            units=None if original.units is None else np.r_[original.units, 1.0],
        )

    def lift(self, x: Vector, level: float) -> Vector:
        """The relaxed point with this x and r and the least y, which is the best for every row."""
        xi = np.minimum(x / self.diagonal, 1.0)
        eta = level * xi - np.sqrt((1 - level**2) * (1 - xi**2))
        if self.linear_cut:
            eta = np.maximum(eta, xi + level - 1)
        return np.r_[x, self.diagonal * np.maximum(eta, 0.0), level]

    def split(self, point: Vector) -> tuple[Vector, float]:
        """The x and the r of a relaxed point."""
        return point[: self.count], float(point[-1])

    def complete(self, point: Vector) -> Matrix:
        """The semidefinite Z of a relaxed point, in the order (1, x, r)."""
        x, y, level = point[: self.count], point[self.count : -1], float(point[-1])
        rest = np.sqrt(1 - level**2)
        across = (y - level * x) / rest if rest > 0 else np.zeros(self.count)
        factor = np.c_[np.r_[1.0, x, level], np.r_[0.0, across, rest]]
        return factor @ factor.T

    def _scaled(self, point: Vector) -> tuple[Vector, Vector]:
        xi, eta = np.clip(point[:-1].reshape(2, -1) / self.diagonal, 0.0, 1.0)
        return xi, eta

    def _levels(self, point: Vector) -> Vector:
        """For each block, the largest r with which its y is large enough."""
        xi, eta = self._scaled(point)
        if self.linear_cut:  # which implies the block's own lower bound on y
            return np.minimum(1 - xi + eta, 1.0)
        return np.cos(np.maximum(np.arccos(eta) - np.arccos(xi), 0.0))

    def _repair(self, point: Vector) -> Vector:
        """Lower r until every block allows it. Then y can only fall, so all rows still hold."""
        x, level = self.split(point)
        return self.lift(x, min(level, float(self._levels(point).min())))

    def _planes(self, point: Vector) -> tuple[Sparse, Vector]:
        loss = point[-1] - self._levels(point)
        missed = np.flatnonzero(loss > max(_WORTH_A_PLANE * loss.max(), 1e-10))
        xi, eta = (values[missed] for values in self._scaled(point))
        one, level = np.ones(len(missed)), np.full(len(missed), point[-1])
        if self.linear_cut:
            on_xi, on_eta, on_level = one, -one, one
        else:
            blocks = np.array([[one, level, xi], [level, one, eta], [xi, eta, one]])
            v = np.linalg.eigh(blocks.transpose(2, 0, 1))[1][:, :, 0].T
            on_level, on_xi, on_eta = -2 * v[0] * v[1], -2 * v[0] * v[2], -2 * v[1] * v[2]
        scale = self.diagonal[missed]
        entries = np.c_[on_xi / scale, on_eta / scale, on_level].ravel()
        columns = np.c_[missed, self.count + missed, np.full(len(missed), 2 * self.count)].ravel()
        rows = (entries, columns, 3 * np.arange(len(missed) + 1))
        return sp.csr_array(rows, shape=(len(missed), len(point))), one
