import numpy as np
import pytest
import scipy.io

from matrad_invrob import load_case
from tests.support.workspaces import save, save_v73, workspace


def records(*rows):
    array = np.empty((1, len(rows)), [(name, object) for name in rows[0]])
    for k, row in enumerate(rows):
        array[0, k] = tuple(row.values())
    return array


def stf(**changes):
    """Five spots: two rays with two and one, then one ray with two."""

    def beam(gantry, *rays):
        rays = records(*({"rayPos_bev": [x, 0.0, z], "energy": e} for x, z, e in rays))
        plain = {"gantryAngle": gantry, "couchAngle": 10.0, "bixelWidth": 5.0, "ray": rays}
        return plain | {"radiationMode": "protons"} | changes

    first = beam(0.0, (-5, 10, [70.0, 80.0]), (0, 15, [90.0]))
    return records(first, beam(90.0, (20, 25, [100.0, 110.0])))


def spots(case):
    return sorted(
        (int(column), beam.gantry, x, z, energy)
        for beam in case.beams
        for column, x, z, energy in zip(beam.columns, beam.x, beam.z, beam.energy, strict=True)
    )


IN_ORDER = [(0, -5, 10, 70), (0, -5, 10, 80), (0, 0, 15, 90), (90, 20, 25, 100), (90, 20, 25, 110)]
NUMBERS = {"beamNum": [1, 1, 1, 2, 2], "rayNum": [1, 1, 2, 1, 1], "bixelNum": [1, 2, 1, 1, 2]}


@pytest.mark.parametrize("saver", [save, save_v73])
def test_without_numbers_columns_follow_stf(tmp_path, saver):
    case = load_case(saver(tmp_path / "a.mat", workspace() | {"stf": stf()}))
    assert spots(case) == [(k, *spot) for k, spot in enumerate(IN_ORDER)]
    assert (case.beams[1].couch, case.beams[1].width, case.why_no_beams) == (10, 5, "")
    assert case.checksum == load_case(saver(tmp_path / "b.mat", workspace())).checksum


@pytest.mark.parametrize("first", [0, 1])
def test_the_numbers_of_dij_place_each_column(tmp_path, first):
    order = [3, 0, 4, 2, 1]
    numbers = {name: np.array(v)[order] - 1.0 + first for name, v in NUMBERS.items()}
    case = load_case(
        save(tmp_path / "a.mat", workspace(**numbers)), save(tmp_path / "b.mat", {"stf": stf()})
    )
    assert spots(case) == [(k, *IN_ORDER[spot]) for k, spot in enumerate(order)]


@pytest.mark.parametrize(
    ("dij", "more", "why"),
    [
        ({}, {}, "has no stf"),
        ({}, {"stf": "text"}, "stf should be a struct array, but is text"),
        ({}, {"stf": stf(radiationMode="photons")}, "it has 3 beamlets, and dij 5"),
        ({}, {"stf": stf(radiationMode="brachy")}, "brachytherapy"),
        ({}, {"stf": stf(bixelWidth="field")}, "stf(1).bixelWidth should hold numbers"),
        ({}, {"stf": stf(gantryAngle=np.nan)}, "stf(1).gantryAngle"),
        ({"numOfRaysPerBeam": [2, 2]}, {"stf": stf()}, "it has 2 + 1 rays, and dij 2 + 2"),
        (NUMBERS | {"rayNum": [1, 1, 3, 1, 1]}, {"stf": stf()}, "column 3"),
        (NUMBERS | {"bixelNum": [1, 1, 1, 1, 2]}, {"stf": stf()}, "column 2"),
    ],
)
def test_a_bad_stf_does_not_stop_the_load(tmp_path, dij, more, why):
    case = load_case(save(tmp_path / "a.mat", workspace(**dij) | more))
    assert not case.beams and why in case.why_no_beams


def test_beams_are_not_taken_from_a_file_that_was_replaced(tmp_path):
    case = load_case(save(tmp_path / "a.mat", workspace() | {"stf": stf()}))
    save(tmp_path / "a.mat", {"stf": stf(gantryAngle=45.0)})
    assert not case.beams and "has changed" in case.why_no_beams


def test_photon_beams_as_scipy_reads_them(shared):
    path = shared / "files" / "photons_testData.mat"
    stored = scipy.io.loadmat(path, variable_names=["stf"], simplify_cells=True)["stf"]
    beams = load_case(path).beams
    assert np.concatenate([beam.columns for beam in beams]).tolist() == list(range(10))
    for beam, theirs in zip(beams, stored, strict=True):
        x, _, z = np.transpose([ray["rayPos_bev"] for ray in theirs["ray"]])
        assert (beam.x.tolist(), beam.z.tolist(), beam.energy) == (x.tolist(), z.tolist(), None)
        assert (beam.gantry, beam.width) == (theirs["gantryAngle"], theirs["bixelWidth"])
