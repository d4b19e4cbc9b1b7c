"""The few BLAS and LAPACK routines of the inner loop, for use from several threads.

SciPy's own wrappers hold the interpreter's lock, and copy a matrix that is a part of another.
These call the same library through the pointers that SciPy publishes for Cython. Every matrix is
in C order, in single or double precision, and may be a block of a larger one.
"""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack

from matrad_invrob.arrays import Indices

Array = NDArray[Any]

_BLOCK = 128  # rows of a banded matrix that are factorised together

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_REALS: dict[str, tuple[str, Any]] = {"f": ("s", ctypes.c_float), "d": ("d", ctypes.c_double)}


@cache
def _routine(name: str) -> tuple[Any, Any]:
    """A routine, and its type of whole numbers."""
    capsule = vars(cython_lapack if "potrf" in name else cython_blas)["__pyx_capi__"][name]
    signature = _name_of(capsule)
    whole = ctypes.c_int if b" int *" in signature else ctypes.c_int64
    return ctypes.CFUNCTYPE(None)(_address_of(capsule, signature)), whole


def _prepared(name: str, like: Array, *arguments: Any) -> Callable[[], None]:
    """A call with letters as bytes, numbers, and arrays that the caller keeps alive."""
    prefix, real = _REALS[like.dtype.char]
    function, whole = _routine(prefix + name)

    def pointer(one: Any) -> Any:
        if isinstance(one, np.ndarray):
            return ctypes.c_void_p(one.ctypes.data)
        if isinstance(one, bytes):
            return ctypes.c_char_p(one)
        return ctypes.byref(real(one) if isinstance(one, float) else whole(one))

    return partial(function, *map(pointer, arguments))


def _placed(matrix: Array) -> tuple[Array, int]:
    """A matrix and the distance between its rows."""
    assert matrix.strides[1] == matrix.itemsize or matrix.shape[1] == 1
    return matrix, max(matrix.strides[0] // matrix.itemsize, matrix.shape[1])


def add_square(total: Array, matrix: Array, of_rows: bool = False, sign: float = 1.0) -> None:
    """Add ``matrix.T @ matrix``, or else ``matrix @ matrix.T``, to the upper triangle."""
    size, depth = matrix.shape if of_rows else matrix.shape[::-1]
    assert total.shape == (size, size) and total.dtype == matrix.dtype
    if matrix.size:
        form = b"L", b"T" if of_rows else b"N"
        _prepared("syrk", total, *form, size, depth, sign, *_placed(matrix), 1.0, *_placed(total))()


def _factorise(matrix: Array, ends: Indices | None) -> bool:
    size, failure = len(matrix), np.zeros(1, np.int64)
    step = max(size, 1) if ends is None else _BLOCK
    for start in range(0, size, step):
        own = slice(start, min(start + step, size))
        rest = slice(own.stop, size if ends is None else int(ends[own.stop - 1]))
        corner, side = matrix[own, own], matrix[own, rest]
        _prepared("potrf", matrix, b"L", len(corner), *_placed(corner), failure)()
        if failure[0]:
            return False
        if side.size:
            form = b"R", b"L", b"T", b"N", *side.shape[::-1]
            _prepared("trsm", matrix, *form, 1.0, *_placed(corner), *_placed(side))()
            add_square(matrix[rest, rest], side, sign=-1.0)
    return True


class Cholesky:
    """The U with ``U.T @ U = A``, in place of the upper triangle of A, if it ``exists``.

    ``ends``, which must not fall, has for each row the column from which it is zero.
    """

    def __init__(self, matrix: Array, ends: Indices | None = None) -> None:
        self._matrix, self._vector = matrix, np.empty(len(matrix), matrix.dtype)
        self.exists, placed = _factorise(matrix, ends), (len(matrix), *_placed(matrix))
        self._down, self._up = (
            _prepared("trsv", matrix, b"L", form, b"N", *placed, self._vector, 1)
            for form in (b"N", b"T")
        )

    def solve(self, vector: Array, half: bool = False) -> Array:
        """``inv(A) @ vector`` in double precision; or, for ``half``, ``inv(U) @ vector``."""
        self._vector[:] = vector
        if not half:
            self._down()
        self._up()
        return self._vector.astype(float)
