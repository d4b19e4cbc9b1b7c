"""Columns become rows, block by block, as SciPy would have them."""

import numpy as np
import pytest
import scipy.sparse as sp

from matrad_invrob.matrad import transposition


@pytest.mark.parametrize("seed", range(12))
def test_blocks_give_scipys_own_rows(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(transposition, "_BLOCK", int(rng.integers(1, 40)))
    monkeypatch.setattr(transposition, "_BLOCKED_FROM", 0)
    monkeypatch.setattr(transposition, "_SAMPLE", int(rng.integers(1, 900)))
    dense = rng.random((200, 30)) * (rng.random((200, 30)) < rng.random((200, 1)) ** 3)
    dense[: seed % 3], dense[:, seed], dense[200 - seed % 2 :] = 0, 0, 0
    columns = sp.csc_array(dense.astype([np.float64, np.float32][seed % 2]))
    found, expected = transposition.to_rows(columns), columns.tocsr()
    for name in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)


def test_entries_out_of_order_or_repeated_are_summed(monkeypatch):
    monkeypatch.setattr(transposition, "_BLOCKED_FROM", 0)
    columns = sp.csc_array(([1.0, 2.0, 4.0], [2, 0, 2], [0, 3]), (3, 1))
    np.testing.assert_array_equal(transposition.to_rows(columns).data, [2.0, 5.0])
