"""Each form of a Hessian's rows multiplies as the dense matrix does."""

import numpy as np
import pytest
import scipy.sparse as sp

from matrad_invrob.solvers.interior.core_rows import CoreRows


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(("rows", "density"), [(50, 0.3), (4000, 0.02), (4000, 0.6)])
def test_products_and_rows(rows, density, single):
    random = np.random.default_rng(0)
    whole = random.random((rows, 500)) * (random.random((rows, 500)) < density)
    core, error = CoreRows(sp.csr_array(whole)), 1e-4 if single else 1e-12
    x, y = random.random((500, 3)), random.random(rows)
    np.testing.assert_allclose(core.times(x, single), whole @ x, error)
    for own in (y, y * (y < 0.1)):
        np.testing.assert_allclose(core.transposed(own, single), own @ whole, error)
    some, columns = np.array([7, 3, 40]), np.arange(0, 500, 3)
    found = core.dense(some, columns, np.float32 if single else np.float64)
    np.testing.assert_allclose(found, whole[some][:, columns], error)
