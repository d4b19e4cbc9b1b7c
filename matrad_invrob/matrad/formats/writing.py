"""Variables in a MAT file of version 5, with text in UTF-16.

Octave cuts the UTF-8 that SciPy writes short at each accent, wherever it is nested.
"""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from zlib_ng import zlib_ng

_CELL, _STRUCT, _CHAR, _DOUBLE = 1, 2, 4, 6  # classes
_STORED_AS = {"int8": 1, "int16": 3, "int32": 5, "uint32": 6, "float32": 7, "float64": 9}
_MATRIX, _COMPRESSED, _UTF16 = 14, 15, 17
_FIELD_BYTES = 64


def encoded(value: Any, name: str = "") -> bytes:
    """Text, a dictionary as a struct, an object array as a cell, or numbers as doubles."""
    if isinstance(value, str):
        units = value.encode("utf-16", "replace")[2:]  # in the machine's order, like the file
        kind, shape, body = _CHAR, (1, len(units) // 2), _element(_UTF16, units)
    elif isinstance(value, Mapping):
        names = b"".join(key.encode().ljust(_FIELD_BYTES, b"\0") for key in value)
        length = struct.pack("=Ii", 4 << 16 | _STORED_AS["int32"], _FIELD_BYTES)
        parts = [length, _element(_STORED_AS["int8"], names), *map(encoded, value.values())]
        kind, shape, body = _STRUCT, (1, 1), b"".join(parts)
    elif (array := np.atleast_2d(value)).dtype == object:
        kind, shape, body = _CELL, array.shape, b"".join(map(encoded, array.ravel("F")))
    else:
        array = array if array.dtype.name in _STORED_AS else array.astype(float)
        body = _element(_STORED_AS[array.dtype.name], array.tobytes("F"))
        kind, shape = _DOUBLE, array.shape
    head = _element(_STORED_AS["uint32"], struct.pack("=II", kind, 0))
    head += _element(_STORED_AS["int32"], struct.pack(f"={len(shape)}i", *shape))
    return _element(_MATRIX, head + _element(_STORED_AS["int8"], name.encode()) + body)


def compressed(variable: bytes) -> bytes:
    """An encoded variable as version 7 has it."""
    packed = zlib_ng.compress(variable, 2)
    return struct.pack("=II", _COMPRESSED, len(packed)) + packed


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
