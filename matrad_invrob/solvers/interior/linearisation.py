"""The curved rows of a restricted program, as functions of its variables."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.interior.hessian_blocks import HessianBlock, Placed, blocks_of
from matrad_invrob.solvers.interior.smooth_terms import CurvedRow, Local
from matrad_invrob.solvers.variables import Variable


class Curves:
    """Rows ``h(v) <= 0``, where v holds the chosen columns of x and then the further variables."""

    def __init__(
        self,
        rows: Sequence[CurvedRow],
        first: int,
        columns: Indices,
        size: int,
        variables: Sequence[Variable],
        is_hinted: bool,
    ) -> None:
        self.rows, self.columns, self.size, self.is_hinted = rows, columns, size, is_hinted
        self.places = slice(first, first + len(rows))  # among the dense rows
        self.slots = {variable: len(columns) + k for k, variable in enumerate(variables)}
        self.width = len(columns) + len(variables)
        self.sizes = np.array([row.size for row in rows])
        # Rows under one ceiling share its worth. Each constraint is a family of its own.
        heads = [row.ceiling or row for row in rows]
        numbers = {head: number for number, head in enumerate(dict.fromkeys(heads))}
        self.families = np.array([numbers[head] for head in heads])
        self.worths = np.array([(row.ceiling and row.ceiling.worth) or 0.0 for row in rows])
        self.here: Linearisation | None = None  # at the iterate

    def whole(self, v: Vector) -> Vector:
        """The x in a vector of the restricted program."""
        x = np.zeros(self.size)
        x[self.columns] = v[: len(self.columns)]
        return x

    def move_to(self, linearisation: "Linearisation") -> None:
        """Take a new iterate."""
        self.here = linearisation
        for local, _, _ in linearisation.placed:
            local.smooth.move_to(local)

    def sharpen(self, duals: Vector, allowed: float) -> None:
        """Make the pieces less soft, until together they blur the cost by no more than allowed."""
        assert self.here is not None
        blurred = [entry for entry in self.here.placed if entry.local.blur > 0]
        if sum(duals[row] * weight * local.blur for local, row, weight in blurred) > allowed:
            for local, row, weight in blurred:
                local.smooth.sharpen(allowed / len(blurred) / (duals[row] * weight))


class Linearisation:
    """The curved rows at one point: values at once, and derivatives when they are asked for."""

    def __init__(self, curves: Curves, v: Vector) -> None:
        self.curves, self.v, slots = curves, v[: curves.width].copy(), curves.slots
        self.products = Products(curves.whole(v))
        self.placed: list[Placed] = []
        self.divisors = np.array([v[slots[r.divisor]] if r.divisor else 1.0 for r in curves.rows])
        self.quotients, self.values = np.zeros((2, len(curves.rows)))
        for number, (row, divisor) in enumerate(zip(curves.rows, self.divisors, strict=True)):
            own = [
                Placed(Local(p, self.products), number, p.weight / divisor)
                for p in row.smooth_terms
            ]
            self.placed += own
            squares = sum(weight * v[slots[key]] ** 2 for key, weight in row.squares.items())
            self.quotients[number] = squares / divisor + sum(p.weight * p.local.value for p in own)
            linear = sum(weight * v[slots[key]] for key, weight in row.linear.items())
            ceiling = v[slots[row.ceiling]] if row.ceiling else 0.0
            self.values[number] = self.quotients[number] + linear - ceiling - row.limit + row.margin

    @cached_property
    def blocks(self) -> list[HessianBlock]:
        """The rows of the matrices that the pieces touch here."""
        return blocks_of(self.placed)

    @cached_property
    def x_gradients(self) -> Matrix:
        """Rows x all columns of x."""
        gradients = np.zeros((len(self.values), self.curves.size))
        for block in self.blocks:
            block.add_gradients(gradients)
        return gradients

    @cached_property
    def numerators(self) -> Matrix:
        """The gradients of the quotients, with each divisor held fixed."""
        curves, slots = self.curves, self.curves.slots
        gradients = np.zeros((len(self.values), curves.width))
        gradients[:, : len(curves.columns)] = self.x_gradients[:, curves.columns]
        for row, divisor, gradient in zip(curves.rows, self.divisors, gradients, strict=True):
            for key, weight in row.squares.items():
                gradient[slots[key]] = 2 * weight * self.v[slots[key]] / divisor
        return gradients

    @cached_property
    def gradients(self) -> Matrix:
        """Rows x variables."""
        gradients, slots = self.numerators.copy(), self.curves.slots
        for number, (row, gradient) in enumerate(zip(self.curves.rows, gradients, strict=True)):
            for key, weight in row.linear.items():
                gradient[slots[key]] += weight
            if row.ceiling:
                gradient[slots[row.ceiling]] -= 1.0
            if row.divisor:
                gradient[slots[row.divisor]] -= self.quotients[number] / self.divisors[number]
        return gradients

    def follow(self, step: Vector, duals: Vector, gains: Vector, share: float) -> None:
        """Move the pieces' multipliers along a Newton step, as the rows' move by ``gains``."""
        slots = self.curves.slots
        grown = np.array(
            [step[slots[row.divisor]] if row.divisor else 0 for row in self.curves.rows]
        )
        gains = gains - duals * grown / self.divisors
        changes = {p.local: c for s in self.blocks for p, c in s.changes(self.curves.whole(step))}
        for local, row, weight in self.placed:
            force, gain = weight * duals[row], weight * gains[row]
            own = changes.get(local, np.zeros((len(local.smooth.operators), len(local.positions))))
            local.smooth.follow(
                share, local.positions, local.duals_after(own, force, gain), force + gain
            )


class Hessian:
    """The Hessian of the curved rows, each times its multiplier."""

    def __init__(self, linearisation: Linearisation, duals: Vector) -> None:
        self.linearisation, self.curves, slots = (
            linearisation,
            linearisation.curves,
            linearisation.curves.slots,
        )
        for block in linearisation.blocks:
            block.weigh(duals)
        self.diagonal, self.rank_ones = np.zeros(self.curves.width), np.zeros(len(duals))
        for local, number, weight in linearisation.placed:
            self.rank_ones[number] += duals[number] * local.rank_one / weight
        # A divisor is coupled to all in its numerator. Rows without one point at slot 0 in vain.
        self.divided = np.array([slots[r.divisor] if r.divisor else 0 for r in self.curves.rows])
        self.couplings = np.zeros(len(duals))
        for number, row in enumerate(self.curves.rows):
            force = duals[number] / linearisation.divisors[number]
            for key, weight in row.squares.items():
                self.diagonal[slots[key]] += 2 * force * weight
            if row.divisor:
                self.couplings[number] = force
                diagonal = (
                    2 * force * linearisation.quotients[number] / linearisation.divisors[number]
                )
                self.diagonal[slots[row.divisor]] += diagonal

    def times(self, v: Vector) -> Vector:
        """The exact product."""
        curves, numerators = self.curves, self.linearisation.numerators
        along, x = numerators @ v, curves.whole(v)
        product = self.diagonal * v
        product -= (self.rank_ones * along + self.couplings * v[self.divided]) @ numerators
        product -= np.bincount(self.divided, self.couplings * along, len(v))
        for block in self.linearisation.blocks:
            product[: len(curves.columns)] += block.times(x)[curves.columns]
        return product

    def roots(self, probes: Matrix, dtype: type) -> list[Matrix]:
        """Rows R on the columns of x, whose R' R and ``diagonal`` come near the Hessian.

        The couplings and the dents are left out, which keeps that positive; each is of rank one.
        """
        columns, whole = self.curves.columns, np.zeros((self.curves.size, probes.shape[1]))
        whole[columns] = probes[: len(columns)]
        return [block.root(whole, columns, dtype) for block in self.linearisation.blocks]
