"""The paper's QCQP of an interval LP, in the variables (x+, x-, r)."""

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.program.intervals import Interval
from matrad_invrob.program.split import Split
from matrad_invrob.relaxation.literal import QCQP


def interval_qcqp(
    split: Split, b: Interval, lower: Vector, upper: Vector, weights: Vector, linear_cut: bool
) -> QCQP:
    """Minimise ``weights @ (G x, -r)``. The constraints are the rows of A, then the finite upper
    bounds, the finite lower bounds and, if asked for, the linear cuts."""
    magnitude = split.magnitude
    above, below = np.isfinite(upper), np.isfinite(lower)
    rows = [
        _quadratics(0.0, (weights[:-1] @ split.costs)[None, :], -weights[-1]),
        _quadratics(-b.centre, split.centre, b.offset, split.offset),
        _quadratics(-upper[above], split.join[above]),
        _quadratics(lower[below], -split.join[below]),
    ]
    if linear_cut:  # (magnitude - v) (1 - r) >= 0
        identity = sp.eye_array(len(magnitude), format="csr")
        rows.append(_quadratics(-magnitude, identity, magnitude, -identity))
    return QCQP._of_table(sp.vstack(rows, format="csr"), np.r_[magnitude, 1.0])


def _quadratics(
    constant: Vector | float, on_v: Sparse, on_r: Vector | float = 0.0, on_rv: Sparse | None = None
) -> Sparse:
    """The flattened M_i of ``constant + on_v @ v + r * (on_r + on_rv @ v)``, one in each row."""
    count, width = on_v.shape
    order = width + 2
    column = np.ones((count, 1))
    parts = [column.T * constant, on_v.T, column.T * on_r]
    parts.append((width, count) if on_rv is None else on_rv.T)
    values = sp.vstack([sp.coo_array(part) for part in parts], format="coo")
    # Where each coefficient goes in the matrix: the first row, then the last.
    i = np.r_[np.zeros(order, np.int64), np.full(width, order - 1)][values.row]
    j = np.r_[np.arange(order), 1 + np.arange(width)][values.row]
    places = (np.tile(values.col, 2), np.r_[i * order + j, j * order + i])
    return sp.csr_array((np.tile(values.data / 2, 2), places), shape=(count, order**2))
