"""Which biological model a workspace uses."""

import math
from typing import Any

from matrad_invrob.errors import warn
from matrad_invrob.matrad import fields
from matrad_invrob.matrad.formats.values import SKIPPED, Instance

_DEFAULT_RBE = 1.1
_NONE, _CONSTANT = "none", "constRBE"
# An object does not save its model's name, and matRad 2 had other names.
_NAMES = {
    "matRad_EmptyBiologicalModel": _NONE,
    "matRad_ConstantRBE": _CONSTANT,
    "const_RBExD": _CONSTANT,
    "matRad_KernelBasedLEM": "LEM",
    "matRad_MCNamara": "MCN",
    "matRad_Wedenberg": "WED",
    "matRad_Carabe": "CAR",
    "matRad_HeliumMairani": "HEL",
    "matRad_LinearScalingModel": "LSM",
    "matRad_TabulatedSpectralKernelBasedModel": "TAB",
}
_PLACES = ("bioModel", "bioParam", "propOpt.bioOptimization", "bioOptimization")


def read_biology(dij: dict[str, Any], pln: Any) -> tuple[float, str | None]:
    """The constant RBE, and the name of the model if that is not linear in the weights."""
    stored, model, quantity = _settings(pln)
    rbe = fields.lookup(dij, "RBE")
    if model and model not in (_NONE, _CONSTANT):
        return 1.0, model
    if quantity in ("effect", "BED"):
        return 1.0, quantity
    has_alpha = any(
        "alphadose" in key.lower() and not fields.is_numeric(dij[key]) and not _is_blank(dij[key])
        for key in dij
    )
    if (rbe is None and has_alpha and not model) or getattr(rbe, "size", 1) > 1:
        return 1.0, "variable RBE"
    own = fields.lookup(stored, "RBE") if model == _CONSTANT else None
    stated = None if own is None else fields.positive(own, "pln.bioModel.RBE")
    if rbe is not None:
        factor = fields.positive(rbe, "dij.RBE")
        if stated not in (None, factor):
            warn(f"As in matRad, dij.RBE = {factor:g} counts, and not the {stated:g} of pln.")
    else:
        factor = (stated or _DEFAULT_RBE) if model == _CONSTANT else 1.0
        if stated not in (None, _DEFAULT_RBE):
            warn(f"dij has no RBE, so the {factor:g} of pln counts. matRad would take 1.1.")
    if factor != 1 and optimises_physical(pln):
        warn(
            f"pln optimises physical dose, and so do matRad's goals taken as they are. For any "
            f"others, doses include the RBE of {factor:g} unless the protocol has quantity = "
            '"physical".'
        )
    elif factor != 1 and model in ("", _NONE):
        warn(
            f"pln names no model with an RBE, but doses here include the "
            f'RBE of {factor:g} in dij, unless the protocol has quantity = "physical".'
        )
    return factor, None


def _is_blank(cell: Any) -> bool:
    """pyRadPlan writes a 0 for a matrix that it lacks."""
    return cell is not SKIPPED and fields.is_empty(cell)


def optimised_quantity(dij: dict[str, Any], pln: Any) -> dict[str, Any]:
    """The fields of a case on what ``quantityOpt`` asks for, if that is the effect or the BED."""
    if (quantity := _settings(pln)[2]) not in ("effect", "BED"):
        return {}
    rbe = fields.scalar(fields.lookup(dij, "RBE")) or 1.0
    return {"optimised": quantity.lower(), "optimised_rbe": rbe if 0 < rbe < math.inf else 1.0}


def optimises_physical(pln: Any) -> bool:
    """Whether ``pln`` tells matRad to optimise physical dose."""
    _, model, quantity = _settings(pln)
    return quantity == "physicalDose" or (model == _NONE and not quantity)


def _settings(pln: Any) -> tuple[Any, str, str]:
    """The model as it is stored, its name, and the quantity to optimise."""
    stored = next((m for place in _PLACES if (m := fields.lookup(pln, place)) is not None), None)
    quantity = fields.word(fields.lookup(pln, "propOpt.quantityOpt"))
    return stored, _name(stored), quantity or fields.word(fields.lookup(stored, "quantityOpt"))


def _name(stored: Any) -> str:
    name = fields.word(stored) or fields.word(fields.lookup(stored, "model"))
    if not name and isinstance(stored, Instance):
        name = stored.class_name
    return _NAMES.get(name, name)
