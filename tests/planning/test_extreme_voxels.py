"""Leaving out the voxels of a fine CT that others imply changes no value."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import linprog

from matrad_invrob import Case, Grid, Protocol, Structure, optimize
from matrad_invrob.patient.extreme_voxels import on_extreme_voxels
from matrad_invrob.patient.grids import Resampler, moved_grid
from matrad_invrob.patient.resampled import Resampled
from matrad_invrob.program.operators import Stored
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import Term

COARSE = Grid(*(5.0 * np.arange(count) for count in (5, 4, 3)))


def interpolated(dose, grid):
    """By SciPy, for each column of the dose."""
    cube = dose.reshape(*COARSE.shape, -1, order="F")
    at = np.meshgrid(grid.y, grid.x, grid.z, indexing="ij")
    points = np.column_stack([axis.ravel(order="F") for axis in at])
    axes = COARSE.y, COARSE.x, COARSE.z
    return RegularGridInterpolator(axes, cube, bounds_error=False, fill_value=0.0)(points)


@pytest.mark.parametrize("seed", range(30))
def test_the_hottest_and_the_coldest_voxel_stay(seed):
    """On uneven grids that reach beyond the dose, with holes, and with a shift as the error."""
    random = np.random.default_rng(seed)
    steps = [random.choice([1.0, 0.977, 1.25], n if seed % 2 else 1) for n in (21, 16, 9)]
    axes = (
        np.cumsum(np.resize(own, n)) - seed % 3 for own, n in zip(steps, (21, 16, 9), strict=True)
    )
    grids = [fine := Grid(*axes), moved_grid(fine, [seed % 5 // 4 * 1.3, 0, 0])]
    voxels = np.flatnonzero(random.random(fine.size) < random.choice([0.7, 0.98, 1.0]))
    stored = Stored(sp.eye_array(COARSE.size))
    nominal, moved = (Resampled(stored, Resampler(COARSE, own), fine.size) for own in grids)
    for sign in (1.0, -1.0):
        term = Term(((nominal, sign),), voxels, ((), ((moved, sign), (nominal, -sign))))
        fewer = on_extreme_voxels(term)
        assert len(fewer) < 0.8 * len(term)
        for dose in random.standard_normal((10, COARSE.size)) ** 3:
            true = max((sign * interpolated(dose, own)[voxels]).max() for own in grids)
            assert fewer.value(Products(dose), 1.0) == pytest.approx(true, abs=1e-9)


def test_the_optimum_is_that_of_all_voxels():
    random, fine = np.random.default_rng(0), Grid(np.arange(21.0), np.arange(16.0), np.arange(11.0))
    dose = random.random((COARSE.size, 40))
    y, x, z = np.unravel_index(np.arange(fine.size), fine.shape, order="F")
    target = np.flatnonzero((x - 9) ** 2 + (y - 7) ** 2 + (z - 5) ** 2 < 30)
    structures = Structure("Target", target), Structure("Body", np.arange(fine.size))
    case = Case(sp.csr_array(dose), COARSE, fine, structures)
    protocol = Protocol(
        objectives=[{"structure": "Body", "minimize": "mean"}],
        constraints=[{"structure": "Target", "min": 50}, {"structure": "Body", "max": 58}],
    )
    plan, rows = optimize(case, protocol), interpolated(dose, fine)
    limits = np.r_[np.full(len(target), -50.0), np.full(fine.size, 58.0)]
    best = linprog(rows.mean(axis=0), np.r_[-rows[target], rows], limits)
    assert plan.lower_bound <= best.fun + 1e-6 and plan.value == pytest.approx(best.fun, rel=1e-3)
    assert (rows @ plan.w)[target].min() > 50 - 1e-6 and (rows @ plan.w).max() < 58 + 1e-6
    searched, checked = plan._problem.program, plan._problem.on_all_voxels
    assert sum(map(len, searched.constraints)) < 0.1 * fine.size
    assert sum(map(len, checked.constraints)) == fine.size + len(target)
