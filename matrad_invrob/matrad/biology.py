"""Which biological model a workspace uses."""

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
    stored = next((m for place in _PLACES if (m := fields.lookup(pln, place)) is not None), None)
    model = _name(stored)
    quantity = fields.word(fields.lookup(pln, "propOpt.quantityOpt"))
    quantity = quantity or fields.word(fields.lookup(stored, "quantityOpt"))
    rbe = fields.lookup(dij, "RBE")
    if model and model not in (_NONE, _CONSTANT):
        return 1.0, model
    if quantity in ("effect", "BED"):
        return 1.0, quantity
    has_alpha = any("alphadose" in key.lower() and dij[key] is SKIPPED for key in dij)
    if (rbe is None and has_alpha and not model) or getattr(rbe, "size", 1) > 1:
        return 1.0, "variable RBE"
    if rbe is not None:
        factor = fields.positive(rbe, "dij.RBE")
    elif model == _CONSTANT:
        own = fields.lookup(stored, "RBE")
        factor = _DEFAULT_RBE if own is None else fields.positive(own, "pln.bioModel.RBE")
    else:
        factor = 1.0
    if (quantity == "physicalDose" or model == _NONE) and factor != 1:
        warn(
            f"pln optimises physical dose, but doses here include the RBE of {factor:g} unless "
            'the protocol has quantity = "physical".'
        )
    return factor, None


def _name(stored: Any) -> str:
    name = fields.word(stored) or fields.word(fields.lookup(stored, "model"))
    if not name and isinstance(stored, Instance):
        name = stored.class_name
    return _NAMES.get(name, name)
