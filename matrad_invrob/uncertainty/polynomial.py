"""Particles under any error: a polynomial through the scenarios in dij (polynomial chaos)."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Goal
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.patient.lattice import BlendedCubes
from matrad_invrob.patient.resampled import Blend
from matrad_invrob.program.shells import Basis, Shells
from matrad_invrob.uncertainty.ball import Ball
from matrad_invrob.uncertainty.base import ErrorModel, Reach, Structures
from matrad_invrob.uncertainty.error_dose import ErrorDose
from matrad_invrob.uncertainty.sampling import Sample, on_shells, with_range_margin
from matrad_invrob.uncertainty.scenarios import note_pruned

_NAMES = "shift along x", "shift along y", "shift along z", "range error", "range error"
_UNITS = "mm", "mm", "mm", "%", "mm"
_ROUNDING = 1e-6
_DEGREES = 4, 2, 1
_DAMPING = 0.03  # for each degree: the scenarios are explained by as low a one as will do
_STABLE = 8.0  # the Lebesgue constant: how many times a fit may magnify the scenarios' differences
_SPECK = 2e-3  # a smaller share goes to the nominal dose, so that its rows need not be fetched
_DEVIATIONS, _MOST_MARGIN = 2, 0.2  # the range margin: in units of the scatter, and of the error
_ROWS = 1000  # of high dose, in which the scatter is measured


class ScenarioPolynomial(ErrorDose):
    """The core has the nominal matrix, and those of the scenarios on its CT phase."""

    def __init__(self, model: ErrorModel, ball: Ball) -> None:
        super().__init__(model, ball)
        self._scenarios = [own for own in self.case.scenarios if own.phase is None]
        if not self._scenarios:
            raise self._refusal("dij has no error scenarios")
        if any(own.error is None for own in self._scenarios):
            raise self._refusal("pln.multScen does not say which errors the scenarios of dij have")
        computed = np.array([own.error for own in self._scenarios])
        asked = np.r_[ball.setup_mm, ball.range_percent, ball.range_mm]
        self._check_sizes(computed, asked)
        # Where the two parts of the range error were computed together, they stay together.
        self._depths = asked[3:]
        if np.linalg.matrix_rank(computed[:, 3:], _ROUNDING) == 1:
            most = np.abs(computed[:, 3:]).max(axis=0)
            self._depths = most * np.max(asked[3:] / np.where(most > 0, most, 1.0))
            computed[:, 4] *= most[0] == 0
        self._sizes = np.abs(computed).max(axis=0)
        self._known = self._scaled(computed)
        self._fit(on_shells(ball).errors)
        self._margin = round(min(_DEVIATIONS * self._scatter(), _MOST_MARGIN), 2)
        self._stack([model.factors, *map(model.factors_in, self._scenarios)])
        self._resampler = Resampler(self.source, model.grid)

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"{self.model.source}, uncertainty: the dose of {self.case.modality} under these "
            f"errors comes from the scenarios in dij, but {why}. {self._way_out}"
        )

    @property
    def _way_out(self) -> str:
        ball, sizes = (
            self.ball,
            [f"{math.ceil(100 * mm - 1e-6) / 100:g}" for mm in self.ball.setup_mm],
        )
        words = [f"--setup-mm {','.join(sizes if len({*sizes}) > 1 else sizes[:1])}"]
        words *= any(ball.setup_mm)
        words += [f"--range-percent {ball.range_percent:g}"] * bool(ball.range_percent)
        words += [f"--range-mm {ball.range_mm:g}"] * bool(ball.range_mm)
        return f'Compute them with "matrad-invrob dij {" ".join(words)}".'

    def _check_sizes(self, computed: Matrix, asked: Vector) -> None:
        both_ways = np.maximum(np.minimum(computed.max(axis=0), -computed.min(axis=0)), 0.0)
        for name, unit, size, most in zip(_NAMES, _UNITS, asked, both_ways, strict=True):
            if size > most * (1 + _ROUNDING):
                raise self._refusal(
                    f"those have a {name} of only {most + 0:.3g} {unit} to both sides, and "
                    f"{size:.3g} {unit} is asked for"
                )

    def _scaled(self, errors: Matrix) -> Matrix:
        """The parts of errors that vary among the scenarios, as shares of the largest."""
        varies = self._sizes > 0
        return errors[:, varies] / self._sizes[varies]

    def _fit(self, errors: Matrix) -> None:
        """Take the highest degree at which the scenarios settle the dose under these errors."""
        wanted = self._coordinates(errors)
        if np.linalg.matrix_rank(np.r_[self._known, wanted]) > np.linalg.matrix_rank(self._known):
            raise self._refusal("those do not vary the errors apart from each other")
        for self._degree in _DEGREES:
            self._inverse = np.linalg.pinv(_monomials(self._known, self._degree), 1e-10)
            if np.abs(self.shares(errors)).sum(axis=1).max() <= _STABLE:
                break
        else:
            raise self._refusal("those lie too close together to tell the dose between them")
        known, more = (_monomials(own, 2) for own in (self._known, np.r_[self._known, wanted]))
        self._is_quadratic = self._degree > 1 and (
            np.linalg.matrix_rank(known, 1e-8) == np.linalg.matrix_rank(more, 1e-8)
        )

    def _scatter(self) -> float:
        """How far the scenarios lie from a quadratic, as a share of what the range error does.

        Each scenario's rays cross other voxels of the CT, which puts noise on its depths.
        No polynomial knows that noise between the scenarios, and the distal edge is where it tells.
        """
        design = _monomials(self._known, 2)
        fit = np.linalg.pinv(design, 1e-10)
        spare = len(design) - np.linalg.matrix_rank(design, 1e-8)
        if not spare or not self.ball.has_range:
            return 0.0
        lit = self.case.dose.sum(axis=1)
        rows = np.flatnonzero(lit >= lit.max() / 2)
        rows = rows[:: math.ceil(len(rows) / _ROWS)]
        nominal = self.case.dose[rows]
        changes = sp.vstack(
            [(own.dose[rows] - nominal).reshape(1, -1) for own in self._scenarios], "csr", float
        )
        gram = (changes @ changes.T).toarray()
        over, under = _monomials(self._coordinates(np.outer([1, -1], [0, 0, 0, 1])), 2) @ fit
        slope = (over - under) @ gram @ (over - under) / 4
        left = np.trace(gram - design @ fit @ gram) / spare
        return math.sqrt(max(left, 0.0) / slope) if slope > 0 else 0.0

    def _coordinates(self, errors: Matrix) -> Matrix:
        return self._scaled(np.c_[errors[:, :3], errors[:, 3:] * self._depths])

    def shares(self, errors: Matrix) -> Matrix:
        """Errors x matrices. Each row sums to 1."""
        shares = _monomials(self._coordinates(errors), self._degree) @ self._inverse
        shares[np.abs(shares) < _SPECK] = 0.0
        return np.c_[1 - shares.sum(axis=1), shares].round(12)

    def _blend(self, error: Vector) -> Blend:
        return Blend([(self._resampler, self.shares(error[None])[0])])

    def under(self, sample: Sample) -> tuple[Basis, Shells, Matrix]:
        sample = with_range_margin(sample, self._margin)
        shares = self.shares(sample.errors)
        basis = BlendedCubes(self.source, self.model.grid, shares)
        return basis, Shells(shares, *sample[1:]), sample.errors

    def words(self) -> str:
        words = (
            f"with the dose interpolated between the {len(self._scenarios) + 1} scenarios in dij"
        )
        if self._margin:
            words += f" and {100 * self._margin:.0f} % more range error as a margin for their noise"
        return words + ", which do not show how errors act together" * (not self._is_quadratic)

    def note(self, goals: Sequence[Goal], structures: Structures) -> None:
        note_pruned(self.case, goals, structures)
        if not self._is_quadratic:
            warn(
                f"The {len(self._scenarios) + 1} scenarios in dij do not show how errors act "
                "together. Under a shift between the axes, or one with a range error, the true "
                f"dose can miss a bound by 2 Gy or more. There are better ones. {self._way_out}"
            )
        if not np.allclose(self._depths, [self.ball.range_percent, self.ball.range_mm], 0.01):
            percent, mm = self._depths
            warn(
                "The scenarios in dij have their two range errors together, so r = 1 is planned "
                f"with {percent:.3g} % + {mm:.3g} mm, which is more than is asked for."
            )

    def reaches(self, with_shifts: bool) -> Iterator[Reach]:
        for scenario in self._scenarios:
            yield Reach(f" in {scenario.name}", None, self.model.reached(scenario.dose))


def _monomials(points: Matrix, degree: int) -> Matrix:
    """Those of degree 1 and up, weighed so that no direction is preferred."""
    columns = []
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(points.shape[1]), order):
            repeats = math.prod(map(math.factorial, np.bincount(axes)))
            columns.append(_DAMPING**order / math.sqrt(repeats) * points[:, axes].prod(axis=1))
    return np.transpose(columns) / _DAMPING
