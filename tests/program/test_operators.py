"""Each way in which a stored matrix multiplies, against the dense product."""

import numpy as np
import pytest
from scipy import sparse

from matrad_invrob.program import operators
from matrad_invrob.program.operators import Stored


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("few", [0, 10**6])
@pytest.mark.parametrize("halved_from", [0, 10**6])
def test_products_are_those_of_the_dense_matrix(seed, few, halved_from, monkeypatch):
    monkeypatch.setattr(operators, "_FEW", few)
    monkeypatch.setattr(operators, "HALVED_FROM", halved_from)
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(40, 9)) * (rng.random((40, 9)) < 0.1 * seed)
    matrix[::7] = 0
    stored, x = Stored(sparse.csr_array(matrix), -2.5), rng.random(9)
    np.testing.assert_allclose(stored.apply(x), -2.5 * matrix @ x, atol=1e-12)
    for count in (0, 1, 6, 90):
        index, weights = rng.integers(40, size=count), rng.normal(size=count)
        rows = -2.5 * matrix[index]
        np.testing.assert_allclose(stored.dense(index, 3.0), 3 * rows, atol=1e-12)
        np.testing.assert_allclose(stored.transpose(index, weights), weights @ rows, atol=1e-12)
    np.testing.assert_array_equal(stored.matrix.toarray(), matrix)
