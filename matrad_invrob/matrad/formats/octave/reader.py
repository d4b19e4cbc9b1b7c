"""What Octave's text format and its binary one have in common: the types and how they nest."""

import re
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.formats import values
from matrad_invrob.matrad.formats.values import SKIPPED, Array, Place, Undecoded

_PIECE = 2**20
_NUMERIC = re.compile(r"(?:(u?int\d+|float|bool|null)[ _]?)?(complex )?(scalar|matrix|)")
_DTYPES = {None: "f8", "null": "f8", "float": "f4", "bool": "?"}


class _GaveUpError(InputError):
    """Octave stops saving at the first classdef object, and leaves the file as it is."""

    def __init__(self, place: Place) -> None:
        super().__init__(
            f"the file ends at {place.name}, an object that Octave cannot save in this format. "
            "Save with save('-v7', ...), which keeps objects."
        )
        self.variable = place.name.partition(".")[0]


class Reader(ABC):
    """Walks a file. What is not selected must be walked too, since no lengths are stored."""

    def variables(self, top: Place) -> dict[str, Any]:
        """The selected variables of the file."""
        found = {}
        while header := self.header():
            try:
                found[header[0]] = self._value(header[1], top.inside(header[0]))
            except _GaveUpError as error:
                if top.selector(error.variable, False) or not found:
                    raise
                warn(f"Variables may be missing: {error}")
                break
        return found

    def member(self, place: Place, named: bool = True) -> tuple[str, Any]:
        """The name and the value of the next field or cell element."""
        if not (header := self.header()):
            raise values.truncated()
        name, kind = header
        return name, self._value(kind, place.inside(name if named else ""))

    def fields(self, count: int, place: Place) -> dict[str, Any]:
        """The next ``count`` named values."""
        return dict(self.member(place) for _ in range(place.members([count])))

    def _value(self, kind: str, place: Place) -> Any:
        place = place.selected(kind == "cell" or kind.startswith("sparse"))
        value = self._content(kind, place)
        return value if place.keep else SKIPPED

    def _content(self, kind: str, place: Place) -> Any:
        if kind == "cell":
            shape = self.shape()
            items = [self.member(place, named=False)[1] for _ in range(place.members(shape))]
            return values.cell(items, shape)
        if kind == "scalar struct":
            return self.fields(self.field_count(), place)
        if kind == "struct":
            shape = self.shape()
            return values.struct_from_cells(self.fields(self.field_count(), place), shape, place)
        if kind == "class":
            class_name = self.class_name()
            fields = self.fields(self.field_count(), place)
            shape = next((f.shape for f in fields.values() if isinstance(f, np.ndarray)), (1, 1))
            return values.struct_from_cells(fields, shape, place, class_name)
        if kind == "lazy_index":  # the result of find, wrapped around a matrix
            return self.member(place, named=False)[1]
        if kind.endswith("string"):
            return self.string(place)
        if kind in ("range", "double_range"):
            base, limit, step = self.range_ends(place)
            return _range(base, limit, step, place)
        if kind.startswith("sparse"):
            return self.sparse(kind, place)
        if kind == "function handle":
            self.skip_function(place)
            return Undecoded("a function handle")
        if numeric := _NUMERIC.fullmatch(kind):
            precision, is_complex, form = numeric.groups()
            dtype = np.dtype(_DTYPES.get(precision, precision))
            data = self.array(form == "matrix", dtype, bool(is_complex), place)
            return Undecoded("complex numbers") if is_complex else data
        if kind == "object" and self.at_end():
            raise _GaveUpError(place)
        self.skip_other(kind, place)
        return Undecoded(f'a value of type "{kind}"')

    @abstractmethod
    def header(self) -> tuple[str, str] | None:
        """The name and the type of the next value; None at the end of the file."""

    @abstractmethod
    def at_end(self) -> bool:
        """Whether nothing more follows."""

    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The size of an array."""

    @abstractmethod
    def field_count(self) -> int:
        """The number of fields of a struct or an object."""

    @abstractmethod
    def class_name(self) -> str:
        """The class of an object from an @-folder."""

    @abstractmethod
    def string(self, place: Place) -> Any:
        """A char array."""

    @abstractmethod
    def range_ends(self, place: Place) -> list[float]:
        """The base, the limit and the increment of a range."""

    @abstractmethod
    def sparse(self, kind: str, place: Place) -> Any:
        """A sparse matrix."""

    @abstractmethod
    def array(self, is_matrix: bool, dtype: np.dtype[Any], is_complex: bool, place: Place) -> Any:
        """A scalar or a full array; anything at all if it is complex or not kept."""

    @abstractmethod
    def skip_function(self, place: Place) -> None:
        """Pass over a function handle and the variables that it captured."""

    @abstractmethod
    def skip_other(self, kind: str, place: Place) -> None:
        """Pass over a value of a type that no matRad variable has."""


def _range(base: float, limit: float, step: float, place: Place) -> Array:
    if not place.keep:
        return np.empty(0)
    if step == 0:  # a constant row, whose length is stored as its limit
        count, limit = int(limit), base
    else:
        count = max(int(np.floor((limit - base) / step * (1 + 1e-15) + 1e-10)) + 1, 0)
    row = place.allocate(count, np.float64)
    for start in range(0, count, _PIECE):  # a few bytes can declare gigabytes, so make no copies
        row[start : start + _PIECE] = base + step * np.arange(start, min(start + _PIECE, count))
    row[:1] = base  # also where the step is infinite
    # Like Octave, never step over the limit by rounding: a grid's edge depends on it.
    return row.clip(min(base, limit), max(base, limit), out=row)[None, :]
