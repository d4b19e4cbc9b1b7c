"""Segments and spots within a machine's limits, measured without the product."""

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from scipy import ndimage

from matrad_invrob import (
    InfeasibleError,
    InputError,
    InvRobWarning,
    Machine,
    Protocol,
    load_case,
    load_machine,
    load_plan,
    optimize,
)
from matrad_invrob.cli import main
from matrad_invrob.delivery.boxed import Boxed
from matrad_invrob.delivery.collimator import Collimator
from matrad_invrob.delivery.machine import parse_machine
from matrad_invrob.delivery.mimicking import Mimic
from matrad_invrob.delivery.settings import Settings
from tests.delivery.fluences import PLAIN, picked
from tests.support.beam_case import GOALS, MEANS, UNCERTAINTIES, WIDTH, Phantom, constraints
from tests.support.workspaces import cell, save

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

PHANTOM, PROTONS, RELATIVE = Phantom(), Phantom(modality="protons"), UNCERTAINTIES["relative"]
LIMITS = {
    "usual": {"min_gap_mm": 5, "min_area_cm2": 2, "min_mu": 2},
    "wide": {"min_gap_mm": 12, "min_area_cm2": 4, "min_mu": 10, "transmission": "2 %"},
    "locked": {"min_gap_mm": 3, "interdigitation": False, "leaf_width_mm": 4},
    "listed": {
        "min_area_cm2": 1,
        "interdigitation": False,
        "leaf_width_mm": [7, 5, 3, 4, 4, 3, 5, 7],
    },
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(PHANTOM.save(tmp_path_factory.mktemp("machines") / "case.mat"))


@pytest.fixture(scope="module")
def protons(tmp_path_factory):
    return load_case(
        PROTONS.save(tmp_path_factory.mktemp("gantry") / "case.mat", numParticlesPerMU=5e5)
    )


def pictures(segments):
    """Each segment's open share of squares of 1 mm, indexed [z, x] from -20 mm."""
    mm, width = np.arange(-20, 20), WIDTH if segments.pair_width is None else segments.pair_width
    rows = np.abs(mm[:, None] + 0.5 - segments.pair_z) < width / 2
    left, right = segments.left.T[..., None], segments.right.T[..., None]
    return rows @ np.clip(np.minimum(right, mm + 1) - np.maximum(left, mm), 0, 1)


def weights_of(segments, leak):
    seen, w = pictures(segments), []
    for beam, x, z, _ in PHANTOM.beamlets.astype(int):
        opened = seen[:, z + 16 : z + 24, x + 16 : x + 24].mean(axis=(1, 2))
        w.append((leak + (1 - leak) * opened) @ (segments.weight * (segments.beam == beam)))
    return np.array(w)


def assert_keeps(segments, limits):
    gaps, left, right = segments.right - segments.left, segments.left, segments.right
    assert gaps.min() >= 0 and gaps[gaps > 1e-9].min() >= limits.min_gap_mm - 1e-6
    assert pictures(segments).sum(axis=(1, 2)).min() >= 100 * limits.min_area_cm2 - 1e-4
    if not limits.interdigitation:
        assert np.all(left[1:] <= right[:-1] + 1e-9) and np.all(left[:-1] <= right[1:] + 1e-9)


@pytest.mark.parametrize("name", LIMITS)
def test_the_plan_keeps_the_machines_limits_and_its_own_bounds_and_opens_again(
    case, name, tmp_path
):
    free, machine = picked(case), Machine(mu_per_weight=90, segments=LIMITS[name])
    free.deliver(15, machine=machine).save(tmp_path / "plan.mat")
    plan, limits = load_plan(tmp_path / "plan.mat"), machine.segments
    assert plan.machine == machine and len(plan.segments) <= 15
    assert_keeps(plan.segments, limits)
    assert 90 * plan.segments.weight.min() >= (limits.min_mu or 0) - 1e-9
    assert weights_of(plan.segments, limits.transmission) == pytest.approx(plan.w, abs=1e-9)
    assert plan.r >= free.r - 1e-9 and not PHANTOM.missed(plan.w, plan.r, RELATIVE, PLAIN)


def test_dose_volume_goals_hold_on_a_machine_with_few_openings(case):
    free = picked(case, GOALS)
    plan = free.deliver(15, machine="generic")
    assert plan.r >= free.r - 1e-9 and not PHANTOM.missed(plan.w, plan.r, RELATIVE, GOALS)
    openings = [ndimage.label(picture > 0)[1] for picture in pictures(plan.segments)]
    assert np.average(openings, weights=plan.segments.weight) < 1.3


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", LIMITS)
def test_from_any_fluence_and_anywhere_in_their_boxes_the_leaves_keep_the_limits(case, name, seed):
    rng, limits = np.random.default_rng(seed), Machine(segments=LIMITS[name]).segments
    w = rng.exponential(size=case.dose.shape[1]) ** 2
    shapes = Boxed.round(Settings.swept(Collimator(case.beams, limits), w, 12).within_limits())
    for _ in range(6):
        weight = rng.uniform(0.1, 1, len(shapes.weight))
        point = np.r_[weight, weight[shapes.owners] * rng.choice([0, 0.4, 1], len(shapes.owners))]
        segments = (moved := shapes.at(point)).segments(100)
        assert_keeps(segments, limits)
        assert weights_of(segments, limits.transmission) == pytest.approx(shapes.matrix @ point)
        shapes = moved.moved(rng.normal(size=len(w)))


def test_the_slopes_of_the_first_descent_are_those_of_its_cost(case, monkeypatch):
    def check(cost, start, *_):
        rng = np.random.default_rng(0)
        at, way = start * rng.uniform(0.9, 0.99, len(start)), rng.normal(size=len(start))
        step = 1e-4 * np.abs(start).mean()
        found.append(
            [(cost(at + step * way)[0] - cost(at - step * way)[0]) / (2 * step), cost(at)[1] @ way]
        )
        return start

    found, free, limits = [], picked(case), Machine(segments=LIMITS["wide"]).segments
    monkeypatch.setattr("matrad_invrob.delivery.mimicking._minimum", check)
    Mimic(free._problem, free.w, Collimator(case.beams, limits)).settings(12, 0.02, 300.0)
    assert len(found) == 5 and np.transpose(found)[0] == pytest.approx(
        np.transpose(found)[1], rel=0.02
    )


@pytest.mark.parametrize("machine", [None, "generic"])
def test_more_segments_are_not_clearly_worse_and_the_largest_weight_holds(case, machine):
    goals = {"constraints": constraints(PLAIN), "objectives": MEANS}
    most = 0.8 * optimize(case, Protocol(**goals)).w.max()
    free = optimize(case, Protocol(beamlets={"max_weight": most}, **goals))
    few, many = (
        free.deliver(count, machine=machine, min_segment_weight=0.15) for count in (8, 200)
    )
    assert many.value <= 1.05 * few.value and max(few.w.max(), many.w.max()) <= most


def test_without_a_machine_the_shapes_are_stated_and_slivers_noted(case, tmp_path):
    picked(case).save(tmp_path / "free.mat")
    (tmp_path / "linac.toml").write_text('name = "Mine"\n[segments]\nmin_gap_mm = 6')
    words = [
        "deliver",
        str(tmp_path / "free.mat"),
        "--segments=15",
        "--out",
        str(tmp_path / "plan.mat"),
    ]
    for more, has_slivers in [([], True), (["--machine", str(tmp_path / "linac.toml")], False)]:
        said = " ".join(CliRunner().invoke(main, words + more).output.split())
        stored = scipy.io.loadmat(tmp_path / "plan.mat")
        gaps = stored["rightLeaf"] - stored["leftLeaf"]
        assert f"gaps from {gaps[gaps > 1e-6].min():.1f} mm" in said and "MU (nominal)" in said
        assert ("slivers" in said, '"Mine"' in said) == (has_slivers, not has_slivers)


def test_a_file_whose_segments_break_its_machine_is_refused(case, tmp_path):
    picked(case).deliver(8, machine="generic").save(tmp_path / "plan.mat")
    stored = {k: v for k, v in scipy.io.loadmat(tmp_path / "plan.mat").items() if k[0] != "_"}
    scipy.io.savemat(tmp_path / "plan.mat", stored | {"machine": "[segments]\nmin_gap_mm = 39"})
    with pytest.raises(InputError, match="breaks its machine's limits with a gap"):
        load_plan(tmp_path / "plan.mat")


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"machine": Machine(segments={"min_area_cm2": 50})}, InfeasibleError, "too small"),
        ({"machine": Machine(segments={"min_gap_mm": 50})}, InfeasibleError, "too small"),
        ({"machine": Machine(spots={"min_mu": 1})}, InputError, r"no .segments."),
        ({"machine": Machine(mu_per_weight=90), "mu_per_weight": 80}, InputError, "is 90 MU"),
        ({"min_segment_weight": 1e200}, InputError, "far above"),
        ({"machine": 3}, InputError, "must be a Machine"),
        ({"machine": "absent.toml"}, InputError, "cannot be read"),
    ],
)
def test_what_cannot_be_delivered_is_refused_by_its_cause(case, options, error, cause):
    with pytest.raises(error, match=cause):
        picked(case).deliver(8, **options)


def test_bixels_that_are_numbered_as_their_rays_are_found(case, tmp_path):
    beam, ray = (
        PHANTOM.beamlets[:, 0] + 1,
        np.hstack([1.0 + np.arange(len(r)) for r in PHANTOM.rays]),
    )
    other = load_case(PHANTOM.save(tmp_path / "case.mat", beamNum=beam, rayNum=ray, bixelNum=ray))
    assert [own.x.tolist() for own in other.beams] == [own.x.tolist() for own in case.beams]


def test_a_conformal_plan_is_refused_by_that_cause(tmp_path):
    variables = PHANTOM.variables()
    fields = PHANTOM.beamlets[:, :1] == np.arange(5)
    variables["dij"]["physicalDose"] = cell(scipy.sparse.csc_array(PHANTOM.dose @ fields))
    conformal = load_case(save(tmp_path / "case.mat", variables))
    plan = optimize(conformal, Protocol(constraints=constraints(PLAIN[:1]), objectives=MEANS))
    with pytest.raises(InputError, match="conformal plan, with one weight for each whole field"):
        plan.deliver(5)


@pytest.mark.parametrize(
    ("keys", "units"),
    [
        ({}, lambda energy: 2 + 0 * energy),
        ({"mu_per_weight": 3}, lambda energy: 3 + 0 * energy),
        ({"energy_mev": [80, 120], "mu_per_weight": [2, 3]}, lambda energy: energy / 40),
    ],
)
def test_spots_keep_the_least_and_largest_mu(protons, keys, units, tmp_path):
    free = picked(protons, r=0.3)
    units = units(PROTONS.beamlets[:, 3])
    most = 0.8 * (units * free.w).max()
    machine = Machine(spots={"min_mu": 0.5, "max_mu": most, **keys})
    free.deliver(machine=machine).save(tmp_path / "plan.mat")
    plan = load_plan(tmp_path / "plan.mat")
    assert scipy.io.loadmat(tmp_path / "plan.mat")["spotMU"][:, 0] == pytest.approx(units * plan.w)
    used = (units * plan.w)[plan.w > 0]
    assert used.min() >= 0.5 - 1e-9 and used.max() <= most + 1e-9 and plan.r >= free.r - 1e-9
    assert not PROTONS.missed(plan.w, plan.r, UNCERTAINTIES["scenarios"], PLAIN)


def test_a_calibration_must_cover_the_energies_and_a_linac_delivers_no_spots(protons):
    short = Machine(spots={"energy_mev": [90, 120], "mu_per_weight": [2, 3]})
    for machine, cause in [(short, "88.0 MeV"), (Machine(segments=LIMITS["usual"]), r"no .spots.")]:
        with pytest.raises(InputError, match=cause):
            picked(protons, r=0.3).deliver(machine=machine)


def test_a_machine_reads_the_same_in_other_spellings_and_encodings(tmp_path):
    plain = Machine(
        name="Gerät", mu_per_weight=90, segments=LIMITS["wide"] | {"interdigitation": False}
    )
    assert parse_machine(plain.to_toml(), "m") == plain
    text = "Name = “Gerät”\r\nMU-per-weight = 90 MU\r\n[Segment]\r\n"
    text += 'MinGap = 1,2 cm\r\nmin_area = "400 mm2"\r\n'
    text += 'min_MU = 10\r\nleaf_transmission = 2 %\r\ninterdigitate = "no"\r\n'
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (tmp_path / "m.toml").write_bytes(text.encode(encoding))
        with pytest.warns(InvRobWarning) if encoding == "cp1252" else np.errstate():
            assert load_machine(tmp_path / "m.toml") == plain


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("version = 2", "version"),
        ("mu_per_weight = 0", "mu_per_weight: expected monitor units"),
        ("[segments]\nmin_gapp = 1", "min_gap_mm"),
        ("[segments]\nmin_gap_mm = nan", "min_gap_mm"),
        ("[segments]\ntransmission = 1.5", '"1.5 %"'),
        ("[segments]\nleaf_width_mm = [5, 0]", "leaf_width_mm"),
        ("[spots]\nmin_mu = 3\nmax_mu = 2", "max_mu must lie above"),
        ("[spots]\nenergy_mev = [70, 90]\nmu_per_weight = 2", "one each"),
    ],
)
def test_a_faulty_machine_is_refused_with_its_place(text, cause):
    with pytest.raises(InputError, match=rf"^m.toml.*{cause}"):
        parse_machine(text, "m.toml")


def test_a_segment_with_too_few_open_pairs_grows_to_the_least_area(case):
    collimator = Collimator(case.beams, Machine(segments={"min_area_cm2": 6}).segments)
    track = np.flatnonzero(collimator.usable.any(axis=1))[:1]
    middle = np.flatnonzero(collimator.usable[track[0]]).mean(keepdims=True)
    one = Settings(collimator, np.ones(1), np.zeros(1, int), track, middle, middle + 1)
    grown = one.within_limits().segments(100.0)
    gaps = grown.right - grown.left
    assert gaps.sum() * WIDTH >= 600 and np.all(np.diff(np.flatnonzero(gaps > 0)) == 1)
