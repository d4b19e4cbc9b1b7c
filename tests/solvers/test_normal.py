"""Both forms of the Newton system against a plain solve of the whole of it."""

import numpy as np
import pytest
import scipy.sparse as sp

from matrad_invrob.solvers.backend import SmallProgram
from matrad_invrob.solvers.linalg.dense_rows import DenseRows
from matrad_invrob.solvers.linalg.normal import ByColumns, ByRows
from matrad_invrob.solvers.linalg.rows import Rows


def random_program(rng, hinged):
    count, width = 20, 30
    hinges = np.r_[0:6, 8:12] if hinged else np.zeros(0, int)
    zeros = np.zeros(width)
    return SmallProgram(
        cost=zeros,
        lower=zeros,
        upper=zeros + 1,
        dense=DenseRows.of(rng.normal(size=(count, width))),
        sparse=sp.csr_array((0, width)),
        bounds=np.ones(count),
        hinges=hinges,
        parents=np.where(hinges < 6, 6, 7),
        hinge_weights=rng.random(len(hinges)),
        guess=zeros,
        scale=zeros + 1,
        tolerance=1e-9,
        row_ids=np.arange(count),
        column_ids=np.arange(width),
        origins=hinges,
    )


@pytest.mark.parametrize("form", [ByColumns, ByRows])
@pytest.mark.parametrize("hinged", [False, True])
@pytest.mark.parametrize(("single", "steps"), [(False, 1), (True, 5)])
@pytest.mark.parametrize("seed", range(3))
def test_steps_solve_the_newton_system(form, hinged, single, steps, seed):
    rng = np.random.default_rng(seed)
    lp = random_program(rng, hinged)
    G = lp.flat()[1].toarray()
    (D, E), (shift, force) = (
        [draw(size=n) for n in G.shape] for draw in (rng.lognormal, rng.normal)
    )
    whole = np.block([[np.diag(E), G.T], [-G, np.diag(1 / D)]])
    expected = np.linalg.solve(whole, np.r_[force, shift])

    system = form(Rows(lp))
    system.single = single
    assert system.factorise(D, E) and system.single == single
    step = system.solve(force, shift, steps, (np.full(len(E), 1e9), np.full(len(D), 1e9)))
    assert step.converged
    rounding = 1e-5 * (single and form is ByColumns)  # whose products are in single precision too
    np.testing.assert_allclose(np.r_[step.v, step.y], expected, atol=1e-7 + rounding)
    np.testing.assert_allclose(step.image, G @ step.v, atol=1e-9 + rounding)
