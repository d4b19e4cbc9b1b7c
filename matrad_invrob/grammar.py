"""How a number, its unit and a comparison are typed: in a file, a flag, the page or Octave."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

from matrad_invrob.errors import InputError
from matrad_invrob.names import printable

# Powers of ten that turn a unit, in lower case, into the one we keep.
GRAY = {"": 0, "gy": 0, "gray": 0, "cgy": -2}
MILLIMETRES = {"": 0, "mm": 0, "cm": 1}
SHARE = {"": 0, "%": -2}
# The names of an RBE-weighted gray. Which dose a goal is on is for its quantity to say.
_WEIGHTED = re.compile(
    r"(?:gy\s*(?:\(\s*(?:rbe|eq?)\s*\)|\[\s*rbe\s*\]|[_-]?\s*rbe|eq?)|cge)(?![a-z])", re.I
)
_QUANTITY = re.compile(r"([+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d{1,3})?|infinity|inf))(.*)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_RELATION = re.compile(r"(<=|=<|<|≤|≦|⩽)|>=|=>|>|≥|≧|⩾")
_LONGEST_GOAL = 1000  # characters; the patterns that read goals take quadratic time


class Comparison(NamedTuple):
    """Such as "D95 >= 57": what is bounded, from which side, and by what."""

    left: str
    at_most: bool
    right: str


def shown(value: object) -> str:
    """A value as a message quotes it: short, on one line."""
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    text = printable(str(value)[:80])
    return f'"{text}"' if isinstance(value, str) else text


def short(text: str) -> str:
    """A goal's text, if reading it cannot take long."""
    if len(text) > _LONGEST_GOAL:
        raise InputError(f"a goal of {len(text):,} characters is too long. Check its quotes.")
    return text


def number(value: object, units: Mapping[str, int], expected: str) -> float:
    """A number, or text such as "40 Gy" or "2,5 %" in one of ``units``. It may be infinite."""
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            result = float(value)
        except OverflowError:
            raise InputError(f"expected {expected}, but the number is too large.") from None
        if not math.isnan(result):
            return result
    elif isinstance(value, str):
        match = _QUANTITY.fullmatch(in_plain_gray(short(value)).strip().lower())
        if match and (unit := "".join(match[2].split())) in units:
            digits = match[1]
            mark = _THOUSANDS.fullmatch(digits)
            # In cGy, three decimals would be a hundred-thousandth of a gray.
            if mark and (mark[1] == "," or unit == "cgy"):
                whole, decimal = digits.replace(mark[1], ""), digits.replace(",", ".")
                decimal += "0" * (unit == "cgy")
                raise InputError(f"{shown(value)} is ambiguous. Write {whole} or {decimal}.")
            return float(Decimal(digits.replace(",", ".")).scaleb(units[unit]))
    raise InputError(f"expected {expected}, got {shown(value)}.")


def in_plain_gray(text: str) -> str:
    """The text with "Gy" for each name of a weighted gray, such as "Gy(RBE)", "GyE" or "CGE"."""
    return _WEIGHTED.sub("Gy", text)


def comparison(text: str) -> Comparison | None:
    """The two sides of the last sign such as "<=", since a name may hold one; else None."""
    if not (signs := list(_RELATION.finditer(short(text)))):
        return None
    left, right = text[: signs[-1].start()].strip(), text[signs[-1].end() :].strip()
    return Comparison(left, signs[-1][1] is not None, right) if left and right else None


def several(value: object, units: Mapping[str, int]) -> object:
    """Rising numbers in one text, such as "0,5,20 mm", as a list. Any other value stays as it is.

    A single comma is a decimal one, unless it could also part two such numbers.
    """
    if not isinstance(value, str) or len(parts := re.split(r"[,;]", short(value))) < 2:
        return value
    unit = re.sub(r"^[\d\s.]*", "", parts[-1])
    parts = [own + unit if re.fullmatch(r"[\d\s.]+", own) else own for own in parts]
    if not re.fullmatch(r"\s*\d+,\d+\D*", value):
        return parts
    first, second = (number(part, units, "a number") for part in parts)
    if first < second and not re.search(r",0\d", value):
        pair, one = f"[{first:g}, {second:g}]", number(value.replace(",", "."), units, "a number")
        raise InputError(f"{shown(value)} is ambiguous. Write {pair} for two, or {one:g} for one.")
    return value
