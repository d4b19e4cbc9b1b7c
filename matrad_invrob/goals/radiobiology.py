"""The linear-quadratic model: each voxel's BED, from the matrices of a biological model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Sparse, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.patient.case import Anatomy, Case
from matrad_invrob.patient.grids import to_dose_grid
from matrad_invrob.program.nonlinear import by_row

ALPHA, ROOT_BETA, LET = "mAlphaDose", "mSqrtBetaDose", "mLETDose"
USUAL_ALPHA = 0.1  # per Gy, as in matRad; only the effect depends on it


class RbeModel(NamedTuple):
    """For protons. RBEmax is ``high[0] + high[1] LET / k`` for an alpha / beta of k.

    RBEmin is ``low[0] + low[1] LET sqrt(k)``. The constants are those of matRad.
    """

    name: str
    high: tuple[float, float]
    low: tuple[float, float]


RBE_MODELS = {
    "mcnamara": RbeModel("McNamara", (0.999064, 0.35605), (1.1012, -0.0038703)),
    "wedenberg": RbeModel("Wedenberg", (1.0, 0.434), (1.0, 0.0)),
}


def matrix_of(biology: Mapping[str, Sparse], name: str, what: str) -> Sparse:
    """One of dij's further matrices, or an error that says how to compute it."""
    if name in biology:
        return biology[name]
    option, theirs = (
        ("propDoseCalc.calcLET=true", "let") if name == LET else ("bioModel=NAME", "bio_dose")
    )
    raise InputError(
        f"{what} needs dij.{name}, in each scenario, and this dij lacks it. Compute dij with "
        f'pln.{option.replace("=", " = ")}, with "matrad-invrob dij --pln {option}", or with '
        f"pyRadPlan's calc_{theirs}."
        + ' To plan on physical dose, put quantity = "physical" in the protocol.'
        * (name != LET)
    )


def tissue_in(anatomy: Anatomy) -> tuple[Vector, Vector]:
    """Each dose voxel's alpha and beta by the structures, of which the higher priority wins."""
    alpha, beta = np.zeros((2, anatomy.dose_grid.size))
    for own in sorted(anatomy.structures, key=lambda own: -own.priority):
        if own.tissue:
            voxels = to_dose_grid(own.voxels, anatomy.ct_grid, anatomy.dose_grid)
            alpha[voxels], beta[voxels] = own.tissue
    return alpha, beta


def tissue_of(case: Case, alpha_beta: float | None, what: str) -> tuple[Vector, Vector]:
    """Each dose voxel's alpha, and its alpha / beta; 0 where they are not known."""
    alpha, beta = case.tissue or tissue_in(case._anatomy)
    if alpha_beta:
        return np.where(alpha > 0, alpha, USUAL_ALPHA), np.full(len(alpha), alpha_beta)
    if not (known := (alpha > 0) & (beta > 0)).any():
        raise InputError(
            f"{what} needs the tissues' alpha / beta. Give alphaX and betaX in cst, or alpha_beta "
            "in the protocol."
        )
    return alpha * known, over(alpha * known, beta)


def over(part: Vector | float, whole: Vector) -> Vector:
    """The quotient, and 0 where the whole is."""
    return np.divide(part, whole, out=np.zeros(len(whole)), where=whole > 0)


def limiting_doses(
    case: Case,
    dose: Sparse,
    biology: Mapping[str, Sparse],
    model: str | None,
    ratio: Vector,
    what: str,
) -> tuple[Sparse, Sparse]:
    """The dose times RBEmax and RBEmin. The BED is the first, plus the second squared over k."""
    if model:
        if case.modality.lower() not in ("protons", "unknown"):
            raise InputError(f"{what} is for protons, and this case is of {case.modality}.")
        (_, high, low), let = RBE_MODELS[model], matrix_of(biology, LET, what)
        most = high[0] * dose + by_row(over(high[1], ratio), let)
        return most, low[0] * dose + by_row(low[1] * np.sqrt(ratio), let)
    if not has_variable_rbe(case):
        return (weighted := case.rbe * case.optimised_rbe * dose), weighted
    high_dose, low_dose = (matrix_of(biology, name, what) for name in (ALPHA, ROOT_BETA))
    alpha, own = tissue_of(case, None, what)
    if not np.allclose(own[own > 0], ratio[own > 0]):
        raise InputError(
            f"{what}: dij's biological model was computed for the alpha / beta of cst, so that "
            "cannot be changed. Compute dij again, or for protons name an rbe_model."
        )
    return by_row(over(1.0, alpha), high_dose), by_row(np.sqrt(over(own, alpha)), low_dose)


def has_variable_rbe(case: Case) -> bool:
    """Whether dij was computed under a biological model other than a constant RBE."""
    return case.nonlinear_model not in (None, "effect", "BED")


@dataclass(frozen=True, eq=False)
class ScaledBed:
    """``scale`` times the BED of one fraction."""

    scale: Vector
    inverse_ratio: Vector

    def __call__(self, doses: Sequence[Vector]) -> tuple[Vector, Sequence[Vector]]:
        high, low = doses
        bent = self.scale * self.inverse_ratio * low
        return self.scale * high + bent * low, (self.scale, 2 * bent)


@dataclass(frozen=True, eq=False)
class PhotonDose:
    """The dose of photons that has the same BED, in so many fractions."""

    fractions: Vector  # 0 where the tissue is not known
    inverse_ratio: Vector

    def __call__(self, doses: Sequence[Vector]) -> tuple[Vector, Sequence[Vector]]:
        high, low = doses
        bed = high + self.inverse_ratio * low**2
        root = np.sqrt(1 + 4 * self.inverse_ratio * np.maximum(bed, 0.0))
        slope = self.fractions / root
        return 2 * self.fractions * bed / (1 + root), (slope, 2 * slope * self.inverse_ratio * low)
