"""The values of flags, read as a protocol's are."""

from collections.abc import Mapping
from typing import Any

import click

from matrad_invrob import grammar
from matrad_invrob.errors import InputError


class Number(click.ParamType):
    """One number, in one of some units."""

    name = "number"

    def __init__(self, units: Mapping[str, int]) -> None:
        self._units = units

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._read(value)
        except InputError as error:
            self.fail(str(error), param, ctx)

    def _read(self, value: Any) -> Any:
        return grammar.number(value, self._units, "a number")


class Numbers(Number):
    """Numbers separated by commas or spaces. A unit after the last is that of all."""

    name = "numbers"

    def _read(self, value: Any) -> Any:
        text = value.strip("[] ").lower()
        unit = next((own for own in self._units if own and text.endswith(own)), "")
        words = text.removesuffix(unit).replace(",", " ").split()
        try:
            return [grammar.number(word + unit, self._units, "a number") for word in words]
        except InputError:
            expected = f"expected numbers separated by commas, got {grammar.shown(value)}."
            raise InputError(expected) from None


PLAIN, SHARE, GRAY = Number({"": 0}), Number(grammar.SHARE), Number(grammar.GRAY)
MILLIMETRES, PER_CENT = Number(grammar.MILLIMETRES), Number({"": 0, "%": 0})
SECONDS, GIGABYTES = Number({"": 0, "s": 0}), Number({"": 0, "gb": 0, "mb": -3})
LENGTHS, ANGLES = Numbers(grammar.MILLIMETRES), Numbers({"": 0})
