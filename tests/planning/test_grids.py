"""Structures and dose between the two grids."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from scipy.interpolate import RegularGridInterpolator

from matrad_invrob.errors import InputError, InvRobWarning
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.patient.case import Grid
from matrad_invrob.patient.grids import Resampler, structure_voxels, to_dose_grid
from tests.support.workspaces import cell, cst, dose, goal, grid, run_octave, save, workspace

MEAN = cell(goal("DoseObjectives.matRad_MeanDose", 0.0))


def random_grid(rng):
    """Whole and half millimetres, so that ties and shared edges are common."""
    steps = rng.integers(1, 4, 3)
    return Grid(*(rng.integers(-2, 2) / 2 + step * np.arange(rng.integers(2, 7)) for step in steps))


@pytest.mark.parametrize("name", ["liver", "liver_protons", "prostate"])
def test_structures_equal_matrads(shared, name):
    case = load_case(shared / "cases" / f"{name}.mat")
    truth = scipy.io.loadmat(shared / "cases" / f"{name}.truth.mat", simplify_cells=True)
    for key in ("whole", "priority"):
        assert list(truth[key]) == [structure.name for structure in case.structures]
        for structure, voxels in truth[key].items():
            ours = structure_voxels(case, structure, "dose", priority=key == "priority")
            np.testing.assert_array_equal(ours + 1, voxels)


def test_reports_530_796_one_hot_voxel():
    ct, coarse = Grid(**grid(8, 6, 4, 1)), Grid(**grid(4, 3, 2, 2))
    hot = np.ravel_multi_index((6, 2, 2), (8, 6, 4), order="F")
    expected = np.ravel_multi_index((3, 1, 1), (4, 3, 2), order="F")
    assert to_dose_grid(np.array([hot]), ct, coarse).tolist() == [expected]
    assert to_dose_grid(np.array([hot - 1]), ct, coarse).size == 0
    assert Resampler(coarse, ct).apply(np.eye(24)[expected]).argmax() == hot


def test_reports_96_495_priorities(tmp_path):
    rows = [("Bare", [1, 2, 5], 0, []), ("A", [1, 2], 1, MEAN), ("B", [2, 3, 4], 2, MEAN)]
    variables = workspace() | {"cst": cst(*rows, ("C", [1, 4, 5], 2, MEAN))}
    case = load_case(save(tmp_path / "a.mat", variables))

    def kept(**options):
        return [(structure_voxels(case, n, "ct", True, **options) + 1).tolist() for n in "ABC"]

    assert kept() == [[1, 2], [3, 4], [4, 5]]
    assert kept(with_goals={"Bare"}) == [[], [3, 4], [4]]
    with pytest.raises(InputError, match='Did you mean "Bare"'):
        structure_voxels(case, "Bear", "ct")


@pytest.mark.parametrize("seed", range(20))
def test_resampler_is_trilinear_interpolation(seed):
    rng = np.random.default_rng(seed)
    source, target = random_grid(rng), random_grid(rng)
    cubes = np.eye(source.size).reshape(*source.shape, -1, order="F")
    linear = RegularGridInterpolator((source.y, source.x, source.z), cubes, "linear", False, 0)
    points = np.meshgrid(target.y, target.x, target.z, indexing="ij")
    matrix = linear(np.column_stack([axis.ravel("F") for axis in points]))
    resampler = Resampler(source, target)
    x, y = rng.random(source.size), rng.random(target.size)
    voxels = rng.integers(target.size, size=seed)
    np.testing.assert_allclose(resampler.apply(x), matrix @ x, atol=1e-14)
    np.testing.assert_allclose(resampler.transpose(y), matrix.T @ y, atol=1e-13)
    np.testing.assert_allclose(resampler.rows(voxels).toarray(), matrix[voxels], atol=1e-14)


def test_a_single_slice():
    ct, coarse = Grid(**grid(3, 3, 1, 1)), Grid(**grid(2, 2, 1, 2))
    assert to_dose_grid(np.array([2, 4]), ct, coarse).tolist() == [1]
    assert Resampler(coarse, ct).apply(np.array([0.0, 2, 4, 6]))[[1, 4, 8]].tolist() == [1, 3, 6]


def test_grids_of_one_shape_are_not_interpolated_also_in_a_box(tmp_path):
    variables = workspace(doseGrid=grid(8, 6, 4, 0.95), physicalDose=dose(shape=(192, 2)))
    case = load_case(save(tmp_path / "a.mat", variables))
    cube = np.random.default_rng(0).random((8, 6, 4))
    box = replace(case.ct_grid, y=case.ct_grid.y[2:5])
    for target, expected in (case.ct_grid, cube), (box, cube[2:5]):
        shown = Resampler(case.dose_grid, target).apply(cube.ravel("F"))
        np.testing.assert_array_equal(shown, expected.ravel("F"))


def test_a_dose_grid_beyond_the_ct_is_pointed_out(tmp_path):
    case = load_case(save(tmp_path / "a.mat", workspace(doseGrid=grid(4, 3, 2, 2.5))))
    with pytest.warns(InvRobWarning, match="beyond the CT grid"):
        assert 3 in structure_voxels(case, "PTV", "dose")


def test_reports_530_796_random_grids_against_matrad(octave, matrad_root, tmp_path):
    rng = np.random.default_rng(1)
    pairs = [(Grid(**grid(8, 6, 4, 1)), Grid(**grid(4, 3, 2, step))) for step in (2, 1.5)]
    pairs += [(Grid(**grid(8, 6, 4, 1)), Grid(**grid(8, 6, 4, 0.9)))]
    pairs += [(random_grid(rng), random_grid(rng)) for _ in range(25)]

    def stored(g):
        return {"x": g.x, "y": g.y, "z": g.z, "dimensions": g.shape, "numOfVoxels": g.size}

    for k, (ct, coarse) in enumerate(pairs):
        matrix = cell(dose(k, (coarse.size, 2)))
        dij = {"ctGrid": stored(ct), "doseGrid": stored(coarse), "physicalDose": matrix}
        voxels = np.flatnonzero(rng.random(ct.size) < 0.3) + 1
        variables = {"dij": dij | {"numOfBeams": 1, "beamNum": np.ones((2, 1))}}
        variables |= {"cst": cst(("A", voxels, 1, [])), "pln": {"numOfFractions": 1}}
        save(tmp_path / f"{k}.mat", variables)
    code = f"""
    for k = 0:{len(pairs) - 1}
        load(sprintf('%d.mat', k)); c = dij.ctGrid; d = dij.doseGrid;
        cst = matRad_resizeCstToGrid(cst, c.x, c.y, c.z, d.x, d.y, d.z);
        voxels = cst{{1,4}}{{1}}; cube = matRad_calcCubes([1; 2], dij).physicalDose;
        save('-v7', sprintf('truth%d.mat', k), 'voxels', 'cube');
    end
    """
    run_octave(octave, tmp_path, code, matrad_root)
    for k in range(len(pairs)):
        case, truth = load_case(tmp_path / f"{k}.mat"), scipy.io.loadmat(tmp_path / f"truth{k}.mat")
        ours = to_dose_grid(case.structures[0].voxels, case.ct_grid, case.dose_grid)
        np.testing.assert_array_equal(ours + 1, truth["voxels"].ravel())
        cube = Resampler(case.dose_grid, case.ct_grid).apply(case.dose @ [1, 2])
        np.testing.assert_allclose(cube, truth["cube"].ravel("F"), atol=1e-13)
