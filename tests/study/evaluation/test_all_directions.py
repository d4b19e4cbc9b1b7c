"""``evaluate`` for errors in all directions, and for a sample of patients."""

import numpy as np
import pytest
from scipy.stats import binomtest, chi2, kstest

from matrad_invrob import InputError, evaluate, load_evaluation
from matrad_invrob.patient.case import Grid
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.study.evaluation.blur import blurred
from matrad_invrob.study.evaluation.figures import PassRate
from tests.support.small_case import FRACTIONS, VOXELS
from tests.support.spots import Formula, W, save_spots, true_dose, variables
from tests.support.workspaces import save

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
PTV = VOXELS["PTV"]
BALL = "setup_mm = [2, 3, 4]\nrange_percent = 2\nrange_mm = 1"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    workspace = save_spots(tmp_path_factory.mktemp("spots") / "spots.mat", scenarios=False)

    def run(uncertainty, **options):
        protocol = parse_protocol(f"[uncertainty]\n{uncertainty}", "p.toml")
        return evaluate(
            W, protocol=protocol, **{"workspace": workspace, "session": Formula()} | options
        )

    return run


class Cost(Formula):
    """The dose falls by ``loss(shift in mm)`` Gy, and by nothing else."""

    def __init__(self, loss, **options):
        super().__init__(**options)
        self.loss = loss

    def _cube(self, files, request, quantity):
        super()._cube(files, request, quantity)
        size = np.linalg.norm(request["shift"])
        return (true_dose(W) * 0 + 50 - self.loss(request["shift"]) - 1e-9 * size) / FRACTIONS


def test_the_draws_fill_the_ball_and_are_seeded(run):
    found = run(BALL, goals="PTV min>=40", seed=3)
    errors = found.errors[1:, :5]
    shifts, depths = errors[:, :3] / [2, 3, 4], errors[:, 3] / 2
    lengths = np.linalg.norm(shifts, axis=1)
    is_full = np.isclose(lengths, 1) & np.isclose(np.abs(depths), 1)
    assert len(errors) == 60 and is_full.sum() == 40 and errors[:, 4] == pytest.approx(depths)
    assert lengths.max() < 1 + 1e-12 and lengths.min() < 0.4 and np.abs(depths).min() < 0.4
    anywhere = np.random.default_rng(0).normal(size=(2000, 3))
    anywhere /= np.linalg.norm(anywhere, axis=1, keepdims=True)
    for side in (1, -1):
        nearest = (anywhere @ shifts[is_full & (side * depths > 0)].T).max(axis=1)
        assert np.degrees(np.arccos(nearest.min())) < 50
    least = [true_dose(W, e[:3], e[3], e[4])[PTV].min() for e in found.errors]
    assert found.goals[0].figures == pytest.approx(least)
    assert "seed 3" in found.description and "in any direction" in found.description
    assert run(BALL, seed=3, samples=5).errors.tolist() == found.errors[:6].tolist()
    assert not np.allclose(run(BALL, seed=4, samples=5).errors, found.errors[:6])


@pytest.mark.parametrize("uncertainty", ["setup_mm = [0, 0, 3]", "range_percent = 3"])
def test_errors_along_one_axis_are_not_drawn_twice(run, uncertainty):
    sizes = run(uncertainty, samples=9).errors[1:, :5].sum(axis=1)
    assert len(set(sizes)) == 9 and (sizes.min(), sizes.max()) == pytest.approx((-3, 3))


def test_given_errors_keep_their_meaning_beside_a_ball(run):
    found = run(BALL, errors="axes", shift_mm=1, r=1)
    assert np.abs(found.errors[1:, :5]).sum(axis=1).tolist() == [1] * 6 and found.r is None


@pytest.mark.parametrize(("holds_mm", "r"), [(9, 1), (3.7, 1), (3.7, 0.5), (1.3, 0.5), (0.1, None)])
def test_the_measured_r_is_the_radius_that_holds(run, holds_mm, r):
    session = Cost(lambda shift: 3 * max(np.linalg.norm(shift) - holds_mm, 0) ** 2)
    options = {"goals": "PTV min>=50", "samples": 12, "dose_tolerance": 0.001, "r": r}
    found = run("setup_mm = 5", measure_r=True, session=session, **options)
    assert found.measured_r == pytest.approx(min(np.floor(4 * holds_mm) / 20, 1))
    # No search if all pass. Else a few steps, and once more those that failed, also at a higher r.
    rounds = 0 if holds_mm > 5 else 1 + (found.measured_r < (r or 0) < 1)
    assert len(session.requests) <= 13 + 12 * rounds + 7 * bool(rounds)
    if r and found.measured_r < r:
        assert found.misses_at_r == pytest.approx([3 * (5 * r - holds_mm) ** 2])
    assert found.measured_r == 0 or "no proof" in " ".join(found.summary())


def test_a_small_error_that_fails_limits_the_measured_r(run):
    session = Cost(lambda shift: 2.0 * (1.6 < np.linalg.norm(shift) < 4))
    found = run("setup_mm = 5", goals="PTV min>=50", measure_r=True, session=session)
    assert found.measured_r == 0.3


def test_a_stopped_search_ends_as_one_that_was_not(run, tmp_path):
    options = {"goals": "PTV min>=47", "samples": 9, "measure_r": True, "r": 1}
    whole = run(BALL, session=(at_once := Formula()), **options)
    options["out"] = tmp_path / "out.mat"
    with pytest.raises(KeyboardInterrupt):
        run(BALL, session=Formula(len(at_once.requests) - 2), **options)
    run(BALL, session=(rest := Formula()), **options)
    assert len(rest.requests) == 2 and 0 < whole.measured_r < 1
    assert load_evaluation(options["out"]).summary() == whole.summary()


@pytest.mark.parametrize(
    ("holds_mm", "verdict"), [(20, "confirms"), (3, "refutes"), (5, "too small to decide")]
)
def test_the_share_of_patients_is_set_beside_the_claim(run, tmp_path, holds_mm, verdict):
    session = Cost(lambda shift: 9.0 * (np.linalg.norm(shift) > holds_mm))
    options = {"goals": "PTV min>=50", "samples": 100, "r": 1, "out": tmp_path / "out.mat"}
    run("systematic_mm = 2\npatients = 0.9", session=session, **options)
    found = load_evaluation(options["out"])
    shifts = found.errors[1:, :3]
    assert kstest(shifts.ravel() / 2, "norm").pvalue > 0.01
    passed = int((np.linalg.norm(shifts, axis=1) <= holds_mm).sum())
    assert found.claimed_share == pytest.approx(0.9) and found.measured_share.passed == passed
    assert found.measured_share.interval == pytest.approx(binomtest(passed, 100).proportion_ci())
    assert "claims 90 % of patients" in found.summary()[-1] and verdict in found.summary()[-1]


def test_a_share_below_the_claim_is_not_called_agreement():
    assert "is below" in PassRate(52, 60, True).verdict(0.9)
    assert "agrees" in PassRate(56, 60, True).verdict(0.9)


def test_r_is_measured_beside_a_sample_of_patients(run):
    session = Cost(lambda shift: 9.0 * (np.linalg.norm(shift) > 3.1))
    options = {"goals": "PTV min>=50", "samples": 20, "r": 0.8, "measure_r": True}
    found = run("systematic_mm = 2", session=session, **options)
    radius = 2 * np.sqrt(chi2.ppf(0.9, 3))
    assert found.measured_r == pytest.approx(np.floor(20 * 3.1 / radius) / 20)
    assert found.claimed_share == pytest.approx(chi2.cdf((0.8 * radius / 2) ** 2, 3))


def test_each_patient_has_the_limits_of_the_plans_r(run):
    found = run("systematic_mm = 1\nrange_percent = 4\nrelative = 0.02", r=0.5, samples=12)
    assert set(found.errors[1:, 3]) == {2, -2} and set(found.errors[1:, 6]) == {1}


def test_random_shifts_blur_as_the_fractions_would(run):
    found = run("systematic_mm = 1\nrandom_mm = [4, 2, 0]", goals="PTV Dmean>=1", samples=1)
    assert "blur that dose" in found.description and "blurred" in found.scenarios[1]
    deviations = np.sqrt(1 - 1 / FRACTIONS) * np.array([4, 2, 0])
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    mean = (
        sum(
            u * v * true_dose(W, found.errors[1, :3] + deviations * [x, y, 0])[PTV].mean()
            for x, u in zip(nodes, weights, strict=True)
            for y, v in zip(nodes, weights, strict=True)
        )
        / weights.sum() ** 2
    )
    sharp = true_dose(W, found.errors[1, :3])[PTV].mean()
    assert abs(found.goals[0].figures[1] - mean) < 0.15 * abs(sharp - mean)
    assert found.goals[0].figures[0] == pytest.approx(true_dose(W)[PTV].mean())


def test_the_blur_has_its_deviation_on_any_grid_and_keeps_the_air_out():
    grid = Grid(np.arange(-20.0, 21), np.arange(-20.0, 21, 2), np.arange(-20.0, 21, 5))
    y, x, z = (axis.ravel("F") for axis in np.meshgrid(grid.y, grid.x, grid.z, indexing="ij"))
    point = 1.0 * ((x == 0) & (y == 0) & (z == 0))
    spread = blurred(point, np.ones(grid.size, bool), grid, (2, 1.5, 1))
    assert [spread @ axis**2 for axis in (x, y, z)] == pytest.approx([4, 2.25, 1])
    assert blurred(7.0 * (x > 0), x > 0, grid, (3, 3, 3)) == pytest.approx(7.0 * (x > 0))


def test_a_particle_dose_is_not_blurred(run, tmp_path):
    protons = variables(scenarios=False)
    protons["pln"]["radiationMode"] = "protons"
    with pytest.raises(InputError, match="blurs a photon dose"):
        run("random_mm = 2", workspace=save(tmp_path / "protons.mat", protons))
