"""What a goal is on: a class for each quantity, with its unit and its operator."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from matrad_invrob.arrays import Indices, Sparse, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.goals import radiobiology
from matrad_invrob.goals.radiobiology import LET, RBE_MODELS, PhotonDose, ScaledBed, matrix_of, over
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.program.nonlinear import Nonlinear, Offset, by_row
from matrad_invrob.program.operators import Stored

_EQD2_GY, _LET_FROM = 2.0, 0.01
# A bound on the LET aims inside, so that rounding can break it only below about 0.01 Gy.
_USUAL_GY, _LET_ROOM, _LET_INSIDE = 2.0, 1e-6, 2e-4


@dataclass(frozen=True)
class Quantity(ABC):
    """A value in each voxel, for the whole course. ``beam``, from 1, takes that beam's alone."""

    rbe_model: str | None = None
    alpha_beta: float | None = None
    beam: int | None = None
    background: bool = False  # the dose that was given before is added, as ``of_cube`` has it
    word: ClassVar[str]  # what a protocol calls it
    name: ClassVar[str]
    unit: ClassVar[str] = "Gy"
    is_biological: ClassVar[bool] = False  # it takes ``rbe_model`` and ``alpha_beta``
    rises_with_dose: ClassVar[bool] = True
    takes_any_goal: ClassVar[bool] = True  # and not only bounds on each voxel

    def __str__(self) -> str:
        parts = [RBE_MODELS[self.rbe_model].name] if self.rbe_model else []
        parts += [f"a/b {self.alpha_beta:g}"] if self.alpha_beta else []
        parts += [f"beam {self.beam}"] if self.beam else []
        parts += ["with background"] * self.background
        return f"{self.name} ({', '.join(parts)})" if parts else self.name

    def weighting(self, case: Case) -> str:
        """How the dose is weighted, in a few words."""
        return PhysicalDose.word

    def for_bound(self, limit: float, upper: bool) -> "Quantity":
        """What a bound on it is solved as."""
        return self

    def as_ratio(self) -> "tuple[Quantity, Quantity] | None":
        """The two whose ratio it is, if its own operator tells only the side of a limit."""
        return None

    def of_let_cube(self, let: Vector) -> Vector | None:
        """Its values, if they are read from matRad's cube of the LET alone."""
        return None

    def factors(self, case: Case, dose: Sparse, biology: Mapping[str, Sparse]) -> list[Sparse]:
        """The matrices that it is a function of, in the nominal scenario or in another."""
        every = self._factors(case, dose, biology)
        if self.beam is None:
            return every
        if not 0 < self.beam <= len(case.beams):
            why = case.why_no_beams or f"the case has {len(case.beams)} beams"
            raise InputError(f"a goal is on beam {self.beam}, but {why}.")
        own = np.isin(np.arange(dose.shape[1]), case.beams[self.beam - 1].columns)
        return [matrix.multiply(own).tocsr() for matrix in every]

    @abstractmethod
    def _factors(self, case: Case, dose: Sparse, biology: Mapping[str, Sparse]) -> list[Sparse]:
        """Those of all beams."""

    def operator(self, case: Case, factors: Sequence[Sparse], rows: Indices | slice) -> Stored:
        """From the factors, which have these rows of the dose grid."""
        return Stored(factors[0], case.fractions)

    def of_cube(self, case: Case, dose: Vector, fractions: float | None, on_ct: bool) -> Vector:
        """What an earlier course's dose comes to, on the CT grid or on the dose grid."""
        return dose

    def nominal(self, case: Case) -> Stored:
        """With no error, on the dose grid."""
        return self.operator(case, self.factors(case, case.dose, case.biology), slice(None))


class PhysicalDose(Quantity):
    """The absorbed dose."""

    word, name = "physical", "physical dose"

    def _factors(self, case: Case, dose: Sparse, biology: Mapping[str, Sparse]) -> list[Sparse]:
        return [dose]


class _Biological(Quantity):
    is_biological = True

    def _tissue(self, case: Case) -> tuple[Vector, Vector]:
        return radiobiology.tissue_of(case, self.alpha_beta, f"the {self}")

    def _factors(self, case: Case, dose: Sparse, biology: Mapping[str, Sparse]) -> list[Sparse]:
        model, ratio = self.rbe_model, self._tissue(case)[1]
        return [*radiobiology.limiting_doses(case, dose, biology, model, ratio, f"the {self}")]


class WeightedDose(_Biological):
    """The dose times the RBE, be that constant or by a model."""

    word, name = "rbe_weighted", "RBE-weighted dose"

    def weighting(self, case: Case) -> str:
        if self._is_variable(case):
            model = RBE_MODELS[self.rbe_model].name if self.rbe_model else case.nonlinear_model
            return f"times a variable RBE ({model})"
        rbe = case.rbe * case.optimised_rbe
        return super().weighting(case) if rbe == 1 else f"times a constant RBE of {rbe:g}"

    def _is_variable(self, case: Case) -> bool:
        return bool(self.rbe_model) or radiobiology.has_variable_rbe(case)

    def _factors(self, case: Case, dose: Sparse, biology: Mapping[str, Sparse]) -> list[Sparse]:
        if radiobiology.has_variable_rbe(case) and not self.rbe_model:
            matrix_of(biology, radiobiology.ALPHA, f'the biological model "{case.nonlinear_model}"')
        return super()._factors(case, dose, biology) if self._is_variable(case) else [dose]

    def operator(self, case: Case, factors: Sequence[Sparse], rows: Indices | slice) -> Stored:
        if not self._is_variable(case):
            return Stored(factors[0], case.fractions * (case.rbe * case.optimised_rbe))
        ratio = self._tissue(case)[1][rows]
        formula = PhotonDose(np.where(ratio > 0, case.fractions, 0.0), over(1.0, ratio))
        floor = by_row(formula.fractions, factors[0].minimum(factors[1]))
        return Nonlinear(factors, formula, floor, "neither")


class Bed(_Biological):
    """The biologically effective dose."""

    word, name = "bed", "BED"

    def _scale(self, alpha: Vector, ratio: Vector) -> Vector:
        """What the BED is multiplied by."""
        return np.where(ratio > 0, 1.0, 0.0)

    def operator(self, case: Case, factors: Sequence[Sparse], rows: Indices | slice) -> Stored:
        alpha, ratio = (own[rows] for own in self._tissue(case))
        formula = ScaledBed(case.fractions * self._scale(alpha, ratio), over(1.0, ratio))
        return Nonlinear(factors, formula, by_row(formula.scale, factors[0]), "convex")

    def of_cube(self, case: Case, dose: Vector, fractions: float | None, on_ct: bool) -> Vector:
        if fractions is None:
            raise InputError(f'the {self} needs the key "fractions" under [background].')
        alpha, ratio = self._tissue(case)
        scale, inverse = self._scale(alpha, ratio), over(1.0, ratio)
        if on_ct:
            resample = Resampler(case.dose_grid, case.ct_grid).apply
            known = resample(np.where(ratio > 0, 1.0, 0.0))
            scale, inverse = (over(resample(own), known) for own in (scale, inverse))
        return scale * dose * (1 + inverse * dose / fractions)

    def of_dose(self, gy: float, fractions: float, tissue: tuple[float, float] | None) -> float:
        """What a dose of photons comes to, in a tissue of that alpha and beta."""
        alpha, beta = tissue or (radiobiology.USUAL_ALPHA, 1.0)
        ratio = self.alpha_beta or alpha / beta
        scale = self._scale(np.array([alpha]), np.array([ratio]))[0]
        return float(scale * gy * (1 + gy / fractions / ratio))


class Effect(Bed):
    """The linear-quadratic effect: minus the logarithm of the cells' survival."""

    word, name, unit = "effect", "effect", ""

    def _scale(self, alpha: Vector, ratio: Vector) -> Vector:
        return alpha


class Eqd2(Bed):
    """The dose that has the same effect in fractions of 2 Gy."""

    word, name = "eqd2", "EQD2"

    def _scale(self, alpha: Vector, ratio: Vector) -> Vector:
        return ratio / (ratio + _EQD2_GY)


class LetTimesDose(Quantity):
    """The dose-averaged LET times the physical dose."""

    word, name, unit = "let_x_dose", "LET x dose", "Gy keV/um"

    def _factors(self, case: Case, dose: Sparse, biology: Mapping[str, Sparse]) -> list[Sparse]:
        return [matrix_of(biology, LET, f"the {self}")]


@dataclass(frozen=True)
class Let(LetTimesDose):
    """The dose-averaged LET. Its operator is linear, and on the same side of ``limit``."""

    limit: float = 0.0
    sign: int = 1
    word, name, unit = "let", "LET", "keV/um"
    rises_with_dose = takes_any_goal = False

    def as_ratio(self) -> tuple[Quantity, Quantity]:
        return LetTimesDose(beam=self.beam), PhysicalDose(beam=self.beam)

    def of_let_cube(self, let: Vector) -> Vector:
        return let if self.sign > 0 else np.where(let > 0, let, self.limit)

    def for_bound(self, limit: float, upper: bool) -> "Let":
        return replace(self, limit=limit, sign=1 if upper else -1)

    def _factors(self, case: Case, dose: Sparse, biology: Mapping[str, Sparse]) -> list[Sparse]:
        (let,) = super()._factors(case, dose, biology)
        return [(let - (self.limit - self.sign * _LET_INSIDE) * dose) / _USUAL_GY]

    def operator(self, case: Case, factors: Sequence[Sparse], rows: Indices | slice) -> Stored:
        formula = Offset(self.limit - self.sign * _LET_ROOM)
        return Nonlinear(factors, formula, 0 * factors[0], "affine")


def per_dose(amount: Vector, dose: Vector, highest: float) -> Vector:
    """The LET or the RBE. As in matRad, it is 0 where the dose is under 1 % of the highest."""
    return over(amount, dose * (dose > _LET_FROM * highest))


QUANTITIES: dict[str, type[Quantity]] = {
    kind.word: kind for kind in (PhysicalDose, WeightedDose, Effect, Bed, Eqd2, LetTimesDose, Let)
}


def headed(words: str, units: Iterable[str]) -> str:
    """A column's heading, with the unit if its rows share one. Otherwise their names tell it."""
    first, *others = set(units) or {"Gy"}
    return f"{words} ({first})" if first and not others else words
