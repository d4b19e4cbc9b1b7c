"""Photons under a shift in any direction, against a plain model of the moved beams."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import linprog
from scipy.stats import chi2

from matrad_invrob import (
    Grid,
    InfeasibleError,
    InputError,
    InvRobWarning,
    Protocol,
    Structure,
    assess,
    compute_front,
    load_case,
    load_front,
    load_plan,
    optimize,
    save_report,
)
from matrad_invrob.cli import main
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.uncertainty.ball import Ball
from matrad_invrob.uncertainty.sampling import on_shells
from tests.support.ball import drawn, moved
from tests.support.beam_case import MEANS, VOXELS, Phantom, constraints, figure

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

MM, PHANTOM = 2.5, Phantom(1)
SAMPLE = on_shells(Ball((MM,) * 3))
BOUNDS = [{"structure": "PTV", "min": 45}, {"structure": "Body", "max": 60}]
BETWEEN = 0.35  # Gy that a bound may be missed by between the errors of the sample


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(PHANTOM.save(tmp_path_factory.mktemp("setup") / "case.mat"))


@pytest.fixture(scope="module")
def matrices():
    return np.array([moved(PHANTOM, error[:3]) for error in SAMPLE.errors])


def protocol(bounds=BOUNDS, objectives=MEANS[:1], **errors):
    return Protocol(
        uncertainty=errors or {"setup_mm": MM}, objectives=objectives, constraints=bounds
    )


def doses(w, sizes, count=120, **options):
    """Errors x voxels, under shifts that no plan was made on."""
    return np.array([moved(PHANTOM, sizes * error[:3], w, **options) for error in drawn(count)])


def miss(doses):
    return max(45 - doses[:, VOXELS["PTV"]].min(), doses[:, VOXELS["Body"]].max() - 60)


def least(matrices, cost, relative=0.0):
    """By HiGHS, with the rows that are missed added until none is."""
    low, high = (matrices[:, VOXELS[name]].reshape(-1, len(cost)) for name in ("PTV", "Body"))
    rows = np.r_[-(1 - relative) * low, (1 + relative) * high]
    limits, held = (
        np.r_[np.full(len(low), -45.0), np.full(len(high), 60.0)],
        np.arange(0, len(rows), 97),
    )
    while True:
        found = linprog(cost, rows[held], limits[held])
        if (misses := rows @ found.x - limits).max() < 1e-6:
            return found.fun
        held = np.union1d(held, np.argsort(-misses)[:300])


def mean_row(name):
    return PHANTOM.dose[VOXELS[name]].mean(axis=0)


@pytest.mark.parametrize(("level", "relative"), [(1.0, 0.0), (0.5, 0.0), (1.0, 0.01)])
def test_the_optimum_is_that_of_highs_and_holds_in_other_directions(
    case, matrices, level, relative
):
    plan = optimize(case, protocol(setup_mm=MM, relative=relative), robustness=level)
    best = least(matrices[SAMPLE.levels <= level], mean_row("Organ"), level * relative)
    assert plan.objectives[0] == pytest.approx(best, rel=1e-3)
    assert plan.lower_bound * 25 <= best + 1e-6
    others = doses(plan.w, level * MM)
    assert miss(np.r_[(1 - level * relative) * others, (1 + level * relative) * others]) < BETWEEN


def test_shifts_along_the_axes_do_not_cover_the_others(case):
    plan = optimize(case, protocol(shift_mm=MM), robustness=1)
    assert miss(doses(plan.w, MM)) > 2 * BETWEEN
    assert assess(case, protocol(), plan.w).r < 0.9
    assert "along one axis" in plan.robustness and "setup_mm" in plan.rests_on


def test_without_stf_the_whole_dose_is_moved_and_a_note_says_so(case, tmp_path):
    with pytest.warns(InvRobWarning, match="moves the whole dose, since"):
        plan = optimize(replace(case, beams=()), protocol(), robustness=1)
    assert miss(doses(plan.w, MM, by_beam=False)) < BETWEEN and "whole dose" in plan.rests_on
    plan.save(tmp_path / "plan.mat")
    again = load_plan(tmp_path / "plan.mat", case)
    assert (again.r, again.rests_on) == (1, plan.rests_on)


@pytest.mark.parametrize("sizes", [(3, 1, 2), (2, 2, 0), (0, 0, 2.5)])
def test_each_axis_may_have_its_own_size(case, sizes):
    plan = optimize(case, protocol(setup_mm=sizes), robustness=1)
    assert -0.3 < miss(doses(plan.w, np.array(sizes), 300)) < BETWEEN
    assert "ellipsoid" in plan.robustness


@pytest.mark.parametrize("seed", range(4))
def test_a_term_is_the_worst_of_all_errors_and_grows_with_r(case, matrices, seed):
    rng = np.random.default_rng(seed)
    w = rng.uniform(0.5, 1.5, case.dose.shape[1]) * rng.uniform(0.7, 1.1)
    each = matrices @ w
    bounds = [
        {"structure": "PTV", "min": 40, "dose_volume": "D90 >= 45", "min_mean": 40},
        {"structure": "Organ", "max": 45, "max_hottest": {"volume": 20, "dose": 30}},
        {"structure": "Body", "max_rms_overdose": {"threshold": 40, "dose": 1}},
    ]
    ptv, organ, body = (each[:, VOXELS[name]] for name in ("PTV", "Organ", "Body"))
    count = len(VOXELS["Organ"]) / 5
    weights = np.clip(count - np.arange(organ.shape[1]), 0, 1) / count
    expected = [
        40 - ptv.min(),
        40 - ptv.mean(axis=1).min(),
        45 - figure("D90", ptv.min(axis=0)),
        organ.max() - 45,
        (-np.sort(-organ) @ weights).max() - 30,
        np.sqrt(np.mean(np.maximum(body - 40, 0) ** 2, axis=1)).max() - 1,
    ]
    functions = Problem.of(case, protocol(bounds)).bound_functions
    for function, value in zip(functions, expected, strict=True):
        values = np.array([function.value(Products(w), r) for r in np.linspace(0, 1, 14)])
        assert values[-1] == pytest.approx(value, abs=1e-6) and np.diff(values).min() > -1e-9
        halfway = function.moved((values[0] + values[-1]) / 2)
        if values[-1] > values[0] + 1e-3:
            level = halfway.holds_up_to(Products(w), 0.0)
            assert halfway.value(Products(w), level) <= 0 < halfway.value(Products(w), level + 1e-6)


@pytest.mark.parametrize("kind", ["max_mean", "max_overdose", "max_eud", "max_rms_deviation"])
@pytest.mark.parametrize("relative", [0, 0.01])
def test_a_bound_on_a_whole_structure_binds_under_its_worst_error(case, matrices, kind, relative):
    name, keys, measure = {
        "max_mean": ("Body", None, lambda d: d.mean(axis=-1)),
        "max_overdose": ("Body", {"threshold": 45}, lambda d: np.maximum(d - 45, 0).mean(axis=-1)),
        "max_eud": ("Body", {"exponent": 4}, lambda d: np.mean(d**4, axis=-1) ** 0.25),
        "max_rms_deviation": (
            "PTV",
            {"threshold": 50},
            lambda d: np.std(np.r_["-1", d, 100 - d], -1),
        ),
    }[kind]

    def worst(w):
        each = (matrices @ w)[:, VOXELS[name]]
        ends = (1 + relative) * each, (1 - relative) * each
        is_high = np.abs(ends[0] - 50) > np.abs(ends[1] - 50) if name == "PTV" else True
        return measure(np.where(is_high, *ends)).max()

    errors = {"setup_mm": MM, "relative": relative}
    free = optimize(case, protocol(**errors), robustness=1)
    limit = round((0.9 if "over" in kind else 0.985) * worst(free.w), 3)
    bound = {"structure": name, kind: limit if keys is None else keys | {"dose": limit}}
    plan = optimize(case, protocol([*BOUNDS, bound], **errors), robustness=1)
    assert 0.99 * limit < worst(plan.w) <= limit + 1e-6
    assert plan.value - plan.lower_bound <= 1e-3 * plan.value and plan.value > free.lower_bound


def test_dose_volume_goals_hold_on_the_voxelwise_worst_dose(case, matrices):
    goals = ["PTV D90 >= 48", "Organ V45 <= 40", "Body max <= 60"]
    plan = optimize(case, protocol(constraints(goals), MEANS[1:]), robustness=1)
    each = matrices @ plan.w
    low, high = each.min(axis=0)[VOXELS["PTV"]], each.max(axis=0)[VOXELS["Organ"]]
    shown = [goal.figures[1] for goal in plan.goals()[:2]]
    assert shown == pytest.approx([figure("D90", low), figure("V45", high)])
    assert 48 <= shown[0] < 48.5 and shown[1] <= 40
    levels = np.linspace(1, 60, 50)
    volumes = 100 * (low[:, None] >= levels).mean(axis=0)
    assert plan.dvh("PTV", levels)[1] == pytest.approx(volumes)


def test_bounds_that_are_not_convex_hold_under_each_error(case, matrices):
    bound = {"structure": "PTV", "min_eud": {"exponent": 3, "dose": 50}}
    plan = optimize(case, protocol([BOUNDS[1], bound]), robustness=1)
    euds = np.mean((matrices @ plan.w)[:, VOXELS["PTV"]] ** 3, axis=1) ** (1 / 3)
    assert 50 - 1e-6 <= euds.min() < 51


@pytest.mark.parametrize("mark", ["VWWC", "EXPECTED"])
def test_a_marked_bound_holds_under_each_error_too(case, mark):
    marked = [bound | {"robustness": mark} for bound in BOUNDS]
    assert miss(doses(optimize(case, protocol(marked), robustness=1).w, MM)) < BETWEEN


@pytest.mark.parametrize(
    "wish",
    [{"maximize": "min"}, {"minimize": "rms_deviation", "threshold": 55}, {"maximize": "D90"}],
)
def test_objectives_count_under_the_axes_and_diagonals(case, wish):
    plan = optimize(case, protocol(objectives=[{"structure": "PTV", **wish}]), robustness=1)
    signs = np.array(np.meshgrid(*[[1, -1]] * 3)).reshape(3, -1).T
    shifts = MM * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3), signs / np.sqrt(3)]
    each = np.array([moved(PHANTOM, shift, plan.w)[VOXELS["PTV"]] for shift in shifts])
    tail = np.clip(each.shape[1] / 10 - np.arange(each.shape[1]), 0, 1)
    expected = {
        "min": each.min(),
        "D90": (np.sort(each) @ tail).min() / tail.sum(),
        None: np.sqrt(np.mean((each - 55) ** 2, axis=1)).max(),
    }
    assert plan.objectives[0] == pytest.approx(expected[wish.get("maximize")])
    assert "the objectives count under 14 of them" in plan.rests_on


@pytest.fixture(scope="module")
def front(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return compute_front(case, protocol(objectives=MEANS), tolerance=0.08)


def test_a_front_is_within_its_gap_and_its_mixes_hold(case, front, matrices, tmp_path):
    front.save(tmp_path / "front.mat")
    front = load_front(tmp_path / "front.mat", case)
    assert front.gap <= 0.08 and front.r.max() == 1
    ranges, costs = front._archive.ranges, np.array([mean_row("Organ"), mean_row("Body")])
    for level, share in [(0.5, 0.3), (0.5, 0.9), (1.0, 0.6)]:
        weights = np.array([share, 1 - share]) / ranges
        best = least(matrices[SAMPLE.levels <= level], weights @ costs)
        near = front.r >= level - front.gap - 1e-9
        assert (weights @ front.objectives[:, near]).min() <= best + front.gap
        assert (weights @ front.objectives[:, front.r >= level]).min() >= best - 1e-6
    for level in (0.2, 0.37, 0.8):
        plan = front.pick(robustness=level)
        assert plan.r >= level and miss(doses(plan.w, plan.r * MM)) < BETWEEN
        assert assess(case, front.protocol, plan.w).r == pytest.approx(plan.r, abs=1e-4)


def test_a_wish_that_no_mix_meets_is_answered_with_one_that_is(front):
    wish = {"Organ": float(front.objectives[0].min()) + 0.5}
    with pytest.raises(InfeasibleError, match=r"r can be at most (0\.\d+)") as refusal:
        front.pick(robustness=1, bounds=wish)
    most = float(str(refusal.value).split("at most ")[1].split()[0])
    assert front.pick(robustness=most, bounds=wish).r >= most
    with pytest.raises(InfeasibleError):
        front.pick(robustness=most + 0.002, bounds=wish)


def test_segments_keep_the_level(front):
    plan = front.pick(robustness=0.5).deliver(30)
    assert plan.r >= 0.5 and miss(doses(plan.w, plan.r * MM)) < BETWEEN


def test_standard_deviations_cover_the_share_of_patients_that_they_claim(case):
    errors = {"systematic_mm": 0.9, "random_mm": 1.5, "patients": 0.8}
    plan = optimize(case, protocol(**errors), robustness=1)
    assert plan.robustness.startswith("covers 80 % of patients")
    half = chi2.cdf(chi2.ppf(0.8, 3) / 4, 3)
    assert plan._problem.model.describe(0.5).startswith(f"covers {int(100 * half)} % of patients")
    rng, misses = np.random.default_rng(0), []
    for mean in rng.normal(0, 0.9, (40, 3)):
        fractions = mean + rng.normal(0, 1.5, (25, 3))
        misses.append(miss(np.mean([[moved(PHANTOM, e, plan.w)] for e in fractions], axis=0)))
    assert np.mean(np.array(misses) <= 0) >= 0.7
    plain = optimize(case, protocol(systematic_mm=0.9, patients=0.8), robustness=1)
    assert plain.objectives[0] < plan.objectives[0] - 0.1


def test_voxels_that_a_shift_takes_out_of_the_dose_are_named(case):
    with pytest.warns(InvRobWarning, match=r"out of the body or the dose grid.*PTV \(\d+ of"):
        Problem.of(case, protocol(setup_mm=[1, 1, 7]))


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        ({"setup_mm": 3, "shift_mm": 3}, '"setup_mm" or "shift_mm", but not both'),
        ({"range_percent": 3, "scenarios": "each"}, '"range_percent" or "scenarios"'),
        ({"setup_mm": 3, "systematic_mm": 1}, "radius .* or the standard deviation"),
        ({"setup_mm": 3, "patients": 0.9}, "needs the standard deviation"),
        ({"systematic_mm": 1, "patients": 90}, 'write "90 %"'),
        ({"systematic_mm": 1, "patients": 1}, "below 1"),
        ({"range_percent": 0.035}, "ambiguous. Write 3.5"),
        ({"setup_mm": -1}, "0 mm or more"),
    ],
)
def test_keys_that_cannot_be_meant_are_refused(errors, words):
    with pytest.raises(InputError, match=words):
        protocol(**errors)


def test_what_cannot_take_these_errors_says_so(case):
    with pytest.raises(InputError, match='"sdp" cannot take setup errors'):
        compute_front(case, protocol(), method="sdp")
    with pytest.raises(InputError, match="clustering cannot take"):
        compute_front(case, protocol()._changed(clustering={"share": 0.2}))


def test_the_option_of_each_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PHANTOM.save(tmp_path / "c.mat")
    (tmp_path / "p.toml").write_text(protocol(shift_mm=1, relative=0.01).to_toml())

    def run(command, *words, status=0):
        result = CliRunner().invoke(main, [command, "c.mat", "p.toml", "--setup", "1.5", *words])
        assert result.exit_code == status, result.output
        return result.output

    words = "a setup error of up to 1.5 mm in any direction, with a 1 % dose error"
    for output in (
        run("optimize", "--out", "w.mat"),
        run("front", "--tolerance", "0.5", "--out", "f.mat"),
        run("assess", "--plan", "w.mat", "--front", "f.mat"),
    ):
        assert words in output and "moved across its axis" in output
    assert miss(doses(load_plan("w.mat").w, 1.5)) < 0
    assert "not both" in run("optimize", "--shift", "1", "--out", "w.mat", status=2)
    save_report(load_plan("w.mat"), "w.html")
    assert "moved across its axis" in (tmp_path / "w.html").read_text("utf-8")


@pytest.mark.parametrize("steps", [(2, 2.5, 3), (8, 10, 12), (3, 4.5, 5)])
def test_a_ct_of_other_steps_than_the_dose_grid_reads_the_same_moved_dose(case, steps):
    """Exactly so where one grid's points are among the other's."""
    own = case.dose_grid
    ct = Grid(
        *(
            np.arange(a[0], a[-1] + 0.1, mm)
            for a, mm in zip((own.x, own.y, own.z), steps, strict=True)
        )
    )
    y, x, z = (a.ravel("F") for a in np.meshgrid(ct.y, ct.x, ct.z, indexing="ij"))
    voxels = np.flatnonzero((np.hypot(x, y) < 15) & (np.abs(z) < 7))
    other = replace(case, ct_grid=ct, structures=(Structure("PTV", voxels),))
    w = np.random.default_rng(0).uniform(0.8, 1.2, case.dose.shape[1])
    places = np.c_[y, x, z][voxels]
    least = min(moved(PHANTOM, error[:3], w, places=places).min() for error in SAMPLE.errors)
    (function,) = Problem.of(other, protocol(BOUNDS[:1], [])).bound_functions
    is_nested = steps[0] != 3
    assert 45 - function.value(Products(w), 1.0) == pytest.approx(
        least, abs=1e-6 if is_nested else 1.5
    )
