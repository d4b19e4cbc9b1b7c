"""The curved rows of a small program at one point: values, gradients and the Hessian."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from matrad_invrob.arrays import Matrix, Sparse, Vector, dot
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.backend import CurvedRows
from matrad_invrob.solvers.interior.hessian_blocks import HessianBlock, Placed, blocks_of
from matrad_invrob.solvers.interior.smooth_terms import Local, Tracked

USABLE = 0.9  # of a row's slack, that its bend may take before its ceiling is raised


class Linearisation:
    """The curved rows at one point: values at once, and derivatives when they are asked for."""

    def __init__(self, rows: CurvedRows, terms: Sequence[Tracked], v: Vector) -> None:
        self.rows, self.v, self.products = rows, v.copy(), Products(rows.whole(v))
        self.z = self.v[len(rows.columns) :]
        self._locals = [Local(tracked, self.products) for tracked in terms]
        values = [local.tracked.weight * local.value for local in self._locals]
        self._sums = np.bincount(
            np.array([own.row for own in terms], int), values, len(rows.limits)
        )
        self._evaluate()

    def _evaluate(self) -> None:
        self.divisors = np.append(self.z, 1.0)[self.rows.divisors]
        self.quotients = (self._sums + self.rows.squares @ self.z**2) / self.divisors
        self.values = self.quotients + self.rows.linear @ self.z - self.rows.limits

    def lift(self, slack: Vector, shares: Vector) -> None:
        """Raise the ceilings, from the innermost on, until their rows have about that slack.

        ``shares`` are the rows' parts in their ceiling's multiplier. A tangent of a sum of squares
        passes below 0, and takes its root t along. Left there, t would collapse while the squares
        do not, and the curvature 1 / t would block every later step.
        """
        rows, count = self.rows, len(self.z)
        divided, worst, roots = rows.divisors >= 0, np.zeros(count), np.zeros(count, int)
        np.maximum.at(worst, rows.ceilings[divided], (self.quotients * self.divisors)[divided])
        roots[rows.ceilings[divided]] = rows.divisors[divided]
        own = divided & (rows.divisors == rows.ceilings)
        slots, half = rows.divisors[own], slack[own] / 2
        least = half + np.sqrt(half**2 + np.bincount(roots, worst, count)[slots])
        self.z[slots] = np.maximum(self.z[slots], least)
        for slot in np.unique(rows.ceilings[rows.ceilings >= 0])[::-1]:
            self._evaluate()
            over = (self.values + slack)[own := rows.ceilings == slot]
            self.z[slot] += max(0.0, dot(shares[own], over), np.max(over - USABLE * slack[own]))
        self._evaluate()

    @cached_property
    def placed(self) -> list[Placed]:
        """Each smooth term, with how many times it counts in its row."""
        each = ((local, local.tracked.row) for local in self._locals)
        return [Placed(own, row, own.tracked.weight / self.divisors[row]) for own, row in each]

    def mismatch(self, duals: Vector) -> float:
        """What a proof loses, since the terms' multipliers are not their gradients here."""
        return sum(local.mismatch(weight * duals[row]) for local, row, weight in self.placed)

    @cached_property
    def blocks(self) -> list[HessianBlock]:
        """The rows of the matrices that the smooth terms touch here."""
        return blocks_of(self.placed)

    @cached_property
    def x_gradients(self) -> Matrix:
        """Rows x all columns of x."""
        gradients = np.zeros((len(self.values), self.rows.size))
        for block in self.blocks:
            block.add_gradients(gradients)
        return gradients

    @cached_property
    def slopes(self) -> Matrix:
        """The gradients of the quotients, with each divisor held fixed."""
        of_z = 2 * self.rows.squares * self.z / self.divisors[:, None]
        return np.c_[self.x_gradients[:, self.rows.columns], of_z]

    @cached_property
    def gradients(self) -> Matrix:
        """Rows x variables."""
        rows, gradients = self.rows, self.slopes.copy()
        of_z, divided = gradients[:, len(rows.columns) :], np.flatnonzero(rows.divisors >= 0)
        of_z += rows.linear
        of_z[divided, rows.divisors[divided]] -= (self.quotients / self.divisors)[divided]
        return gradients

    def sharpen(self, duals: Vector, allowed: float) -> None:
        """Make the terms less soft, until together they blur the cost by no more than allowed."""
        blurred = [entry for entry in self.placed if entry.local.blur > 0]
        if sum(duals[row] * weight * local.blur for local, row, weight in blurred) > allowed:
            for local, row, weight in blurred:
                local.tracked.sharpen(allowed / len(blurred) / (duals[row] * weight))

    def follow(self, step: Vector, duals: Vector, gains: Vector, share: float) -> None:
        """Move the terms' multipliers along a Newton step, as the rows' move by ``gains``."""
        rows = self.rows
        grown = np.append(step[len(rows.columns) :], 0.0)[rows.divisors]
        gains = gains - duals * grown / self.divisors
        changes = {p.local: c for block in self.blocks for p, c in block.changes(rows.whole(step))}
        for local, row, weight in self.placed:
            force, gain = weight * duals[row], weight * gains[row]
            own = changes.get(local, np.zeros((len(local.tracked.operators), len(local.positions))))
            aimed = local.duals_after(own, force, gain)
            local.tracked.follow(share, local.positions, aimed, force + gain)


class Hessian:
    """The Hessian of the curved rows, each times its multiplier."""

    def __init__(self, at: Linearisation, duals: Vector) -> None:
        self.at, self.rows, first = at, at.rows, len(at.rows.columns)
        for block in at.blocks:
            block.weigh(duals)
        self.rank_ones = np.zeros(len(duals))
        for local, row, weight in at.placed:
            self.rank_ones[row] += duals[row] * local.rank_one / weight
        # A divisor is coupled to all in its numerator. Rows without one have no coupling.
        forces, self.divided = duals / at.divisors, first + at.rows.divisors
        self.couplings = forces * (at.rows.divisors >= 0)
        self.diagonal = np.r_[np.zeros(first), 2 * forces @ at.rows.squares]
        np.add.at(self.diagonal, self.divided, 2 * self.couplings * at.quotients / at.divisors)

    def times(self, v: Vector, single: bool = False) -> Vector:
        """The exact product, but for rounding to single precision."""
        slopes, columns, x = self.at.slopes, self.rows.columns, self.rows.whole(v)
        along, product = slopes @ v, self.diagonal * v
        product -= (self.rank_ones * along + self.couplings * v[self.divided]) @ slopes
        product -= np.bincount(self.divided, self.couplings * along, len(v))
        for block in self.at.blocks:
            product[: len(columns)] += block.times(x, single)[columns]
        return product

    def roots(self, probes: Matrix, dtype: type) -> list[Matrix | Sparse]:
        """Rows R on the columns of x, whose R' R and ``diagonal`` come near the Hessian.

        The couplings and the parts of rank one are left out, which keeps that positive.
        """
        columns, whole = self.rows.columns, np.zeros((self.rows.size, probes.shape[1]))
        whole[columns] = probes[: len(columns)]
        return [block.root(whole, columns, dtype) for block in self.at.blocks]
