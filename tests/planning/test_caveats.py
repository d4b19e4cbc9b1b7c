"""Goals that read a dose which dij does not know."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat

from matrad_invrob import Protocol, compute_front, load_front
from matrad_invrob.errors import InvRobWarning
from matrad_invrob.patient.beams import Beam
from matrad_invrob.patient.case import Case, Grid, Scenario, Structure
from matrad_invrob.planning.problem import Problem

CT = Grid(np.arange(2.0), np.arange(2.0), np.arange(40.0))
STRUCTURES = (Structure("CTV", np.arange(4, 12)), Structure("Cord", np.arange(0, 160, 4)))
BOUNDS = [{"structure": "CTV", "min": 1}, {"structure": "Cord", "max_mean": 5}]


def case_up_to(z):
    grid = replace(CT, z=np.arange(0.0, z + 1, 2))
    return Case(sparse.csr_array(np.ones((grid.size, 2))), grid, CT, STRUCTURES)


def notes_on(case, **settings):
    with warnings.catch_warnings(record=True, action="always") as notes:
        Problem.of(case, Protocol(constraints=BOUNDS, **settings))
    return " ".join(str(note.message) for note in notes)


@pytest.mark.parametrize("grid", ["ct", "dose"])
def test_a_structure_beyond_the_dose_grid_is_named_unless_that_is_matrads_last_slice(grid):
    assert "beyond the dose grid, where their dose is unknown: Cord (19 of 40 voxels)." in notes_on(
        case_up_to(20), grid=grid
    )
    assert "Cord (3 of 40" in notes_on(case_up_to(36), grid=grid)
    assert not notes_on(case_up_to(38), grid=grid)


def test_a_stored_front_says_so_again(tmp_path):
    with pytest.warns(InvRobWarning, match="beyond the dose grid"):
        front = compute_front(case_up_to(20), Protocol(constraints=BOUNDS))
    front.save(tmp_path / "front.mat")
    with pytest.warns(InvRobWarning, match="beyond the dose grid"):
        load_front(tmp_path / "front.mat", front.case)


def test_an_organ_that_was_pruned_from_the_scenarios_is_named():
    case = case_up_to(38)
    pruned = sparse.csr_array(case.dose.toarray() * (np.arange(80) < 8)[:, None])
    for dose, is_named in (pruned, True), (case.dose, False):
        told = notes_on(
            replace(case, scenarios=(Scenario("", dose),)), uncertainty={"scenarios": "each"}
        )
        assert ("none in any error scenario: Cord (18 of 20 voxels)" in told) == is_named


def test_voxels_that_a_shift_leaves_without_dose_can_be_dropped():
    errors = {"uncertainty": {"shift_mm": {"z": 1.5}}, "constraints": BOUNDS}
    with warnings.catch_warnings(record=True, action="always") as notes:
        assert compute_front(case_up_to(38), Protocol(**errors)).r.max() < 1
        assert compute_front(case_up_to(38), Protocol(**errors, unreachable="ignore")).r.max() == 1
    assert any("under a shift of 0, 0, -1.5 mm: 4 in CTV" in str(note.message) for note in notes)


@pytest.mark.parametrize(
    ("ct_mm", "dose_mm", "beamlet_mm", "is_coarse"),
    [(3, 5, 5.5, True), (3, 3, 2, False), (1, 3, 5, False), (1, 3, 4, True), (5, 5, 5, False)],
)
def test_a_plan_on_a_coarse_grid_says_so(ct_mm, dose_mm, beamlet_mm, is_coarse, tmp_path):
    ct, grid = (Grid(*[np.arange(0.0, 15.5, mm)] * 3) for mm in (ct_mm, dose_mm))
    beam = Beam(0.0, 0.0, "photons", beamlet_mm, np.arange(2), np.arange(2.0), np.zeros(2))
    case = Case(sparse.csr_array(np.ones((grid.size, 2))), grid, ct, STRUCTURES[:1], beams=[beam])
    plan = compute_front(case, Protocol(constraints=BOUNDS[:1])).pick()
    assert ("can be far off" in plan.rests_on) == ("--dose-grid fine" in plan.rests_on) == is_coarse
    plan.save(tmp_path / "plan.mat")
    assert loadmat(tmp_path / "plan.mat")["restsOn"].item() == plan.rests_on
