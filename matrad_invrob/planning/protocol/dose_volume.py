"""Dose-volume goals as people write them, and the linear goals that stand in for them."""

import re

from matrad_invrob.errors import InputError
from matrad_invrob.planning.goals import DoseVolume
from matrad_invrob.planning.measures import Maximum, Mean, Measure, Minimum, Overdose, Underdose
from matrad_invrob.planning.measures.tails import tail
from matrad_invrob.planning.protocol.values import finite_dose, per_cent, shown

_FIGURE = re.compile(r"([dv])[\s_]*([\d.,].*)", re.IGNORECASE)
_RELATION = re.compile(r"(<=|=<|<|≤|≦|⩽)|>=|=>|>|≥|≧|⩾")
_ABSOLUTE = re.compile(r"(cc|ccm|cm\^?3|cm³|ml)\s*$", re.IGNORECASE)
_WHOLE = {"dmax": Maximum(), "dmin": Minimum(), "dmean": Mean()}


def parse_figure(text: str) -> DoseVolume | None:
    """The figure in "D95", "D2%" or "V20Gy"; None if the text is of another kind."""
    match = _FIGURE.fullmatch(text.strip())
    if match is None:
        return None
    if match[1] in "dD":
        return DoseVolume("D", _volume(match[2]))
    return DoseVolume("V", _dose(match[2]))


def stand_in(figure: DoseVolume, minimize: bool) -> tuple[Measure, bool]:
    """The measure that is optimised for the figure, and whether that one is minimised."""
    if figure.letter == "V":
        return (Overdose if minimize else Underdose)(figure.at), True
    return tail(minimize, figure.at if minimize else 100 - figure.at), minimize


def parse_limit(text: str) -> tuple[Measure, bool, float, DoseVolume | None] | None:
    """The bound that ensures a goal such as "V20 <= 30%", or None if every dose meets it.

    Returns its measure, whether it is an upper bound, its dose in Gy, and the goal as read.
    """
    try:
        return _limit(text)
    except InputError as error:
        raise InputError(f"in {shown(text)}, {error}") from None


def _limit(text: str) -> tuple[Measure, bool, float, DoseVolume | None] | None:
    form = 'expected a goal such as "D95 >= 57 Gy" or "V20 <= 30%".'
    relation = _RELATION.search(text)
    if relation is None:
        raise InputError(form)
    upper = relation[1] is not None
    left, right = text[: relation.start()].strip(), text[relation.end() :].strip()
    if whole := _WHOLE.get(re.sub(r"[\s_]", "", left.lower())):
        if ("max" if upper else "min") not in whole.senses:
            raise InputError(f"the goal is not convex. Bound {left} from the other side.")
        return whole, upper, _dose(right), None
    figure = parse_figure(left)
    if figure is None:
        raise InputError(form)
    if figure.letter == "D":
        volume, dose = figure.at, _dose(right)
    else:
        if right == "1":
            raise InputError('the volume 1 is ambiguous. Write "100%" or "1%".')
        volume, dose = _volume(right), figure.at
        if volume == (100 if upper else 0):
            return None
    goal = DoseVolume(figure.letter, figure.at, dose if figure.letter == "D" else volume)
    return tail(upper, volume if upper else 100 - volume), upper, dose, goal


def _volume(text: str) -> float:
    if _ABSOLUTE.search(text):
        raise InputError("volumes in cc are not supported. Give per cent of the structure.")
    return per_cent(text)


def _dose(text: str) -> float:
    if text.endswith("%"):
        raise InputError("doses in per cent need a prescription, which a protocol lacks. Give Gy.")
    return finite_dose(text)
