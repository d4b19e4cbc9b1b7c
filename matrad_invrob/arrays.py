"""Names for the array types used throughout, and their scalar product."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a SciPy sparse array; SciPy ships no type information for them


def dot(a: Vector, b: Vector) -> float:
    """A scalar product that wakes no BLAS threads."""
    return float(np.einsum("i,i", a, b))
