"""Curved rows, and the smooth terms that they are made of."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from matrad_invrob.arrays import Indices, Matrix, Vector, dot
from matrad_invrob.program.products import Products
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.reductions import Smooth
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.variables import Variable

_FIRST_SOFTNESS = 0.005  # of the largest row: about the noise of a good plan's target dose
_LEAST_SOFTNESS = 1e-12
_MOST_SHARPENING = 0.3  # in one step; Newton's method cannot follow a faster one


class SmoothTerm:
    """``weight`` times one perturbation of a smooth term at a level, or times its square if a root.

    Where rows have rivals, ``max(a, b)`` is rounded to ``(a + b) / 2 + hypot((a - b) / 2, s)``
    with a softness s that falls with the gap. The Hessian of that uses a dual estimate of each
    kink's slope, as Chan, Golub and Mulet (1999) do, since the plain one misleads for a small s.
    """

    def __init__(self, term: Term, scenario: int, level: float, weight: float = 1.0) -> None:
        assert isinstance(term.reduction, Smooth)
        self.term, self.scenario, self.level, self.weight = term, scenario, level, weight
        self.reduction: Smooth = term.reduction
        sides = [dict(side.at(level, scenario)) for side in term.sides]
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
        is_root = self.reduction.is_root  # a root counts as often as its rows need it to
        used = self._duals.any(axis=0) if is_root else np.ones(len(self.term), bool)
        duals, shares = self._duals[:, used], None
        if self.term.rivals:
            if len(duals) == 2 and self.factors.sum(axis=1).prod() < 0:
                duals = duals + np.maximum(
                    -duals[::-1], 0.0
                )  # mirrored sides stand in for each other
            duals = np.maximum(duals, 0.0)
            shares = duals + 1e-300
        total = 0.0 if is_root else self._total
        positions = np.flatnonzero(used)
        return Multipliers(
            self.term, None, self.scenario, positions, duals.sum(axis=0), total, shares
        )


class Local:
    """A piece to second order at a point, without its weight."""

    def __init__(self, smooth: SmoothTerm, products: Products) -> None:
        self.smooth = smooth
        rows, *rivals = sides = smooth.term.side_rows(products, smooth.level, smooth.scenario)
        if smooth.softness is None:
            smooth.softness = _FIRST_SOFTNESS * (float(np.abs(rows).max(initial=0.0)) or 1.0)
        self.kinks: list[tuple[Vector, Vector]] = []
        for rival in rivals:
            half = (rows - rival) / 2
            self.kinks.append((half, radius := np.hypot(half, smooth.softness)))
            rows = rival + half + radius
        expansion = smooth.reduction.expansion(rows, smooth.softness)
        self.value, self.positions, self.slope, self.diagonal, self.rank_one = expansion
        self.shares: Matrix = np.ones((1, 1))
        self.blur = 0.0  # by how much the softness loosens a proof
        if rivals:
            self.shares = np.ones((len(sides), len(self.positions)))
            for number, (half, radius) in enumerate(self.kinks, 1):
                kept = (1 + half[self.positions] / radius[self.positions]) / 2
                self.shares[:number] *= kept
                self.shares[number] = 1 - kept
            mixed = sum(
                s * side[self.positions] for s, side in zip(self.shares, sides, strict=True)
            )
            self.blur = dot(self.slope, rows[self.positions] - mixed)
        if self.rank_one:
            self.blur += abs(smooth.reduction.value(rows) - self.value)

    @property
    def mix(self) -> Matrix:
        """With what factor each operator enters each row, operators x rows (or x 1)."""
        return np.einsum("so,sv->ov", self.smooth.factors, self.shares)

    def layers(self) -> Iterator[tuple[Vector | float, Matrix]]:
        """The Hessian, less its dent: weights of rows, and the operators' factors in those."""
        yield self.diagonal, self.mix
        factors, at = self.smooth.factors[:, :, None], self.positions
        mix, reach = factors[0], np.cumsum(self.shares, axis=0)
        for k, ((half, radius), old) in enumerate(
            zip(self.kinks, self.smooth.kink_duals, strict=True)
        ):
            lean, across = half[at] / radius[at], (mix - factors[k + 1]) / 2
            yield self.slope * reach[k + 1] * (1 - old[at] * lean) / radius[at], across
            mix = factors[k + 1] + (1 + lean) * across

    def duals_after(self, changes: Matrix, force: float, gain: float) -> Matrix:
        """The multipliers of the rows, sides x rows, that a Newton step aims at.

        The step changes the operators' rows by ``changes``, and the piece's count by ``gain``.
        """
        sides, at = np.einsum("so,ov->sv", self.smooth.factors, changes), self.positions
        change, shifts = sides[0], np.zeros_like(sides)
        shares = np.ones_like(sides)
        for k, ((half, radius), old) in enumerate(
            zip(self.kinks, self.smooth.kink_duals, strict=True), 1
        ):
            lean, across = half[at] / radius[at], (change - sides[k]) / 2
            kept, shift = (1 + lean) / 2, (1 - old[at] * lean) / radius[at] * across / 2
            shifts[:k], shifts[k] = kept * shifts[:k] + shift * shares[:k], -shift
            shares[:k], shares[k] = kept * shares[:k], 1 - kept
            change = sides[k] + 2 * kept * across
        count = force + gain - force * self.rank_one * dot(self.slope, change)
        return (
            count * self.slope + force * self.diagonal * change
        ) * shares + force * self.slope * shifts


@dataclass(eq=False)
class CurvedRow:
    """``(smooth_terms + squares) / divisor + linear - ceiling <= limit``."""

    ceiling: Variable | None
    limit: float
    size: float  # the order of magnitude of its value
    divisor: Variable | None = None
    smooth_terms: list[SmoothTerm] = field(default_factory=list)
    squares: dict[Variable, float] = field(default_factory=dict)
    linear: dict[Variable, float] = field(default_factory=dict)
    margin: float = 0.0  # by how much the restricted program tightens the limit
    dual: float = 0.0  # in the last answer
