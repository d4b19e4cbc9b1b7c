"""The finite sets that stand for a ball."""

import numpy as np
import pytest

from matrad_invrob import Uncertainty
from matrad_invrob.program.shells import Shells
from matrad_invrob.uncertainty.ball import Ball
from matrad_invrob.uncertainty.sampling import corners, on_shells, with_range_margin

BALLS = [
    Ball((5, 5, 5)),
    Ball((3, 3, 3), 3.5, 1),
    Ball((2, 7, 4)),
    Ball((4, 0, 4), 2),
    Ball((0, 0, 6)),
]


@pytest.mark.parametrize("ball", BALLS)
@pytest.mark.parametrize("level", [0.1, 0.3, 0.5, 0.77, 1])
def test_the_errors_of_a_level_lie_in_its_ball_and_nearly_fill_it(ball, level):
    errors, sizes = Shells(*on_shells(ball)).at(level), np.array(ball.setup_mm)
    radii = np.linalg.norm(errors[:, :3] / np.where(sizes > 0, sizes, 1), axis=1)
    assert max(radii.max(), np.abs(errors[:, 3]).max()) <= level + 1e-12
    directions = np.random.default_rng(0).normal(size=(2000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    wanted = level * np.linalg.norm(directions * sizes, axis=1)
    for depth in (-level, level) if ball.has_range else (0,):
        shifts = errors[np.isclose(errors[:, 3], depth), :3]
        assert (wanted - (directions @ shifts.T).max(axis=1)).max() < 0.17


@pytest.mark.parametrize("ball", BALLS)
def test_the_corners_are_among_them(ball):
    errors = on_shells(ball).errors
    assert np.abs(corners(ball)[:, None] - errors).sum(axis=2).min(axis=1).max() < 1e-12


@pytest.mark.parametrize(("sizes", "fractions"), [([2, 2, 2], 25), ([1, 3, 0], 3), ([0, 0, 2], 1)])
def test_a_level_covers_the_share_of_patients_that_it_says(sizes, fractions):
    settings = dict(Uncertainty(systematic_mm=sizes, random_mm=sizes, patients=0.85))
    ball, rng, moves = Ball.of(settings, fractions), np.random.default_rng(0), np.array(sizes) > 0
    shifts = sizes * (rng.normal(size=(20000, 1, 3)) + rng.normal(size=(20000, fractions, 3)))
    radii = np.linalg.norm(shifts.mean(axis=1)[:, moves] / np.array(ball.setup_mm)[moves], axis=1)
    for level in (0.4, 0.8, 1):
        assert ball.share(level) == pytest.approx(np.mean(radii <= level), abs=0.01)
    assert ball.share(1) == pytest.approx(0.85)
    assert ball.blur_mm == pytest.approx(np.sqrt(shifts.var(axis=1).mean(axis=0)), abs=0.02)


def test_nine_in_ten_patients_need_van_herks_radius():
    ball = Ball.of(dict(Uncertainty(systematic_mm=2)), 30)
    assert ball.setup_mm == pytest.approx([2.5 * 2] * 3, abs=0.01)


@pytest.mark.parametrize("level", [0.2, 0.5, 1])
def test_a_range_margin_adds_to_the_errors_of_each_level(level):
    sample = on_shells(Ball((3, 3, 3), 3))
    plain, wider = (Shells(*own).at(level) for own in (sample, with_range_margin(sample, 0.2)))
    ends = plain[np.isclose(np.abs(plain[:, 3]), level)] * [1, 1, 1, 1.2]
    assert {*map(tuple, wider.round(9))} >= {*map(tuple, np.r_[plain, ends].round(9))}
    assert np.abs(wider).max(axis=0) == pytest.approx(level * np.array([3, 3, 3, 1.2]))
