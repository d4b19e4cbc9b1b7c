"""Which structures a picture shows, and in which colours."""

import colorsys
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from matrad_invrob.arrays import Indices
from matrad_invrob.patient.case import Structure
from matrad_invrob.planning.problem import Problem

Colour: TypeAlias = tuple[float, float, float]

# Okabe and Ito's palette, which readers with a colour deficiency can tell apart.
_PALETTE = ("d55e00", "0072b2", "009e73", "cc79a7", "e69f00", "56b4e9")
_APART = 0.35  # in RGB, between a fallback colour and any other


def shown_structures(problem: Problem) -> list[tuple[str, Colour]]:
    """Structures and regions with goals, then the other targets with voxels, each with its RGB.

    The colour is that of ``cst``. A region, or a structure with no colour or with that of an
    earlier one, gets a colour that differs from all the others.
    """
    structures = problem.case.structures
    names = [goal.structure for axis in problem.axes for goal in axis.counted]
    names += [bound.structure for bound in problem.bounds]
    targets = [structure.name for structure in structures if structure.kind == "TARGET"]
    names += [name for name in targets if len(shown_voxels(problem, name))]
    return distinct_colours(names, structures)


def distinct_colours(names: list[str], structures: Sequence[Structure]) -> list[tuple[str, Colour]]:
    """Each name once, with the colour of its structure unless an earlier one has that."""
    stored = {structure.name: structure.colour for structure in structures}
    colours: dict[str, Colour] = {}
    for name in names:
        if (colour := stored.get(name)) is not None and colour not in colours.values():
            colours[name] = colour
    for name in names:
        if name not in colours:
            colours[name] = _fallback(list(colours.values()))
    return [(name, colours[name]) for name in dict.fromkeys(names)]


def is_shown_whole(problem: Problem, name: str) -> bool:
    """Whether a structure is shown with the voxels that it loses under the overlap rule.

    matRad's own DVH has them, so they are shown beside its own objective.
    """
    own = [goal.whole for goal in problem.goals if goal.structure == name]
    return problem.has_penalties or (bool(own) and all(own))


def shown_voxels(problem: Problem, name: str, grid: str | None = None) -> Indices:
    """The voxels that are shown under a name, on the protocol's grid unless told."""
    return problem.voxels(name, grid, is_shown_whole(problem, name))


def _fallback(taken: list[Colour]) -> Colour:
    """The first candidate that is well apart from those taken, or else the farthest."""
    candidates = itertools.islice(_candidates(), len(taken) + 50)
    return max(candidates, key=lambda c: min([_APART, *(math.dist(c, other) for other in taken)]))


def _candidates() -> Iterator[Colour]:
    for code in _PALETTE:
        red, green, blue = (channel / 255 for channel in bytes.fromhex(code))
        yield red, green, blue
    for k in itertools.count():
        yield colorsys.hsv_to_rgb(k * 0.618034 % 1, 0.75, (0.55, 0.85)[k % 2])
