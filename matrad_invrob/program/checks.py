"""Turning a caller's numbers and arrays into the types used inside, or saying what is wrong."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, suggestion


def entries(array: Any) -> Any:
    """The stored entries of a dense or a sparse array."""
    return array.data if sp.issparse(array) else array


def array_of(value: Any, name: str, infinite: bool = False) -> Any:
    """A copy in double precision, of at most two dimensions; a sparse matrix becomes CSR."""
    try:
        if sp.issparse(value) and value.ndim == 2:
            array = sp.csr_array(value, copy=True)
            array.sum_duplicates()
        else:
            array = value.toarray() if sp.issparse(value) else np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, in rows of equal length.") from None
    if array.ndim > 2:
        raise InputError(f"{name} must be a vector or a matrix, got shape {array.shape}.")
    if np.isnan(entries(array)).any():
        raise InputError(f"{name} holds NaN.")
    if not infinite and np.isinf(entries(array)).any():
        raise InputError(f"{name} must be finite.")
    return array


def vector_of(value: Any, name: str, length: int | None = None, infinite: bool = False) -> Vector:
    """A vector, from a row, a column or one number that stands for all entries."""
    array = array_of(value, name, infinite)
    if array.ndim == 0:
        return np.full(1 if length is None else length, float(array))
    size = math.prod(array.shape)
    if (array.ndim == 2 and 1 not in array.shape) or length not in (None, size):
        wanted = "a vector" if length is None else f"a vector of length {length}"
        raise InputError(f"{name} must be {wanted}, got shape {array.shape}.")
    return (array.toarray() if sp.issparse(array) else array).ravel()


def number_of(value: Any, name: str, most: float = math.inf) -> float:
    """A finite number from 0 to ``most``."""
    array = array_of(value, name)
    if array.ndim or not 0 <= array <= most:
        wanted = "of at least 0" if math.isinf(most) else f"from 0 to {most:g}"
        raise InputError(f"{name} must be a number {wanted}, got {value}.")
    return float(array)


def choice_of(value: Any, name: str, known: Collection[str]) -> str:
    """One of the known words, given in any letter case."""
    word = str(value).lower()
    if word not in known:
        raise InputError(f'no {name} "{value}". {suggestion(word, known)}')
    return word
