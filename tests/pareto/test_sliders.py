"""The sliders and the mixer, on made-up fronts and against SciPy's linprog."""

import numpy as np
import pytest
from scipy.optimize import linprog

from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.pareto.navigation.mixing import Mixer
from matrad_invrob.pareto.navigation.sliders import Sliders

KINDS = [(seed, ratio) for seed in range(4) for ratio in (0.0, 0.03, None)]


def archive_of(values, levels, ratio=0.0, slopes=0.0):
    points = [
        Point(np.eye(len(levels))[p], r, own + np.outer([-r, 0, 1 - r], slopes), own)
        for p, (own, r) in enumerate(zip(np.array(values, float), levels, strict=True))
    ]
    ranges = np.maximum(np.ptp(values, axis=0), 1e-3)
    return Archive(ratio, points, top=max(levels), ranges=ranges)


def random_front(seed, ratio, uncertain=False):
    """Points on a sphere, which moves away from the ideal as r grows."""
    rng, count = np.random.default_rng(seed), 2 + seed % 4 * 2
    directions = np.abs(rng.normal(size=(40, count)))
    levels = rng.choice([0, 0.25, 0.5, 0.8], 40)
    values = 0.3 * levels[:, None] - directions / np.linalg.norm(directions, axis=1)[:, None]
    units = rng.uniform(1, 30, count)
    slopes = uncertain * 0.05 * units * (np.arange(count) % 2)
    return Sliders(archive_of(values * units, list(levels), ratio, slopes)), rng


def least(sliders, cost, level, limits):
    """The least of ``cost @ f`` over the mixes that hold at a level and keep the limits."""
    archive = sliders.mixer.archive
    table = np.array([point.at_most(level) for point in archive.points]).T
    levels, finite = np.array([point.level for point in archive.points]), np.isfinite(limits)
    lacking = 1.0 * (levels < level)
    if archive.ratio is not None:
        lacking = archive.height(level) - archive.height(levels)
    rows, ones = np.vstack([table[finite], lacking]), np.ones((1, len(levels)))
    return linprog(cost @ table, rows, np.append(limits[finite], 0), ones, [1]).fun


def test_the_others_pay_in_equal_shares_of_their_ranges():
    sliders = Sliders(archive_of([[0, 10], [1, 0], [1, 10]], [0, 0, 1]))
    centre = sliders.at_mix(sliders.start(), np.full(3, 1 / 3))
    moved = sliders.move(centre, 0, 2 / 3 - 0.2)
    assert moved.values - centre.values == pytest.approx([-0.2, 1.0, 0.1], abs=0.01)
    moved = sliders.move(sliders.lock(centre, 2, True), 0, 2 / 3 - 0.2)
    assert moved.values - centre.values == pytest.approx([-0.2, 2.0, 0.0], abs=1e-6)
    moved = sliders.move(centre, 2, -1 / 3 - 0.2)
    assert moved.values - centre.values == pytest.approx([0.1, 1.0, -0.2], abs=1e-6)


def test_what_no_objective_can_use_goes_to_r():
    sliders = Sliders(archive_of([[0, 5], [1, 5]], [0, 1]))
    moved = sliders.move(sliders.at_mix(sliders.start(), np.ones(1)), 0, 0.6)
    assert moved.values == pytest.approx([0.6, 5, -0.6], abs=1e-4)


def test_an_objective_is_not_given_up_for_nothing():
    sliders = Sliders(archive_of([[0, 1], [1, 0], [2, 0]], [1, 1, 1]))
    assert sliders.move(sliders.start(), 0, 1.7).values == pytest.approx([1, 0, -1], abs=1e-6)
    assert sliders.extent(sliders.start(), 0) == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize(("seed", "ratio"), KINDS)
def test_a_move_arrives_and_no_mix_beats_it(seed, ratio):
    sliders, rng = random_front(seed, ratio)
    setting, count = sliders.start(), sliders.count - 1
    for slider in rng.integers(sliders.count, size=6):
        low, high = sliders.extent(setting, slider)
        if slider < count:
            best = least(sliders, np.eye(count)[slider], 0.0, np.full(count, np.inf))
            assert low == pytest.approx(best, abs=1e-6)
        wish = rng.uniform(low, high)
        before, setting = setting, sliders.move(setting, slider, wish)
        assert setting.values[slider] <= wish + 1e-5
        if ratio is not None or wish < before.values[slider]:
            assert setting.values[slider] == pytest.approx(wish, abs=1e-3)
        values, cost = setting.values[:-1], 1 / sliders.mixer.scales
        assert cost @ values <= least(sliders, cost, setting.level, values + 1e-9) + 1e-3


@pytest.mark.parametrize(("seed", "ratio"), KINDS)
def test_no_mix_reaches_the_wish_with_a_smaller_largest_loss(seed, ratio):
    sliders, _ = random_front(seed, ratio)
    start, scales = sliders.start(), np.append(sliders.mixer.scales, 0.8)
    wish = (start.values[0] + sliders.extent(start, 0)[0]) / 2
    loss = np.max(((sliders.move(start, 0, wish).values - start.values) / scales)[1:])
    stricter = start.values + (loss - 2e-3) * scales
    limits = np.append(np.inf, stricter[1:-1])
    best = least(sliders, np.eye(len(limits))[0], max(0.0, -stricter[-1]), limits)
    assert best is None or best > wish


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize(("seed", "ratio"), KINDS)
def test_locks_bounds_and_levels_hold_through_random_use(seed, ratio, uncertain):
    sliders, rng = random_front(seed, ratio, uncertain)
    setting, stored, mixer = sliders.start(), sliders.stored(), sliders.mixer
    for _ in range(40):
        slider, before = rng.integers(sliders.count), setting
        wish = rng.uniform(stored[slider].min() - 0.1, stored[slider].max() + 0.1)
        low, high = sliders.extent(setting, slider)
        match rng.integers(5):
            case 0:
                setting = sliders.lock(setting, slider, rng.random() < 0.5)
            case 1:
                bounded = sliders.bound(setting, slider, wish)
                assert (bounded is None) == (wish < low)
                setting = bounded or setting
            case _:
                setting = sliders.move(setting, slider, wish)
                assert low - 1e-4 <= setting.values[slider] <= high + 0.02
        change = (setting.values - before.values)[before.locked]
        assert np.all(change <= 1e-5)
        assert np.all(change[np.append(mixer.certain, True)[before.locked]] >= -1e-5)
        assert np.all(setting.values <= setting.bounds + 1e-4)
        assert setting.shares.min() >= 0 and setting.shares.sum() == pytest.approx(1)
        assert mixer.level_of(setting.shares) >= setting.level - 1e-7


def test_a_jump_keeps_only_the_wishes_that_it_meets():
    sliders = Sliders(archive_of([[0, 1], [1, 0]], [1, 1]))
    setting = sliders.bound(sliders.bound(sliders.start(), 0, 0.7), 1, 0.7)
    setting = sliders.lock(sliders.lock(setting, 0, True), 2, True)
    jumped = sliders.at_mix(setting, np.ones(1))
    assert list(jumped.bounds) == [0.7, np.inf, np.inf]
    assert list(jumped.locked) == [False, False, True]


def test_a_single_plan_does_not_move():
    sliders = Sliders(archive_of([[3.0]], [0.0]))
    for slider, wish in [(0, -5), (0, 9), (1, -1)]:
        assert list(sliders.move(sliders.start(), slider, wish).values) == [3, 0]
    assert sliders.extent(sliders.start(), 1) == (0, 0)


@pytest.mark.parametrize("ratio", [0.03, None])
def test_the_price_passes_through_the_plan_and_is_what_the_slider_of_r_does(ratio):
    sliders, _ = random_front(1, ratio)
    start = sliders.start()
    levels, values = sliders.price(sliders.lock(start, -1, True), 9)
    assert (levels[0], levels[-1]) == (0, 0.8)
    assert values[:, list(levels).index(start.level)] == pytest.approx(start.values[:-1], abs=0.02)
    for level, column in zip(levels, values.T, strict=True):
        assert sliders.move(start, sliders.count - 1, -level).values[:-1] == pytest.approx(column)


def test_the_mixers_table_is_that_of_its_points():
    archive = random_front(1, None, uncertain=True)[0].mixer.archive
    for level in (0, 0.25, 0.6, 1):
        expected = np.array([point.at_most(level) for point in archive.points]).T
        assert Mixer(archive).table(level) == pytest.approx(expected)
