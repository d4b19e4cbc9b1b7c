"""The Newton system of the interior-point method, reduced to dense normal equations.

With diagonal weights D on the rows G and E on the variables, the steps v and y solve

    (E + H) v + G' y = force,    y = D (G v + shift),

where H is the Hessian of any curved rows. Either step is eliminated, whichever leaves the smaller
matrix. That is factorised in single precision for as long as it serves conjugate gradients as a
preconditioner.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Matrix, Sparse, Vector, dot
from matrad_invrob.cores import both
from matrad_invrob.solvers.linalg.blas import Cholesky, add_square
from matrad_invrob.solvers.linalg.rows import Rows

_CHUNK = 2**22  # entries scaled at a time, which bounds the scratch memory
_HALVED_FROM = 1e9  # flops, for which a second thread is worth waking
_PROBES = 4  # with fewer, rows of high leverage slip through the sample
_SINGLE_FROM = 150  # variables; below this, single precision gains nothing
# Shares of the diagonal that are added in turn, from just above each precision's rounding.
_SINGLE_SHIFTS, _DOUBLE_SHIFTS = [2e-7, 3e-6], [1e-15, 1e-12, 1e-9, 1e-6]


class Step(NamedTuple):
    """A solution of the Newton system."""

    v: Vector
    image: Vector  # G v
    y: Vector
    converged: bool


class Curvature(Protocol):
    """H, which is known exactly only through its products."""

    diagonal: Vector

    def times(self, v: Vector, single: bool = False) -> Vector:
        """``H @ v``, which with ``single`` may be rounded to that precision."""

    def roots(self, probes: Matrix, dtype: type) -> list[Matrix | Sparse]:
        """Rows R on the first variables. The sum of all R' R and the diagonal is near H."""


class NormalEquations(ABC):
    """Solves of the Newton system, for one set of weights at a time."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.single = rows.width >= _SINGLE_FROM
        self.hessian: Curvature | None = None
        self.factor: Cholesky | None = None
        self.flops = 0.0  # of all factorisations, in single precision or their like
        self._random = np.random.default_rng(0)

    def factorise(self, row_weights: Vector, box_weights: Vector) -> bool:
        """Prepare solves with D and E as given. False if no regularisation makes that work."""
        self.row_weights, self.box_weights = row_weights, box_weights
        if self.single and self._cholesky(_SINGLE_SHIFTS):
            return True
        self.single = False
        return self._cholesky(_DOUBLE_SHIFTS)

    @abstractmethod
    def solve(self, force: Vector, shift: Vector, steps: int, harm: tuple[Vector, Vector]) -> Step:
        """Take up to that many steps, until the residual times its ``harm`` is about 1.

        ``harm`` has one vector for each of the two equations; the other one is met exactly.
        """

    @abstractmethod
    def _matrix(self) -> tuple[Matrix, Vector]:
        """The upper triangle, and what is yet to be added to its diagonal, in the tiles' order."""

    def _cholesky(self, regularisations: list[float]) -> bool:
        rows = self.rows
        is_banded = rows.sparse_t is None and not len(rows.groups)
        for regularisation in regularisations:
            # A failure spoils the matrix, but is too rare to be worth a copy.
            normal, diagonal = self._matrix()
            diagonal = diagonal + normal.diagonal()
            if not np.isfinite(diagonal).all():
                return False
            self.flops += (rows.dense.flops + len(normal) ** 3 / 3) * (1 if self.single else 2)
            np.fill_diagonal(normal, diagonal * (1 + regularisation))
            if (factor := Cholesky(normal, rows.dense.ends if is_banded else None)).exists:
                self.factor = factor
                return True
        return False

    def _triangular(self, rhs: Vector) -> Vector:
        assert self.factor is not None
        order, solution = self.rows.dense.order, np.empty(len(rhs))
        solution[order] = self.factor.solve(rhs[order])
        return solution


def normal_equations(rows: Rows) -> NormalEquations:
    """The form that suits the shape of the rows."""
    return ByRows(rows) if rows.is_wide else ByColumns(rows)


class ByColumns(NormalEquations):
    """``G' D G + E``. The hinges are eliminated too, which leaves a row and a column for each x."""

    def factorise(self, row_weights: Vector, box_weights: Vector) -> bool:
        rows, lp = self.rows, self.rows.lp
        weights = row_weights.copy()
        own, floor = weights[lp.hinges], box_weights[rows.width :]
        self.pivots = own + floor
        self.shares = own / self.pivots
        weights[lp.hinges] = self.shares * floor
        softness = rows.per_group(lp.hinge_weights**2 / self.pivots)
        self.group_weights = 1 / (1 / weights[rows.groups] + softness)
        weights[rows.groups] = 0.0
        self.weights, self.pulls = weights, lp.hinge_weights * self.shares
        return super().factorise(row_weights, box_weights)

    def _duals(self, image: Vector) -> Vector:
        """The y that go with an image of x, once the hinges have followed it."""
        rows, lp = self.rows, self.rows.lp
        y = self.weights * image
        if len(lp.hinges):
            sums = image[rows.groups] + rows.per_group(self.pulls * image[lp.hinges])
            y[rows.groups] = self.group_weights * sums
            y[lp.hinges] += self.pulls * y[lp.parents]
        return y

    def solve(self, force: Vector, shift: Vector, steps: int, harm: tuple[Vector, Vector]) -> Step:
        rows, lp, width = self.rows, self.rows.lp, self.rows.width
        # The rounding of products grows only with the root of the matrix's condition number.
        single = self.single and not lp.curved

        def product(x: Vector) -> tuple[Vector, Vector]:
            image = rows.times(x, single)
            change = rows.transposed(self._duals(image), single) + self.box_weights[:width] * x
            return change + self.hessian.times(x, self.single) if self.hessian else change, image

        # The force on the hinges shifts their sums, and pushes their own rows.
        pushed, shifted = force[width:], shift.copy()
        shifted[rows.groups] += rows.per_group(lp.hinge_weights * pushed / self.pivots)
        y = self._duals(shifted)
        y[lp.hinges] -= self.shares * pushed
        rhs = force[:width] - rows.transposed(y, single)
        harm_of_x = harm[0][:width] * np.sqrt(width / len(force))  # the hinges have no residual
        x, image, converged = _conjugate_gradients(product, self._triangular, rhs, steps, harm_of_x)
        image = image + np.zeros(len(shift))
        y += self._duals(image)
        excess = self.shares * (image + shift)[lp.hinges]
        excess += (pushed - lp.hinge_weights * y[lp.parents]) / self.pivots
        return Step(np.concatenate([x, excess]), rows.add_hinges(image, excess), y, converged)

    def _matrix(self) -> tuple[Matrix, Vector]:
        rows, lp, order = self.rows, self.rows.lp, self.rows.dense.order
        normal = rows.dense.square(self.weights[: rows.count], self.single)
        if len(rows.groups):
            mix = sp.csr_array(
                (self.pulls, (rows.group_of, lp.hinges)), (len(rows.groups), rows.count)
            )
            dense = lp.dense.whole
            sums = (mix @ dense + dense[rows.groups]) * np.sqrt(self.group_weights)[:, None]
            add_square(normal, sums[:, order].astype(normal.dtype, order="C"))
        if rows.sparse_t is not None:
            weighted = sp.diags_array(self.row_weights[rows.count :]) @ lp.sparse
            extra, rank = (
                (rows.sparse_t @ weighted).tocoo(),
                np.argsort(np.arange(rows.width)[order]),
            )
            normal[rank[extra.row], rank[extra.col]] += extra.data
        if self.hessian is None:
            return normal, self.box_weights[: rows.width][order]
        for root in self.hessian.roots(self._probes(), normal.dtype.type):
            _add_root(normal[: root.shape[1], : root.shape[1]], root)
        return normal, self.box_weights[: rows.width] + self.hessian.diagonal

    def _probes(self) -> Matrix:
        """Random vectors whose covariance is the inverse of the last matrix, or else of E.

        The mean square of a row's products with them is its leverage: how much it alone matters.
        """
        noise = self._random.standard_normal((self.rows.width, _PROBES))
        if self.factor is None:
            return noise / np.sqrt(self.box_weights[: self.rows.width, None])
        return np.column_stack([self.factor.solve(column, half=True) for column in noise.T])


class ByRows(NormalEquations):
    """``G inv(E) G' + inv(D)``, where beamlets far outnumber the rows, all of which are dense."""

    def solve(self, force: Vector, shift: Vector, steps: int, harm: tuple[Vector, Vector]) -> Step:
        rows, freedom = self.rows, 1 / self.box_weights

        def product(y: Vector) -> tuple[Vector, Vector]:
            back = freedom * rows.backward(y)
            image = rows.forward(back)
            return image + y / self.row_weights, np.concatenate([back, image])

        loose = freedom * force
        start = np.concatenate([loose, rows.forward(loose)])
        rhs = shift + start[len(loose) :]
        y, back, converged = _conjugate_gradients(product, self._triangular, rhs, steps, harm[1])
        v, image = np.split(start - back, [len(loose)])
        return Step(v, image, y, converged)

    def _matrix(self) -> tuple[Matrix, Vector]:
        rows, lp, dense = self.rows, self.rows.lp, self.rows.dense.whole(self.single)
        normal = np.zeros((rows.count, rows.count), dense.dtype)
        roots = (self.box_weights[: rows.width] ** -0.5).astype(dense.dtype)
        step = max(_CHUNK // rows.count, 1024)
        for start in range(0, rows.width, step):
            scaled = dense[:, start : start + step] * roots[start : start + step]
            add_square(normal, scaled, of_rows=True)
        diagonal, freedom = 1 / self.row_weights, 1 / self.box_weights[rows.width :]
        diagonal[lp.hinges] += freedom
        diagonal[rows.groups] += rows.per_group(lp.hinge_weights**2 * freedom)
        above = np.minimum(lp.hinges, lp.parents), np.maximum(lp.hinges, lp.parents)
        normal[above] -= lp.hinge_weights * freedom
        return normal, diagonal


def _add_root(total: Matrix, root: Matrix | Sparse) -> None:
    """Add ``root.T @ root`` to the upper triangle."""
    if not isinstance(root, np.ndarray):
        square = (root.T @ root).tocoo()
        total[square.row, square.col] += square.data
    elif len(root) * root.shape[1] ** 2 < _HALVED_FROM:
        add_square(total, root)
    else:
        rest, half = np.zeros(total.shape, total.dtype), len(root) // 2
        both(lambda: add_square(total, root[:half]), lambda: add_square(rest, root[half:]))
        total += rest


def _conjugate_gradients(
    product: Callable[[Vector], tuple[Vector, Vector]],
    precondition: Callable[[Vector], Vector],
    rhs: Vector,
    steps: int,
    harm: Vector,
) -> tuple[Vector, Vector | float, bool]:
    """A solution, its by-product, and whether ``harm * residual`` came down to about 1.

    ``product`` gives the matrix times a vector, and a by-product that is linear in that vector.
    """
    solution, residual = np.zeros(len(rhs)), rhs
    direction, energy = np.zeros(len(rhs)), np.inf
    by_product: Vector | float = 0.0
    for _ in range(steps):
        smoothed = precondition(residual)
        energy, previous = dot(residual, smoothed), energy
        direction = smoothed + (energy / previous) * direction
        change, aside = product(direction)
        curvature = dot(direction, change)
        if not (curvature > 0 and energy > 0):
            return solution, by_product, not residual.any()
        length = energy / curvature
        solution, by_product = solution + length * direction, by_product + length * aside
        residual = residual - length * change
        if np.mean((harm * residual) ** 2) <= 1:
            return solution, by_product, True
    return solution, by_product, False
