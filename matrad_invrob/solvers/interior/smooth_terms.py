"""Smooth terms in the interior-point method: what it keeps of each, and its expansion."""

from collections.abc import Iterator

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector, dot
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.reductions import Smooth
from matrad_invrob.solvers.backend import SmoothTerm

_FIRST_SOFTNESS = 0.005  # of the largest row: about the noise of a good plan's target dose
_LEAST_SOFTNESS = 1e-12
_MOST_SHARPENING = 0.3  # in one step; Newton's method cannot follow a faster one


class Tracked:
    """A smooth term from step to step.

    Where rows have rivals, ``max(a, b)`` is rounded to ``(a + b) / 2 + hypot((a - b) / 2, s)``
    with a softness s that falls with the gap. The Hessian of that uses a dual estimate of each
    kink's slope, as Chan, Golub and Mulet (1999) do, since the plain one misleads for a small s.
    """

    def __init__(self, smooth: SmoothTerm, level: float) -> None:
        self.smooth, self.level, (term, scenario, self.row, self.weight) = smooth, level, smooth
        assert isinstance(term.reduction, Smooth)
        self.term, self.scenario, self.reduction = term, scenario, term.reduction
        sides = list(map(dict, term.combinations(level, scenario)))
        self.operators = list({operator: None for side in sides for operator in side})
        self.factors = np.array([[side.get(op, 0.0) for op in self.operators] for side in sides])
        self.softness: float | None = None
        self.kink_duals: list[Vector] = []  # the dual estimates, from -1 to 1
        self.local: Local | None = None  # at the iterate
        # The multipliers of its rows, sides x rows, and of itself. They follow the dual steps: the
        # gradient at the iterate would do only once that is centred far more exactly than needed.
        self._duals, self._total = np.zeros((len(sides), len(term))), 0.0

    def move_to(self, local: "Local") -> None:
        """Take a new iterate."""
        if self.local is None:
            self.kink_duals = [0.9 * half / radius for half, radius in local.kinks]
        elif local is not self.local:
            steps = zip(self.kink_duals, self.local.kinks, local.kinks, strict=True)
            self.kink_duals = [
                np.clip((half + (1 - old * half / radius) * (new - half)) / radius, -1, 1)
                for old, (half, radius), (new, _) in steps
            ]
        self.local = local

    def sharpen(self, allowed: float) -> None:
        """Lower the softness if it puts the value further off than allowed."""
        if self.local is not None and self.softness and self.local.blur > allowed:
            factor = max(_MOST_SHARPENING, (allowed / self.local.blur) ** 0.7)
            self.softness = max(factor * self.softness, _LEAST_SOFTNESS)

    def follow(self, share: float, positions: Indices, duals: Matrix, total: float) -> None:
        """Move its multipliers by that share of the way to these."""
        self._duals *= 1 - share
        for own, aimed in zip(self._duals, duals, strict=True):
            own[positions] += share * aimed
        self._total += share * (total - self._total)

    def multipliers(self) -> Multipliers:
        """Those of the last answer."""
        used = self._duals.any(axis=0) | (not self.reduction.is_root)
        return self.smooth.multipliers(np.flatnonzero(used), self._duals[:, used], self._total)


class Local:
    """A smooth term to second order at a point, without its weight."""

    def __init__(self, tracked: Tracked, products: Products) -> None:
        self.tracked = tracked
        self.sides = tracked.term.side_rows(products, tracked.level, tracked.scenario)
        rows, *rivals = self.sides
        if tracked.softness is None:
            tracked.softness = _FIRST_SOFTNESS * (float(np.abs(rows).max(initial=0.0)) or 1.0)
        self.kinks: list[tuple[Vector, Vector]] = []
        for rival in rivals:
            half = (rows - rival) / 2
            self.kinks.append((half, radius := np.hypot(half, tracked.softness)))
            rows = rival + half + radius
        expansion = tracked.reduction.expansion(rows, tracked.softness)
        self.value, self.positions, self.slope, self.diagonal, self.rank_one = expansion
        self.shares: Matrix = np.ones((1, 1))
        self.blur = 0.0  # by how much the softness loosens a proof
        if rivals:
            self.shares = np.ones((len(self.sides), len(self.positions)))
            for number, (half, radius) in enumerate(self.kinks, 1):
                kept = (1 + half[self.positions] / radius[self.positions]) / 2
                self.shares[:number] *= kept
                self.shares[number] = 1 - kept
            mixed = np.sum(self.shares * [side[self.positions] for side in self.sides], axis=0)
            self.blur = dot(self.slope, rows[self.positions] - mixed)
        sharp = tracked.reduction.value(rows) ** (1 + tracked.reduction.is_root)
        self.blur += abs(sharp - self.value)

    def mismatch(self, force: float) -> float:
        """The gap between the term, counted ``force`` times, and its minorant, with clipping."""
        reduction, given = self.tracked.reduction, self.tracked.multipliers()
        values, total = reduction.admissible(given.values, given.total)
        rows = np.array([side[given.positions] for side in self.sides])
        rows = rows[0] if given.shares is None else np.average(rows, 0, given.shares)
        clipped = dot(np.abs(values - given.values), np.abs(rows))
        below = dot(values, rows - reduction.threshold)
        if reduction.is_root:
            return force * self.value + total**2 / (4 * force) - below + clipped
        return abs(total * self.value - below) + abs((total - force) * self.value) + clipped

    @property
    def mix(self) -> Matrix:
        """With what factor each operator enters each row, operators x rows (or x 1)."""
        return np.einsum("so,sv->ov", self.tracked.factors, self.shares)

    def layers(self) -> Iterator[tuple[Vector | float, Matrix]]:
        """The Hessian but for its part of rank one: weights of rows, and the operators' factors."""
        yield self.diagonal, self.mix
        factors = self.tracked.factors[:, :, None]
        mix, reach = factors[0], np.cumsum(self.shares, axis=0)
        for k, (lean, curvature) in enumerate(self._at_kinks(), 1):
            yield self.slope * reach[k] * curvature, (across := (mix - factors[k]) / 2)
            mix = factors[k] + (1 + lean) * across

    def _at_kinks(self) -> Iterator[tuple[Vector, Vector]]:
        """For each rival, the slope of the rounded kink from -1 to 1, and its curvature."""
        at = self.positions
        for (half, radius), dual in zip(self.kinks, self.tracked.kink_duals, strict=True):
            lean = half[at] / radius[at]
            yield lean, (1 - dual[at] * lean) / radius[at]

    def duals_after(self, changes: Matrix, force: float, gain: float) -> Matrix:
        """The multipliers of the rows, sides x rows, that a Newton step aims at.

        The step changes the operators' rows by ``changes``, and the term's count by ``gain``.
        """
        sides = np.einsum("so,ov->sv", self.tracked.factors, changes)
        change, shifts = sides[0], np.zeros_like(sides)
        shares = np.ones_like(sides)
        for k, (lean, curvature) in enumerate(self._at_kinks(), 1):
            across = (change - sides[k]) / 2
            kept, shift = (1 + lean) / 2, curvature * across / 2
            shifts[:k], shifts[k] = kept * shifts[:k] + shift * shares[:k], -shift
            shares[:k], shares[k] = kept * shares[:k], 1 - kept
            change = sides[k] + 2 * kept * across
        count = force + gain - force * self.rank_one * dot(self.slope, change)
        duals = count * self.slope + force * self.diagonal * change
        return duals * shares + force * self.slope * shifts
