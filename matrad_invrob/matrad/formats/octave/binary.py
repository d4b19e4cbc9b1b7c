"""Octave's binary format, from ``save -binary``."""

import dataclasses
from typing import Any

import numpy as np

from matrad_invrob.errors import InputError
from matrad_invrob.matrad.formats import values
from matrad_invrob.matrad.formats.octave import reader
from matrad_invrob.matrad.formats.values import SKIPPED, Array, Place, Stream, Undecoded

# Octave may store floating-point numbers in a narrower type, named by a leading byte.
_STORED = ["u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8", "u8", "i8"]


class BinaryReader(reader.Reader):
    """Reads a stream that starts with "Octave-1-L" or "Octave-1-B"."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._order = "<" if values.read_bytes(stream, 11)[9:10] == b"L" else ">"

    def header(self) -> tuple[str, str] | None:
        if self.at_end():
            return None
        name, _documentation = self._word(), self._word()
        if values.read_bytes(self._stream, 2)[1] != 255:
            raise values.damaged(f"{name[:63]} has no type")
        return name, self._word()

    def at_end(self) -> bool:
        return not self._stream.peek(1)

    def shape(self) -> tuple[int, ...]:
        ndim = -self._integer()
        if not 0 < ndim <= values.MAX_DIMENSIONS:
            raise values.damaged("an array has an impossible size")
        return tuple(self._integer() for _ in range(ndim))

    def field_count(self) -> int:
        return self._integer()

    def class_name(self) -> str:
        return self._word()

    def string(self, place: Place) -> Any:
        shape = self.shape()
        codes = values.read_array(self._stream, place.count(shape), "u1", place)
        return values.text(codes.reshape(shape, order="F")) if place.keep else SKIPPED

    def range_ends(self, place: Place) -> list[float]:
        return self._floats(3, dataclasses.replace(place, keep=True)).tolist()

    def sparse(self, kind: str, place: Place) -> Any:
        _, height, width, entries = (self._integer() for _ in range(4))
        place.check_sparse(height, width, entries)
        starts = values.read_array(self._stream, width + 1, self._order + "i4", place)
        rows = values.read_array(self._stream, entries, self._order + "i4", place)
        if "complex" in kind:
            self._floats(2 * entries, place)
            return Undecoded("complex numbers")
        if "bool" in kind:
            data = values.read_array(self._stream, entries, "?", place)
        else:
            data = self._floats(entries, place).astype(np.float64, copy=False)
        return values.sparse_matrix(data, rows, starts, height, place) if place.keep else SKIPPED

    def array(self, is_matrix: bool, dtype: np.dtype[Any], is_complex: bool, place: Place) -> Any:
        shape = self.shape() if is_matrix else (1, 1)
        count = place.count(shape) * (2 if is_complex else 1)
        if dtype.kind == "f":
            data = self._floats(count, place)
        else:
            data = values.read_array(self._stream, count, self._order + dtype.char, place)
        if is_complex or not place.keep:
            return SKIPPED
        return data.astype(dtype, copy=False).reshape(shape, order="F")

    def skip_function(self, place: Place) -> None:
        name, _, captured = self._word().partition(" ")
        if name == "@<anonymous>":
            self._word()
            self.fields(int(captured or 0), place)

    def skip_other(self, kind: str, place: Place) -> None:
        if kind.endswith("diagonal matrix"):
            length = min(self._integer(), self._integer())
            self._floats(length * (2 if "complex" in kind else 1), place)
        elif kind == "permutation matrix":
            values.skip_bytes(self._stream, 1 + 8 * self._integer())
        elif kind != "onCleanup":
            raise InputError(
                f'{place.name} has the type "{kind[:63]}", which cannot be passed over. Save only '
                "what is needed: save('-v7', 'case.mat', 'ct', 'cst', 'pln', 'dij')."
            )

    def _integer(self) -> int:
        data = values.read_bytes(self._stream, 4)
        return int.from_bytes(data, "little" if self._order == "<" else "big", signed=True)

    def _word(self) -> str:
        return values.decode(values.read_bytes(self._stream, self._integer()))

    def _floats(self, count: int, place: Place) -> Array:
        stored = _STORED[values.read_bytes(self._stream, 1)[0]]
        return values.read_array(self._stream, count, self._order + stored, place)
