"""Dose-volume goals as people write them, and the measures that they are met through."""

import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import DoseVolume
from matrad_invrob.goals.measures import Maximum, Mean, Measure, Minimum, Overdose, Underdose
from matrad_invrob.goals.measures.tails import tail
from matrad_invrob.grammar import comparison, in_plain_gray, number, short, shown
from matrad_invrob.values import amount, finite_dose, per_cent

# "Dmax(1 cc)" is how tables for stereotactic treatments write D1cc.
_FIGURE = re.compile(r"(cv|dc|d|v)(?:max(?=\s*\())?[\s_]*\(?\s*([\d.,][^()]*?)\s*\)?", re.I)
_RESULT_UNIT = re.compile(r"(.*?)\s*\[([^\[\]]*)\]", re.S)  # "V20Gy[%]", of Mayo et al. (2016)
_CC = dict.fromkeys(["cc", "ccm", "cm3", "cm^3", "cm³", "ml"], 0)
_UNITS = dict.fromkeys(_CC, "cc") | {"gray": "gy"}
_WHOLE: dict[str, Measure] = {
    word: kind() for kind in (Maximum, Minimum, Mean) for word in (kind.word, *kind.synonyms)
}
BARE_ONE = r"\+?0*1(?:[.,]0*)?"  # as a volume, it may be a fraction or per cent
_FORM = 'expected a goal such as "D95 >= 57 Gy", "V20 <= 30%" or "D0.03cc <= 45".'
_INDEX = re.compile(r"[chg]i(?![a-z])|conformity|homogeneity|gradient|paddick")
_NO_INDEX = (
    "an index is a ratio of two figures, which cannot be bounded. The scorecard shows it. "
    "Bound the dose in the target, or in a ring around it."
)


@dataclass(frozen=True)
class Scale:
    """What the relative words in a goal refer to. The defaults do for checking its form."""

    prescription: float | None = 100.0  # Gy
    cc: float = 1e9  # the structure's volume


class Limit(NamedTuple):
    """A goal as a bound on a measure."""

    measure: Measure
    upper: bool
    dose: float
    figure: DoseVolume | None = None


def parse_figure(text: str, scale: Scale = Scale()) -> DoseVolume | None:
    """The figure in "D95", "D2cc", "V20Gy" or "V95%"; None if the text is of another kind."""
    plain = re.sub(r"[\s_]", "", short(text)).lower()
    match = _FIGURE.fullmatch(
        "D50" if plain in ("dmedian", "median") else in_plain_gray(text).strip()
    )
    if match is None or match[1].lower() == "dc":
        return None
    if match[1] not in "dD":
        return DoseVolume("V" if match[1] in "vV" else "CV", dose_of(match[2], scale))
    at, cc = _volume(match[2], scale)
    return DoseVolume("D", at, None, cc)


def stand_in(figure: DoseVolume, minimize: bool) -> tuple[Measure, bool]:
    """The measure that is optimised for the figure, and whether that one is minimised."""
    if figure.letter == "D" and figure.volume > 100:
        raise InputError(f"the structure has only {figure.cc:.3g} cc.")
    if figure.letter != "D":
        return (Overdose if minimize == (figure.letter == "V") else Underdose)(figure.at), True
    return tail(minimize, figure.volume if minimize else 100 - figure.volume), minimize


def parse_limit(text: str, scale: Scale = Scale(), tail_means: bool = False) -> Limit | None:
    """The bound that ensures a goal such as "V20 <= 30%", or None if every dose meets it."""
    try:
        return _limit(text, scale, tail_means)
    except InputError as error:
        raise InputError(f"in {shown(text)}, {error}") from None


def _limit(text: str, scale: Scale, tail_means: bool) -> Limit | None:
    if (sides := comparison(in_plain_gray(short(text)))) is None:
        is_equation = "=" in text and not re.search("[<>]", text)
        raise InputError('"=" does not say which side is wanted. ' * is_equation + _FORM)
    left, at_most, right = sides
    if bracketed := _RESULT_UNIT.fullmatch(left):
        left, right = bracketed[1], _with_unit(right, bracketed[2])
    plain = re.sub(r"[\s_]", "", left.lower())
    if whole := _WHOLE.get(plain.removesuffix("dose")):
        if ("max" if at_most else "min") not in whole.senses:
            raise InputError(f"the goal is not convex. Bound {left} from the other side.")
        return Limit(whole, at_most, dose_of(right, scale))
    if (match := _FIGURE.fullmatch(left)) and match[1].lower() == "dc":
        left, right, at_most = f"CV{right}", match[2], not at_most  # the same point of the DVH
    figure = parse_figure(left, scale)
    if figure is None:
        raise InputError(_NO_INDEX if _INDEX.match(plain) else _FORM)
    if figure.letter == "D":
        figure = replace(figure, limit=dose_of(right, scale))
    elif re.fullmatch(BARE_ONE, right):
        raise InputError(f'the volume {right} is ambiguous. Write "100%" or "1%".')
    else:
        limit, cc = _volume(right, scale)
        figure = replace(figure, limit=limit, cc=cc)
    upper, volume = at_most != (figure.letter == "CV"), figure.volume
    if (figure.letter != "D" and (volume >= 100 if upper else volume <= 0)) or (
        upper and volume > 100
    ):
        return None
    if not 0 <= volume <= 100:
        raise InputError(f"the structure has only {scale.cc:.3g} cc.")
    measure = tail(upper, volume if upper else 100 - volume)
    if not (tail_means or measure.is_voxelwise):
        measure = figure.measure(upper)
    return Limit(measure, upper, figure.dose, figure)


def _with_unit(limit: str, unit: str) -> str:
    """A limit with the unit that stands in brackets on its figure. One of its own must agree."""
    own = re.sub(r"^[-+\d.,\s]*(?:e[-+]?\d+)?", "", limit)
    if not own:
        return limit + unit
    meanings = {_UNITS.get(word := "".join(u.lower().split()), word) for u in (own, unit)}
    if len(meanings) > 1 and unit.strip():
        raise InputError(f'"[{unit}]" and "{own}" are two units for one limit. Keep one.')
    return limit


def _volume(text: str, scale: Scale) -> tuple[float, float | None]:
    """The number and, if it is in cc, the structure's volume."""
    if not "".join(text.lower().split()).endswith(tuple(_CC)):
        return per_cent(text), None
    result = amount(text, _CC, "volume", '"0.03 cc"', "0 cc")
    if math.isnan(scale.cc):
        raise InputError("a volume in cc needs a grid with two or more voxels along each axis.")
    return result, scale.cc


def dose_of(text: str, scale: Scale) -> float:
    """A dose in Gy, from one in Gy or in per cent of the prescription."""
    if not text.endswith("%"):
        return finite_dose(text)
    if scale.prescription is None:
        raise InputError(
            "a dose in per cent needs a prescription. Put one, such as prescription = 60, at the "
            "top of the protocol or beside the goal."
        )
    share = number(text, {"%": -2}, 'a dose such as "95%"')
    return finite_dose(round(share * scale.prescription, 9))
