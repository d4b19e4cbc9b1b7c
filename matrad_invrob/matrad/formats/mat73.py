"""MAT files of version 7.3, which are HDF5 files with every array transposed."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike
from zlib_ng import zlib_ng

from matrad_invrob.matrad.formats import values
from matrad_invrob.matrad.formats.mcos import Objects
from matrad_invrob.matrad.formats.values import SKIPPED, Array, Place, Undecoded

_FUNCTION, _OLD_OBJECT, _CLASSDEF_OBJECT = 1, 2, 3


def read(path: Path, top: Place) -> dict[str, Any]:
    """The selected variables of the file."""
    try:
        # Locks are of no use to a reader, and many network drives refuse them.
        with h5py.File(path, "r", locking=False) as file:
            reader = _Reader(file, top)
            names = [name for name in file if not name.startswith("#")]
            return {name: reader.member(file, name, top) for name in names}
    except (OSError, RuntimeError) as error:
        # A file cut just after MATLAB's header does not look like HDF5 at all.
        if "truncated" in str(error) or path.stat().st_size < 1024:
            raise values.truncated() from error
        raise values.damaged(f"HDF5: {error}") from error


class _Reader:
    def __init__(self, file: h5py.File, top: Place) -> None:
        self._file = file
        everything = Place(lambda *_: True, top.spent)
        self._objects = Objects(lambda: self._cell(file["#subsystem#/MCOS"], everything), "<")

    def member(self, group: h5py.Group, name: str, place: Place) -> Any:
        """The value of a variable or field."""
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            return Undecoded("a link")
        return self._value(group[name], place.inside(name))

    def _value(self, node: Any, place: Place) -> Any:
        attributes = node.attrs
        kind = attributes.get("MATLAB_class", "")
        kind = values.decode(kind) if isinstance(kind, bytes) else str(kind)
        is_sparse = "MATLAB_sparse" in attributes
        if not place.selected(is_sparse or kind == "cell").keep:
            return SKIPPED
        is_object = attributes.get("MATLAB_object_decode", 0)
        if is_object == _FUNCTION:
            return Undecoded("a function handle")
        if is_sparse:
            return _sparse(node, place)
        if isinstance(node, h5py.Group):
            return self._struct(node, place, kind if is_object == _OLD_OBJECT else "")
        if attributes.get("MATLAB_empty", 0):
            shape = _numbers(node, place).ravel()[: values.MAX_DIMENSIONS + 1].tolist()
            if kind == "struct" and shape == [1, 1]:
                return {}
            if place.count(shape):
                shape = [0, 0]
            return "" if kind == "char" else np.empty(shape, "O" if kind == "cell" else "f8")
        if node.dtype == object:
            return self._cell(node, place)
        if node.dtype.names:
            return Undecoded("complex numbers")
        data = _numbers(node, place)
        if is_object == _CLASSDEF_OBJECT:
            return self._objects.resolve(data, kind, place)
        if kind == "char":
            return values.text(data)
        return data.astype(bool) if kind == "logical" else data

    def _cell(self, node: h5py.Dataset, place: Place) -> Array:
        place.members(node.shape)
        items = [self._value(self._file[item], place.inside()) for item in node[()].ravel()]
        return values.cell(items, node.shape[::-1])

    def _struct(self, group: h5py.Group, place: Place, class_name: str) -> Any:
        place.members([len(group)])
        fields = {name: self.member(group, name, place) for name in group}
        # The fields of a struct array are cells without a class.
        for name, field in fields.items():
            if not isinstance(field, Undecoded):
                if isinstance(field, np.ndarray) and "MATLAB_class" not in group[name].attrs:
                    return values.struct_from_cells(fields, field.shape, place, class_name)
                break
        return values.struct([fields], (1, 1), class_name)


def _sparse(group: h5py.Group, place: Place) -> Any:
    height = int(group.attrs["MATLAB_sparse"])
    place.check_sparse(height, group["jc"].size - 1, group["ir"].size if "ir" in group else 0)
    starts = _numbers(group["jc"], place, np.int64).ravel()
    if "data" not in group:
        return values.sparse_matrix(np.empty(0), np.empty(0, np.int32), starts, height, place)
    if group["data"].dtype.names:
        return Undecoded("complex numbers")
    rows = _numbers(group["ir"], place, np.int32).ravel()
    return values.sparse_matrix(_numbers(group["data"], place).ravel(), rows, starts, height, place)


def _numbers(dataset: h5py.Dataset, place: Place, dtype: DTypeLike | None = None) -> Array:
    """A dataset in MATLAB's shape. Converting as it is read keeps 64-bit indices out of memory."""
    if dataset.external or dataset.is_virtual or dataset.dtype.kind not in "biuf":
        raise values.damaged(f"{place.name} is not stored as MATLAB stores numbers")
    array = place.allocate(place.count(dataset.shape), dtype or dataset.dtype.newbyteorder("="))
    if dataset.ndim == 1 and dataset.compression == "gzip" and _has_only_one_filter(dataset):
        _inflate_into(array, dataset, place)
    elif array.size:
        dataset.read_direct(array.reshape(dataset.shape))
    return np.atleast_2d(array.reshape(dataset.shape).T)


def _has_only_one_filter(dataset: h5py.Dataset) -> bool:
    complete = dataset.id.get_num_chunks() * dataset.chunks[0] >= dataset.size
    return complete and dataset.id.get_create_plist().get_nfilters() == 1


def _inflate_into(array: Array, dataset: h5py.Dataset, place: Place) -> None:
    """Read the vectors of a sparse matrix with zlib-ng, which is faster than HDF5's zlib."""
    step, stored = dataset.chunks[0], dataset.dtype
    for start in range(0, array.size, step):
        unfiltered, data = dataset.id.read_direct_chunk((start,))
        if not unfiltered:
            data = zlib_ng.decompressobj().decompress(data, step * stored.itemsize + 1)
        chunk = np.frombuffer(data, stored, min(step, array.size - start))
        if array.dtype == np.int32 and chunk.max() >= 2**31:
            raise values.damaged(f"{place.name} has a row index outside its rows")
        array[start : start + step] = chunk
