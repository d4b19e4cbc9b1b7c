"""Regions in millimetres and goals in cc or per cent, on voxels of three different sizes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from matrad_invrob import Protocol, load_case
from matrad_invrob.errors import InputError
from matrad_invrob.patient.case import Grid, Structure
from matrad_invrob.patient.margins import distances, within_distance
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.statuses import goal_statuses
from matrad_invrob.program.products import Products
from tests.support.beam_case import AXES, PLACES, VOXEL_CC, VOXELS, Phantom, figure

pytestmark = pytest.mark.filterwarnings("ignore:pln.multScen")

PHANTOM = Phantom()
W = np.random.default_rng(0).random(len(PHANTOM.beamlets))
DISTANCES = cdist(PLACES, PLACES)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(PHANTOM.save(tmp_path_factory.mktemp("regions") / "case.mat"))


@pytest.mark.parametrize("seed", range(6))
def test_margins_are_distances_between_voxel_centres(case, seed):
    rng = np.random.default_rng(seed)
    member = (DISTANCES[rng.choice(len(PLACES), 3)] < rng.uniform(8, 16, (3, 1))).any(axis=0)
    case = replace(case, structures=(*case.structures, Structure("A", np.flatnonzero(member))))
    inner = float(rng.choice([4, 5, 6, 6.5]))
    outer = inner + float(rng.choice([1.5, 4, 7]))
    away, deep = DISTANCES[:, member].min(axis=1), DISTANCES[:, ~member].min(axis=1)
    body, organ = (np.isin(np.arange(len(PLACES)), VOXELS[name]) for name in ("Body", "Organ"))
    expected = {
        "grown": ({"grow": outer}, away <= outer),
        "shrunk": ({"shrink": f"{inner / 10} cm"}, deep > inner),
        "rind": ({"ring": outer}, ~member & (away <= outer)),
        "ring": ({"ring": [inner, outer]}, (inner < away) & (away <= outer)),
        "cut": (
            {"grow": inner, "within": "Body", "without": "Organ"},
            (away <= inner) & body & ~organ,
        ),
        "chained": (
            {"of": "grown", "shrink": inner},
            DISTANCES[:, away > outer].min(axis=1) > inner,
        ),
    }
    regions = {name: {"of": "A"} | keys for name, (keys, _) in expected.items()}
    problem = Problem.of(case, Protocol(regions=regions))
    for name, (_, mask) in expected.items():
        assert problem.voxels(name).tolist() == np.flatnonzero(mask).tolist(), name


def problem_of(case, goal, **settings):
    constraint = {"structure": "Organ", "dose_volume": goal}
    return Problem.of(case, Protocol(constraints=[constraint], **{"prescription": 40} | settings))


ORGAN_CC = VOXEL_CC * len(VOXELS["Organ"])


@pytest.mark.parametrize(
    ("written", "name", "limit", "unit"),
    [
        ("D0.03cc <= 45", "D0.03cc", 45, "Gy"),
        ("D2 cm³ <= 110%", "D2cc", 44, "Gy"),
        ("Dmax(1 cc) <= 4500 cGy", "D1cc", 45, "Gy"),
        ("D1.5cc[Gy] >= 30", "D1.5cc", 30, "Gy"),
        ("D95%[%] >= 50", "D95", 20, "Gy"),
        ("D50%[cGy] <= 3000", "D50", 30, "Gy"),
        ("V30 <= 1.5 cc", "V30cc", 1.5, "cc"),
        ("V95% >= 98%", "V38", 98, "%"),
        ("V20Gy[%] <= 35", "V20", 35, "%"),
        ("V50%[cc] <= 2", "V20cc", 2, "cc"),
        ("V50%[cc] <= 1", "V20cc", 1, "cc"),
        ("V2000cGy >= 1.2ml", "V20cc", 1.2, "cc"),
        ("CV25Gy[cc] >= 1.3", "CV25cc", 1.3, "cc"),
        ("DC1.3cc[Gy] <= 25", "CV25cc", 1.3, "cc"),
        ("Mean[Gy] <= 26", "mean", 26, "Gy"),
        ("Max[%] <= 107", "max", 42.8, "Gy"),
    ],
)
def test_a_spelling_means_what_counting_voxels_gives(case, written, name, limit, unit):
    problem, verdicts = problem_of(case, written), set()
    at_most = ("<=" in written) != written.startswith("DC")
    for w in np.geomspace(0.2, 8, 60)[:, None] * W:
        value = figure(name.removeprefix("C"), (PHANTOM.dose @ w)[VOXELS["Organ"]])
        value = ORGAN_CC - value if name.startswith("CV") else value
        is_met = value <= limit + 1e-9 if at_most else value >= limit - 1e-9
        (status,) = goal_statuses(problem, Products(w), 0.0)
        assert (status.figures[0], status.unit) == (pytest.approx(value, abs=1e-6), unit)
        assert status.met[0] == problem.program.admits(w, 0.0) == is_met
        verdicts.add(is_met)
    assert len(verdicts) == 2


def test_a_volume_in_cc_is_of_the_grid_that_the_goal_holds_on(case):
    fine = Grid(**{axis: np.linspace(at[0], at[-1], 2 * len(at) - 1) for axis, at in AXES.items()})
    case = replace(case, ct_grid=fine, structures=(Structure("Organ", np.arange(fine.size)),))
    for grid, voxel_cc in [("ct", VOXEL_CC / 8), ("dose", VOXEL_CC)]:
        problem = problem_of(case, "V20 <= 30 cc", grid=grid)
        dose = problem.model.nominal.apply(W)[problem.voxels("Organ")]
        (status,) = goal_statuses(problem, Products(W), 0.0)
        assert status.figures[0] == pytest.approx(voxel_cc * np.sum(dose >= 20))


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("D50cc >= 30", f"has only {ORGAN_CC:.3g} cc"),
        ("V20 >= 50 cc", f"has only {ORGAN_CC:.3g} cc"),
        ("V95% >= 98%", "needs a prescription"),
    ],
)
def test_what_the_case_cannot_give_a_meaning_is_refused(case, written, message):
    with pytest.raises(InputError, match=f"constraint 1: in .*{message}"):
        problem_of(case, written, prescription=None)


@pytest.mark.parametrize("seed", range(6))
def test_margins_on_uneven_planes_are_those_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    x, y = (np.cumsum(rng.choice([1.0, 2.5][: 1 + (seed > k)], 9)) for k in (3, 4))
    grid = Grid(x, y, np.cumsum(rng.choice([1.0, 3.0, 6.0], 12)))
    places = np.c_[*(own.ravel("F") for own in np.meshgrid(grid.y, grid.x, grid.z, indexing="ij"))]
    member = np.isin(np.arange(grid.size), rng.choice(grid.size, 4))
    true = np.linalg.norm(places[:, None] - places[member], axis=2).min(axis=1)
    assert np.array_equal(within_distance(member, grid, 5.1), true <= 5.1)
    found = distances(np.flatnonzero(member), grid, 7.0)
    np.testing.assert_allclose(np.minimum(found, 7), np.minimum(true, 7), rtol=1e-6)
