"""The values and tables that a protocol is made of, read as people type them."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, TypeAlias

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer

from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.grammar import GRAY, MILLIMETRES, SHARE, number, several, shown
from matrad_invrob.names import printable_lines

_LEAST_RANGE_PERCENT = 0.2  # a smaller bare number is more likely a fraction, such as 0.035
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_TOP_LEVEL: tuple[str, ...] = (
    "version",
    "grid",
    "overlap",
    "unreachable",
    "quantity",
    "goals",
    "tradeofflimit",
)
_TOP_LEVEL += ("missing", "show")
_MOST_RANKS = 1000


def amount(value: object, units: Mapping[str, int], noun: str, example: str, zero: str) -> float:
    """A ``number`` that is finite and not negative. The other arguments are words for errors."""
    result = number(value, units, f"a {noun} such as {example}")
    if not 0 <= result < math.inf:
        raise InputError(f"expected a finite {noun} of {zero} or more, got {shown(value)}.")
    return result


def finite_dose(value: object) -> float:
    """A dose in Gy that is finite and not negative."""
    return amount(value, GRAY, "dose", '40 or "40 Gy"', "0 Gy")


def _prescription(value: object) -> float:
    if not (result := finite_dose(value)):
        raise InputError("expected a prescription above 0 Gy.")
    return result


def _length(value: object) -> float:
    return amount(value, MILLIMETRES, "distance", '5 or "5 mm"', "0 mm")


def per_cent(value: object) -> float:
    """A volume in [0, 100] per cent."""
    result = number(value, {"": 0, "%": 0}, 'a volume in per cent, such as 5 or "5 %"')
    if not 0 <= result <= 100:
        raise InputError(f"expected a volume from 0 to 100 %, got {shown(value)}.")
    if 0 < result < 1 and "%" not in str(value):
        raise InputError(
            f"the volume {result:g} is ambiguous. "
            f'Write "{100 * result:g}%" for the fraction, or "{result:g}%" if that is meant.'
        )
    return result


def _fraction(ends: str, value: object) -> float:
    result = number(value, SHARE, 'a fraction such as 0.02 or "2 %"')
    if 0 < result < 1 or (result, ends) in ((0, "[0, 1)"), (1, "(0, 1]")):
        return result
    may_be_per_cent = 1 <= result < 100 and "%" not in str(value)
    hint = f' For per cent, write "{result:g} %".' if may_be_per_cent else ""
    raise InputError(f"expected a fraction in {ends}, got {shown(value)}.{hint}")


def _range_percent(value: object) -> float:
    result = number(value, {"": 0, "%": 0}, 'a range error in per cent, such as 3 or "3 %"')
    if not 0 <= result < 100:
        raise InputError(f"expected a range error from 0 to below 100 %, got {shown(value)}.")
    if 0 < result < _LEAST_RANGE_PERCENT and "%" not in str(value):
        raise InputError(
            f"the range error {result:g} is ambiguous. "
            f'Write {100 * result:g} for per cent, or "{result:g} %" if that is meant.'
        )
    return result


def _patients(value: object) -> float:
    if (result := _fraction("(0, 1]", value)) == 1:
        raise InputError("normal errors have no largest size. Give a share below 1, such as 0.9.")
    return result


def _limit(value: object, *, upper: bool) -> float:
    result = number(value, GRAY, 'a dose such as 40 or "40 Gy"')
    if result == (-math.inf if upper else math.inf):
        raise InputError(f"no dose can meet {result}. Give a finite one, or leave it out.")
    return result


def whole_number(lowest: int, highest: int) -> BeforeValidator:
    """Validates an integer between the two, inclusive."""

    def read(value: object) -> int:
        expected = f"a whole number from {lowest} to {highest}"
        result = number(value, {"": 0}, expected)
        if not (result.is_integer() and lowest <= result <= highest):
            raise InputError(f"expected {expected}, got {shown(value)}.")
        return int(result)

    return BeforeValidator(read)


def _exponent(value: object) -> float:
    result = number(value, {"": 0}, "an exponent such as 8 or -10")
    if not 0 < abs(result) < math.inf:
        raise InputError(f"expected a finite exponent other than 0, got {shown(value)}.")
    return result


def _penalty(value: object) -> float:
    return amount(value, {"": 0}, "penalty", "100", "0")


def truth_of(value: object) -> bool | None:
    """What a word such as "true", "off" or 0 says; None for any other value."""
    return _TRUTH.get(str(value).strip().lower().removesuffix(".0"))


def _flag(value: object) -> bool:
    if (truth := truth_of(value)) is None:
        raise InputError(f"expected true or false, got {shown(value)}.")
    return truth


def _strength(value: object) -> float:
    if (truth := truth_of(value)) is not None:
        return float(truth)
    return amount(value, {"": 0}, "strength", "true, or 3 for three times that", "0")


def _name(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"expected a name in quotes, got {shown(value)}.")
    return value


def one_of(*words: str) -> BeforeValidator:
    """Validates one of the words, in any letter case."""

    def read(value: object) -> str:
        word, known = str(value).strip().lower(), {word.lower(): word for word in words}
        if word not in known:
            raise InputError(f"{shown(value)} is not known. {suggestion(word[:80], words)}")
        return known[word]

    return BeforeValidator(read)


def listed(value: object) -> object:
    """A single item as a list of one: MATLAB and Octave do not tell the two apart."""
    single = isinstance(value, str | Mapping | BaseModel) or not isinstance(value, Iterable)
    return [value] if single else value


def rising(units: Mapping[str, int]) -> BeforeValidator:
    """Validates a list of rising numbers, which may also be one, or several with no brackets."""
    return BeforeValidator(lambda value: listed(several(value, units)))


def by_name(value: Any, key: str | None = None) -> Any:
    """A table from a list of entries with a ``name``, which is how a MATLAB struct must hold
    names such as "Liver-CTV". Each entry gives its field ``key``, or else all its other fields.
    """
    if isinstance(value, Mapping):
        if not any(_folded(k) == "name" and isinstance(v, str) for k, v in value.items()):
            return value
        value = [value]
    if not isinstance(value, list | tuple):
        return value
    table = {}
    for position, entry in enumerate(value, 1):
        fields = {_folded(k): v for k, v in entry.items()} if isinstance(entry, Mapping) else {}
        name = fields.pop("name", None)
        if not isinstance(name, str) or (key and set(fields) != {key}):
            wanted = f'"name" and "{key}"' if key else 'a "name"'
            raise InputError(f"entry {position} must be a table with {wanted}.")
        if name in table:
            raise InputError(f"{shown(name)} is given twice. Keep one.")
        table[name] = fields[key] if key else fields
    return table


Name: TypeAlias = Annotated[str, BeforeValidator(_name)]
Names: TypeAlias = Annotated[tuple[Name, ...], BeforeValidator(listed)]
Flag: TypeAlias = Annotated[bool, BeforeValidator(_flag)]
Rank: TypeAlias = Annotated[int, whole_number(1, _MOST_RANKS)]
Strength: TypeAlias = Annotated[float, BeforeValidator(_strength)]
Dose: TypeAlias = Annotated[float, BeforeValidator(finite_dose)]
Prescription: TypeAlias = Annotated[float, BeforeValidator(_prescription)]
Length: TypeAlias = Annotated[float, BeforeValidator(_length)]
Lengths: TypeAlias = Annotated[tuple[Length, ...], rising(MILLIMETRES)]
Exponent: TypeAlias = Annotated[float, BeforeValidator(_exponent)]
Penalty: TypeAlias = Annotated[float, BeforeValidator(_penalty)]
UpperLimit: TypeAlias = Annotated[float, BeforeValidator(partial(_limit, upper=True))]
LowerLimit: TypeAlias = Annotated[float, BeforeValidator(partial(_limit, upper=False))]
Relative: TypeAlias = Annotated[float, BeforeValidator(partial(_fraction, "[0, 1)"))]
Share: TypeAlias = Annotated[float, BeforeValidator(partial(_fraction, "(0, 1]"))]
Patients: TypeAlias = Annotated[float, BeforeValidator(_patients)]
RangePercent: TypeAlias = Annotated[
    float,
    BeforeValidator(_range_percent),
    PlainSerializer(lambda v: f"{v} %" if 0 < v < _LEAST_RANGE_PERCENT else v),
]
Volume: TypeAlias = Annotated[
    float, BeforeValidator(per_cent), PlainSerializer(lambda v: f"{v} %" if 0 < v < 1 else v)
]


class PlacedError(InputError):
    """Built from a reason and the steps that lead to the faulty value, outermost first."""

    def __str__(self) -> str:
        reason, *place = self.args
        return printable_lines(f"{', '.join(place)}: {reason}" if place else reason)

    def within(self, *place: str) -> "PlacedError":
        """This error, seen from further out."""
        return PlacedError(self.args[0], *place, *self.args[1:])


class Table(BaseModel):
    """A frozen TOML table. Keys may have any letter case; None and [] leave a key unset."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    spellings: ClassVar[Mapping[str, str]] = {}

    def __init__(self, /, **data: Any) -> None:
        try:
            super().__init__(**self._arranged(self._fields_of(data)))
        except pydantic.ValidationError as error:
            raise _explained(error) from None

    @classmethod
    def _fields_of(cls, data: Mapping[str, Any]) -> dict[str, Any]:
        names = {**cls.model_fields, **cls._registered()}
        spellings = {**{name: name for name in names}, **cls.spellings}
        known = {_folded(spelling): name for spelling, name in spellings.items()}
        fields: dict[str, Any] = {}
        for key, value in data.items():
            name = known.get(_folded(key))
            if name is None:
                hint = suggestion(key[:80], names)
                if _folded(key) in _TOP_LEVEL:
                    hint = "It belongs at the top of the protocol, above the first [table]."
                raise PlacedError(f"unknown key {shown(key)}. {hint}")
            if value is None or (isinstance(value, list | tuple) and not value):
                continue
            if name in fields:
                raise PlacedError(f"{shown(key)} repeats {shown(name)}. Keep one.")
            if name not in cls.model_fields:
                own: dict[str, Any] = {name: (names[name], ...)}
                table = pydantic.create_model("Key", __base__=Table, **own)
                value = getattr(table(**{name: value}), name)
            fields[name] = value
        return fields

    @classmethod
    def _registered(cls) -> dict[str, Any]:
        """The keys that registered classes bring, with their types."""
        return {}

    @classmethod
    def _arranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Moves values that were given under another key to their own."""
        return fields


class OpenTable(Table):
    """A table that takes registered keys beside its fields."""

    model_config = ConfigDict(extra="allow")


def _folded(key: object) -> str:
    return re.sub(r"[\s_-]", "", str(key)).casefold()


def _explained(error: pydantic.ValidationError) -> PlacedError:
    first = error.errors(include_url=False)[0]
    place: list[str] = []
    for step in first["loc"]:
        if isinstance(step, str):
            place.append(step if step.isprintable() else shown(step))
        elif place[-1] in ("objectives", "constraints"):
            place[-1] = f"{place[-1][:-1]} {step + 1}"
        elif place[-1] == "sum":
            place[-1] = f"goal {step + 1} of the sum"
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, PlacedError):
        return cause.within(*place)
    if cause is not None:
        return PlacedError(str(cause), *place)
    if first["type"] == "missing":
        return PlacedError(f'the key "{place[-1]}" is missing.', *place[:-1])
    if first["type"] in ("model_type", "dict_type"):
        return PlacedError(f"expected a table, got {shown(first['input'])}.", *place)
    return PlacedError(f"{first['msg']}; got {shown(first['input'])}.", *place)
