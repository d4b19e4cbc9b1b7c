"""The colours of the structures that a picture shows."""

import colorsys
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from matrad_invrob.patient.case import Structure
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.planning.shown import shown_names

Colour: TypeAlias = tuple[float, float, float]

# Okabe and Ito's palette, which readers with a colour deficiency can tell apart.
_PALETTE = ("d55e00", "0072b2", "009e73", "cc79a7", "e69f00", "56b4e9")
_APART = 0.35  # in RGB, between a fallback colour and any other


def shown_structures(goals: ResolvedGoals) -> list[tuple[str, Colour]]:
    """Each structure or region that is shown, with its RGB.

    The colour is that of ``cst``. A region, or a structure with no colour or with that of an
    earlier one, gets a colour that differs from all the others.
    """
    return distinct_colours(shown_names(goals), goals.regions.anatomy.structures)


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
