"""The back ends, by their names."""

from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.solvers.backend import Backend
from matrad_invrob.solvers.external.conic import Clarabel, Mosek, require_mosek
from matrad_invrob.solvers.external.highs import Highs
from matrad_invrob.solvers.interior.backend import InteriorPoint

BACKENDS = {backend.name: backend for backend in (InteriorPoint, Highs, Clarabel, Mosek)}
FALLBACKS: tuple[type[Backend], ...] = Highs, Clarabel, InteriorPoint  # in turn, if they take it


def backend_named(name: str) -> type[Backend]:
    """The back end of that name."""
    if name.lower() not in BACKENDS:
        raise InputError(f'no solver "{name}". {suggestion(name, BACKENDS)}')
    if name.lower() == "mosek":
        require_mosek()
    return BACKENDS[name.lower()]
