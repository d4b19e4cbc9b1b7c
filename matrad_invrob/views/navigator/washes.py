"""What the viewer can lay over the CT. Each gives its values for a plan, on the protocol's grid."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

from matrad_invrob.arrays import Vector
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.worst_case import voxelwise, worst_error
from matrad_invrob.views.biology import Map
from matrad_invrob.views.navigator.mixes import Mix


class Wash(NamedTuple):
    """``of`` also gives a few words on what the values are."""

    name: str
    unit: str
    of: Callable[[Mix], tuple[str, Vector]]
    is_dose: bool = True  # it has the dose's scale and the isodose lines


def washes_of(problem: Problem, maps: list[Map]) -> list[Wash]:
    """The nominal dose, the LET and the RBE, and the dose under errors."""
    found = [Wash("Dose", "Gy", lambda mix: ("Nominal dose", mix.dose()))]
    found += [Wash(own.name, own.unit, partial(_of_map, own), False) for own in maps]
    if problem.has_r:
        found += [
            Wash(f"Voxel-wise {word}", "Gy", partial(_extreme, word, sign))
            for word, sign in (("minimum", -1), ("maximum", 1))
        ]
        bounds = (own for own in problem.criteria if not (own.quantity or own.nominal))
        found += [Wash(f"Worst for {b.label}", "Gy", partial(_worst, b.label)) for b in bounds]
    return [own._replace(of=lru_cache(1)(own.of)) for own in found]


def _of_map(shown: Map, mix: Mix) -> tuple[str, Vector]:
    return shown.name, shown.of(mix.problem, mix.products.x, mix.problem.model.on_ct)


def _extreme(word: str, sign: int, mix: Mix) -> tuple[str, Vector]:
    dose = voxelwise(mix.problem, mix.products, mix.r, sign)
    return f"Voxel-wise {word} at r = {mix.r:.3f}", dose


def _worst(label: str, mix: Mix) -> tuple[str, Vector]:
    bound = next(own for own in mix.problem.criteria if own.label == label)
    error = worst_error(mix.problem, bound, mix.products, mix.r)
    return (f"Dose under {error.words}", error.dose()) if error else ("Nominal dose", mix.dose())
