"""Setup errors, against scenarios that SciPy's interpolation makes of the same dose."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import linprog

from matrad_invrob import Protocol, compute_front, load_front, optimize
from matrad_invrob.cli import main
from matrad_invrob.errors import InputError, InvRobWarning
from matrad_invrob.patient.beams import Beam
from matrad_invrob.patient.case import Case, Grid, Scenario, Structure
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.operators import Stored
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.file import parse_protocol
from tests.support.small_case import protocol_text, save_case

pytestmark = pytest.mark.filterwarnings("ignore:The (shift takes|bounds hold)|Hot spot")

DOSE_GRID = Grid(5.0 * np.arange(9), 5.0 * np.arange(8), 6.0 * np.arange(5))
CT_GRID = Grid(4.0 * np.arange(11), 3.5 * np.arange(11), 4.0 * np.arange(7))
SIZES = (3.0, 2.0, 4.0)


def places(grid):
    y, x, z = np.meshgrid(grid.y, grid.x, grid.z, indexing="ij")
    return np.column_stack([axis.ravel("F") for axis in (x, y, z)])


def photons(seed=0):
    rng, centre = np.random.default_rng(seed), np.array([20, 17.5, 12])
    spots = centre + rng.uniform(-12, 12, (30, 3))
    dose = np.exp(-((places(DOSE_GRID)[:, None] - spots) ** 2).sum(axis=2) / 120)
    offsets = places(CT_GRID) - centre
    structures = (
        Structure("CTV", np.flatnonzero(np.linalg.norm(offsets, axis=1) < 6.5), "TARGET"),
        Structure("Organ", np.flatnonzero(np.linalg.norm(offsets - [12, 3, 0], axis=1) < 7)),
        Structure("Body", np.arange(CT_GRID.size)),
    )
    return Case(sparse.csr_array(dose * (dose > 1e-3)), DOSE_GRID, CT_GRID, structures, 10.0)


def moved_doses(case, grid):
    """Gy per fraction and unit weight, with no shift and then with each."""
    cubes = case.dose.toarray().reshape(*DOSE_GRID.shape, -1, order="F").swapaxes(0, 1)
    axes = DOSE_GRID.x, DOSE_GRID.y, DOSE_GRID.z
    read = RegularGridInterpolator(axes, cubes, bounds_error=False, fill_value=0.0)
    steps = [np.zeros(3), *(sign * step for step in np.diag(SIZES) for sign in (1, -1))]
    return [read(places(grid) + step) for step in steps]


def protocol(grid="ct", relative=0.0, **more):
    goals = {
        "objectives": [{"structure": "Organ", "minimize": "mean"}],
        "constraints": [{"structure": "CTV", "min": 40}, {"structure": "Body", "max": 62}],
    }
    return Protocol(
        grid=grid, uncertainty={"shift_mm": SIZES, "relative": relative}, **goals | more
    )


@pytest.mark.parametrize(("grid", "relative"), [("ct", 0.0), ("dose", 0.02)])
def test_the_front_is_that_of_six_moved_matrices(grid, relative, tmp_path):
    case = photons()
    front = compute_front(case, protocol(grid, relative), tolerance=0.2)
    nominal, *_ = doses = [10 * d for d in moved_doses(case, front._problem.model.grid)]
    target, organ = (front._problem.voxels(name) for name in ("CTV", "Organ"))
    assert front.r.max() == 1
    for w, r, (value,) in zip(front.w.T, front.r, front.objectives.T, strict=True):
        high, low = (
            [nominal + r * ((1 + s * relative) * d - nominal) for d in doses] for s in (1, -1)
        )
        rows = np.vstack([*high, *(-d[target] for d in low)])
        limits = np.r_[np.full(7 * len(nominal), 62.0), np.full(7 * len(target), -40.0)]
        assert (rows @ w - limits).max() < 1e-6
        if r in (0, 0.5, 1):
            best = linprog(nominal[organ].mean(axis=0), rows, limits).fun
            assert best - 1e-6 <= value <= best + 0.2 * np.ptp(front.objectives)
    front.save(tmp_path / "f.mat")
    assert load_front(tmp_path / "f.mat", case).protocol.uncertainty.shift_mm == SIZES


@pytest.mark.parametrize(("grid", "mark", "level"), [("ct", "none", 0.6), ("dose", "VWWC", 1.0)])
def test_curved_goals_have_the_optimum_of_stored_scenarios(grid, mark, level):
    case = photons(1)
    goals = [
        {"structure": "CTV", "minimize": "rms_underdose", "threshold": 50, "penalty": 20},
        {"structure": "Body", "minimize": "rms_overdose", "threshold": 25},
        {"structure": "Organ", "minimize": "rms_overdose", "threshold": 5, "penalty": 2},
    ]
    objectives = [goal | {"robustness": mark} for goal in goals]
    shifted = protocol(grid, objectives=objectives, constraints=[])
    found = optimize(case, shifted, robustness=level)
    on = found._problem.model.grid
    nominal, *others = map(sparse.csr_array, moved_doses(case, on))
    structures = tuple(replace(s, voxels=found._problem.voxels(s.name)) for s in case.structures)
    stored = Case(nominal, on, on, structures, 10.0, scenarios=[Scenario("", d) for d in others])
    each = Protocol(uncertainty={"scenarios": "each"}, objectives=objectives)
    expected = optimize(stored, each, robustness=level)
    assert found.value == pytest.approx(expected.value, rel=2e-3)
    assert found.lower_bound <= expected.value


def test_all_seven_doses_take_one_product(monkeypatch):
    problem, shapes = Problem.of(case := photons(), protocol()), []
    program, apply = problem.program, Stored.apply
    monkeypatch.setattr(
        Stored, "apply", lambda self, x: shapes.append(self.shape) or apply(self, x)
    )
    program.violation(Products(np.ones(30)), 0.5)
    assert shapes.count(case.dose.shape) == 1


@pytest.mark.parametrize(
    ("typed", "sizes", "words"),
    [
        ("5", (5, 5, 5), "covers a 4 mm setup error along one axis"),
        ("0,5 cm", (5, 5, 5), "covers a 4 mm setup error along one axis"),
        (
            "[5, 5, 2.5]",
            (5, 5, 2.5),
            "covers a setup error of 4 mm along x or 4 mm along y or 2 mm along z",
        ),
        ('"0.5, 0.5, 0.2 cm"', (5, 5, 2), "4 mm along y or 1.6 mm along z"),
        ("{ Z = 5 mm }", (0, 0, 5), "of 4 mm along z"),
        (
            "5\nrelative = 0.02",
            (5, 5, 5),
            "covers a 4 mm setup error along one axis, with a 1.6 % dose error",
        ),
        ("0", None, "certain"),
    ],
)
def test_spellings(typed, sizes, words):
    read = parse_protocol(f"[uncertainty]\nshift_mm = {typed}\n")
    assert read.uncertainty.shift_mm == sizes and parse_protocol(read.to_toml()) == read
    assert words in Problem.of(photons(), read).model.describe(0.8)


@pytest.mark.parametrize(
    "typed", ["-1", "inf", "nan", "[1, 2]", "5 Gy", "{ w = 1 }", "true", "5\nscenarios = each"]
)
def test_bad_sizes(typed):
    with pytest.raises(InputError, match="shift_mm"):
        parse_protocol(f"[uncertainty]\nshift_mm = {typed}\n")


@pytest.mark.parametrize(("modality", "why"), [("carbon", "range changes"), ("brachy", "sources")])
def test_only_photon_dose_stays_in_place(modality, why):
    with pytest.raises(InputError, match=f"this case has {modality}.* {why}"):
        Problem.of(replace(photons(), modality=modality), protocol())


def test_notes():
    case = photons()
    case = replace(case, structures=(*case.structures, replace(case.structures[0], name="PTV_60")))
    with warnings.catch_warnings(record=True, action="always") as notes:
        Problem.of(case, protocol(constraints=[{"structure": "CTV", "min": 40}]))
        shrunk = {"Core": {"of": "PTV_60", "shrink": 3.5}}
        Problem.of(case, protocol(regions=shrunk, constraints=[{"structure": "Core", "min": 40}]))
    assert not notes
    bounds = [{"structure": "PTV_60", "min": 40}, {"structure": "Body", "max": 62}]
    with pytest.warns(InvRobWarning) as notes:
        Problem.of(case, protocol(constraints=bounds))
    margin, outside = (str(note.message) for note in notes)
    assert margin.startswith("PTV_60: a PTV has a margin")
    assert f"Body ({CT_GRID.size - 9 * 9 * 5} of {CT_GRID.size} voxels)." in outside


@pytest.mark.parametrize(("width", "is_noted"), [(5.0, True), (10.0, False), (np.nan, False)])
def test_a_dose_grid_that_is_coarse_for_the_beamlets_is_noted(width, is_noted):
    beam = Beam(0, 0, "photons", width, np.arange(30), width * np.arange(30), np.zeros(30))
    with pytest.warns(InvRobWarning) as notes:
        Problem.of(replace(photons(), beams=(beam,)), protocol())
    words = " ".join(str(note.message) for note in notes)
    assert ("step of 6 mm is coarse for beamlets of" in words) == is_noted


def test_the_option_of_each_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_case(tmp_path / "c.mat")
    (tmp_path / "p.toml").write_text(protocol_text())

    def run(*words, status=0):
        result = CliRunner().invoke(main, [words[0], "c.mat", "p.toml", *words[1:]])
        assert result.exit_code == status, result.output
        return result.output

    words = "a setup error of 0.5 mm along x or 0.5 mm along y, with a 3 % dose error"
    shift = "--shift", "0.5,0.5,0"
    assert words in run("front", *shift, "--tolerance", "0.5", "--out", "f.mat")
    assert words in run("optimize", *shift, "--out", "w.mat")
    assert scipy.io.loadmat("w.mat")["r"] == 1
    assert "r = 1.000" in run("assess", *shift, "--plan", "w.mat")
    assert "r = 1.000" not in run("assess", "--shift", "2,2,0", "--plan", "w.mat")
    assert "--shift: expected a size" in run("assess", "--shift", "x", "--plan", "w.mat", status=2)
