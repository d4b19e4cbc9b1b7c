"""From matRad's sparse columns to our sparse rows."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from matrad_invrob.arrays import Sparse
from matrad_invrob.cores import both

_BLOCK = 2**19  # entries, which stay in the cache while they are put in order
_BLOCKED_FROM = 32  # so many blocks
_SAMPLE = 2**16  # entries by which the rows are divided into blocks


def to_rows(matrix: Any) -> Sparse:
    """A CSR array in the precision it has; widening it later keeps the peak of memory lower."""
    is_columns = scipy.sparse.issparse(matrix) and matrix.format == "csc"
    if is_columns and matrix.nnz >= _BLOCKED_FROM * _BLOCK and matrix.has_canonical_format:
        return _in_blocks(matrix)
    rows = scipy.sparse.csr_array(matrix)
    rows.sum_duplicates()
    return rows


def _in_blocks(matrix: Sparse) -> Sparse:
    """By few rows at a time: on the whole, SciPy writes each entry to another page of memory."""
    (height, width), count = matrix.shape, matrix.nnz
    sample = np.sort(matrix.indices[: count : max(1, count // _SAMPLE)])
    inner = sample[:: max(1, len(sample) * _BLOCK // count)]
    borders = np.unique(np.r_[0, inner, height]).astype(matrix.indices.dtype)
    # For each border and column, the first entry that lies beyond it.
    cuts = np.column_stack(
        [a + np.searchsorted(matrix.indices[a:b], borders) for a, b in pairwise(matrix.indptr)]
    )
    firsts = (cuts - cuts[0]).sum(axis=1)
    data, indices = np.empty(count, matrix.dtype), np.empty(count, matrix.indices.dtype)
    starts = np.full(height + 1, count, matrix.indptr.dtype)

    def fill(blocks: range) -> None:
        for block in blocks:
            (low, high), own = borders[block : block + 2], slice(*firsts[block : block + 2])
            lengths = cuts[block + 1] - cuts[block]
            ends = np.r_[0, lengths.cumsum()].astype(starts.dtype)
            places = (cuts[block] - ends[:-1]).repeat(lengths) + np.arange(ends[-1])
            entries = matrix.data.take(places), matrix.indices.take(places) - low, ends
            part = scipy.sparse.csc_array(entries, (high - low, width)).tocsr()
            data[own], indices[own] = part.data, part.indices
            starts[low:high] = own.start + part.indptr[:-1]

    middle = len(borders) // 2
    both(lambda: fill(range(middle)), lambda: fill(range(middle, len(borders) - 1)))
    return scipy.sparse.csr_array((data, indices, starts), matrix.shape)
