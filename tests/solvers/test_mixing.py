"""The best valid mix of a few points, beside HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog

from matrad_invrob.solvers.working_set.mixing import least_mix


@pytest.mark.parametrize("seed", range(60))
def test_the_least_mix_is_that_of_highs(seed):
    random = np.random.default_rng(seed)
    count, room = random.integers(1, 11), random.choice([0.5, 1.5, 2.5])
    values, rows = random.random(count), random.standard_normal((200, count)) - room
    best = linprog(values, rows, np.zeros(len(rows)), np.ones((1, count)), [1.0])
    shares = least_mix(values, rows, 1e-8, np.inf)
    if best.status:
        assert shares is None
        return
    assert values @ shares == pytest.approx(best.fun, abs=1e-6)
    assert shares.sum() == pytest.approx(1) and shares.min() > -1e-9
    assert (rows @ shares).max() <= 1.001e-8
    assert least_mix(values, rows, 1e-8, best.fun - 1e-4) is None
