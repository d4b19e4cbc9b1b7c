"""The navigator's quick reading of a mix, against the plan's own on all voxels."""

from dataclasses import astuple

import numpy as np
import pytest

from matrad_invrob.pareto.navigation.sliders import Setting
from matrad_invrob.views.navigator import row_pruning as row_pruning
from matrad_invrob.views.navigator import scenes
from matrad_invrob.views.navigator.mixes import Library, Mix
from tests.support.navigator import front_of


@pytest.mark.parametrize("kind", ["plain", "uncertain", "scenarios", "sums", "setup"])
def test_leaving_rows_out_changes_no_figure(kind, monkeypatch):
    monkeypatch.setattr(row_pruning, "_FEW", 1)
    front, rng = front_of(kind), np.random.default_rng(0)
    library, mixer = Library(front), front._mixer
    for _ in range(12):
        shares = np.bincount(rng.choice(len(front), 3), rng.dirichlet(np.ones(3)), len(front))
        level = rng.random() * mixer.level_of(shares)
        values = np.append(mixer.table(level) @ shares, -level)
        mix = Mix(library, Setting(shares, values, values, values > 0), None)
        plan = mix.checked()
        assert [mix.r, *mix.objectives] == pytest.approx([plan.r, *plan.objectives], abs=1e-9)
        for quick, whole in zip(mix.goals(), plan.goals(), strict=True):
            assert astuple(quick)[:5] == pytest.approx(astuple(whole)[:5], abs=1e-6)
    rows = [
        sum(map(len, p.terms())) for p in (library.mixed(shares, 0.0)[1], front._problem.program)
    ]
    assert rows[0] < rows[1]


def test_the_band_under_a_setup_error_is_that_of_the_plan():
    front, levels = front_of("setup"), np.linspace(0.5, 70.5, 71)
    shares, values = 1.0 * (np.arange(len(front)) == front.r.argmax()), np.full(3, np.inf)
    mix = Mix(
        Library(front), Setting(shares, np.r_[values[:2], -front.r.max()], values, values < 0), None
    )
    band = mix.dvh(front._problem.contours("Target"), levels)
    assert band == pytest.approx(np.array(mix.checked().dvh("Target", levels)))
    assert np.any(band[1] < band[0]) and np.any(band[0] < band[2])


def test_a_sample_keeps_the_dvh_of_a_dose_that_repeats_with_the_grid():
    voxels = np.arange(1_000_000)
    dose = voxels % 40
    counts = np.bincount(dose[scenes._sample(voxels)], minlength=40)
    assert np.cumsum(counts) / counts.sum() == pytest.approx(np.arange(1, 41) / 40, abs=0.01)
