"""MATLAB's classdef objects, which a MAT file keeps apart from the variables that refer to them.

MathWorks does not document this. The layout is the one found by the mat-io project
(github.com/foreverallama/matio), whose reader takes only whole files and needs pandas.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from matrad_invrob.errors import InputError
from matrad_invrob.matrad.formats import values
from matrad_invrob.matrad.formats.values import Array, Instance, Place, Undecoded

_REFERENCE_MARK = 0xDD000000
_VERSIONS = (2, 3, 4)
_NAME, _CELL = 0, 1  # what the value of a property points to; otherwise it is the value itself


class Objects:
    """The objects of one file. ``read_store`` gives the cell that holds them, if it is needed."""

    def __init__(self, read_store: Callable[[], Array], order: str) -> None:
        self._read_store, self._order = read_store, order
        self._known: dict[int, Any] = {}

    def resolve(self, reference: Any, class_name: str, place: Place) -> Any:
        """The object or objects that a reference stands for, or ``Undecoded``."""
        try:
            if _is_reference(reference) and self._store:
                return self._follow(reference, place)
        except (InputError, LookupError, ValueError, TypeError, AttributeError):
            self._known.clear()  # some of them are half filled
        return Undecoded(f"an object of class {class_name}")

    @cached_property
    def _store(self) -> "_Store | None":
        try:
            return _Store(self._read_store().ravel("F"), self._order)
        except (InputError, LookupError, ValueError, TypeError, AttributeError):
            return None

    def _follow(self, value: Any, place: Place) -> Any:
        """The value with objects in place of all references in it."""
        if isinstance(value, dict):
            return {name: self._follow(item, place.inside(name)) for name, item in value.items()}
        if isinstance(value, np.ndarray) and value.dtype == object:
            place.members(value.shape)
            items = [self._follow(item, place.inside()) for item in value.ravel("F")]
            return values.cell(items, value.shape)
        if not _is_reference(value):
            return value
        _, ndim, *rest = value.ravel().tolist()
        shape, numbers = rest[:ndim], rest[ndim:-1]
        place.members(shape)
        return values.struct([self._object(number, place) for number in numbers], shape)

    def _object(self, number: int, place: Place) -> Any:
        assert self._store is not None
        if number not in self._known:
            class_name, properties = self._store.saved(number)
            if class_name == "string":
                self._known[number] = _strings(properties["any"].ravel())
            else:
                # Entered before it is filled, because handle objects may refer to each other.
                self._known[number] = instance = Instance(class_name, {})
                instance.update(self._follow(properties, place))
        return self._known[number]


class _Store:
    """The tables of names, classes, objects and properties in the store's first cell."""

    def __init__(self, cells: Array, order: str) -> None:
        raw = cells[0].tobytes()
        words = np.frombuffer(raw, order + "u4", len(raw) // 4)
        if words[0] not in _VERSIONS:
            raise ValueError("unknown version")
        classes, custom, objects, plain = (
            words[words[k] // 4 : words[k + 1] // 4] for k in range(2, 6)
        )
        self._names = ["", *map(values.decode, raw[40 : words[2]].split(b"\0"))]
        self._classes, self._objects = classes.reshape(-1, 4), objects.reshape(-1, 6)
        self._custom, self._plain = _property_lists(custom), _property_lists(plain)
        self._values, self._defaults = cells[2:], cells[-1].ravel("F")

    def saved(self, number: int) -> tuple[str, dict[str, Any]]:
        """The class and properties of an object. Those left at their default are stored once."""
        class_number, _, _, custom, plain, _ = self._objects[number]
        class_name = ".".join(self._names[k] for k in self._classes[class_number, :2] if k)
        defaults = self._defaults[class_number]
        properties = dict(defaults) if isinstance(defaults, dict) else {}
        for name, kind, value in self._custom[custom] if custom else self._plain[plain]:
            if kind in (_NAME, _CELL):
                properties[self._names[name]] = (self._values if kind else self._names)[value]
            else:
                properties[self._names[name]] = np.array([[value]])
        return class_name, properties


def _property_lists(words: Array) -> list[Array]:
    """Each list is a count and as many (name, kind, value), padded to 8 bytes."""
    lists, start = [], 0
    while start < len(words):
        end = start + 1 + 3 * int(words[start])
        lists.append(words[start + 1 : end].reshape(-1, 3))
        start = end + end % 2
    return lists


def _is_reference(value: Any) -> bool:
    is_words = isinstance(value, np.ndarray) and value.dtype == np.uint32 and value.size >= 5
    return is_words and value.flat[0] == _REFERENCE_MARK


def _strings(words: Array) -> Any:
    """A string array from its version, dimensions, lengths and UTF-16 text."""
    ndim = int(words[1])
    shape = words[2 : 2 + ndim].tolist()
    start = 2 + ndim + int(np.prod(shape))
    lengths = words[2 + ndim : start].astype(np.int64).clip(0)  # a missing string has length -1
    pieces = np.split(words[start:].view(np.uint16), np.cumsum(lengths))[:-1]
    return values.struct([values.text(piece[None, :]) for piece in pieces], shape)
