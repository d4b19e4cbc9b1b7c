"""Whatever the engine reads, matRad's dose shows with the same figures, by either route."""

import gzip
import sys

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from matrad_invrob import InputError, MatRadSession, load_case
from matrad_invrob.goals.dvh import indicators
from matrad_invrob.matrad.plugin import plugin_folder
from matrad_invrob.patient.grids import Resampler
from tests.support import ROOT
from tests.support.octave import DEMO, STAND_IN, quoted, run_octave
from tests.support.small_case import save_case
from tests.support.workspaces import cell, cst, dose, grid, save, save_v73, workspace

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
PYRADPLAN = ROOT / "tests/data/pyradplan_0.5.0.mat.gz"


def awkward(folder, same_grids=False):
    """Small workspaces, each with something that matRad does not take as it is."""

    def base(**dij):
        variables = workspace(**dij)
        if same_grids:
            variables["dij"]["ctGrid"] = grid(4, 3, 2, 2)
            variables["cst"] = cst(("PTV", [1, 3, 19], 1, []), ("Body", range(1, 25), 2, []))
            del variables["ct"]
        return variables

    contours = base()
    contours["cst"] = cst(*[(name, [], 1, []) for name in ("A", "A", "Mask", "Empty")], columns=5)
    mask = np.arange(24 if same_grids else 192) % 3 == 0
    for row, voxels in zip(contours["cst"], [[[9.0, 2, 5]], [[4.0], [1]], mask], strict=False):
        row[3] = cell(np.array(voxels))
    dropped = base()
    dropped["pln"]["bioModel"] = "constRBE"
    made = {
        "contours": contours,
        "dropped_rbe": dropped,
        "bare_matrix": base(physicalDose=dose(), beamNum=np.array([[0.0, 0, 1, 1, 1]])),
        "later_phase": base(physicalDose=cell([], dose(1), shape=(2, 1))),
        "zero_slots": base(physicalDose=cell(dose(), sparse.csc_array((24, 5)), dose(2))),
        "one_slice": base(doseGrid=grid(6, 4, 1, 1)),
    }
    return [save(folder / f"{name}.mat", variables) for name, variables in made.items()]


def unpacked(path, folder):
    if path.suffix != ".gz":
        return path
    target = folder / f"{path.parent.name}.mat"
    target.write_bytes(gzip.decompress(path.read_bytes()))
    return target


def weights(case):
    return np.random.default_rng(0).uniform(0, 1, case.dose.shape[1])


def engines_dose(case, matrix=None):
    dose = (case.dose if matrix is None else matrix) @ weights(case)
    return Resampler(case.dose_grid, case.ct_grid).apply(dose) * case.fractions * case.rbe


def check_session(matrad, path):
    case = load_case(path)
    theirs, ours = matrad.calc_cubes(path, weights(case)), engines_dose(case)
    assert list(theirs.indicators) == [structure.name for structure in case.structures]
    if case.nonlinear_model:
        assert theirs.quantity == "RBExDose" and theirs.cube.max() > ours.max()
        return
    np.testing.assert_allclose(theirs.cube.ravel("F"), ours, atol=1e-9 * ours.max(), err_msg=path)
    for own in (structure for structure in case.structures if len(structure.voxels)):
        expected, figures = indicators(ours[own.voxels]), theirs.indicators[own.name]
        assert figures["mean"] == pytest.approx(expected["Dmean"]), path
        assert figures.get("D_95", expected["D95"]) == pytest.approx(expected["D95"]), path


def check_plugin(octave, root, folder, paths):
    cases = list(map(load_case, paths))
    code = f"addpath({quoted(plugin_folder() / 'private')}); engine = matRad_invRobSetup();"
    for k, (path, case) in enumerate(zip(paths, cases, strict=True)):
        scipy.io.savemat(folder / f"plan{k}.mat", {"w": weights(case)[:, None], "rbe": case.rbe})
        code += f"""
            dij = load({quoted(path)},'dij').dij;
            result = matRad_invRobResult(engine,load('plan{k}.mat'),dij,[],struct());
            save -v6 result{k}.mat -struct result *Dose *Dose_scen* w
        """
    run_octave(octave, folder, code, matrad=root, MATRAD_INVROB_ENGINE=sys.executable)
    for k, case in enumerate(cases):
        result = scipy.io.loadmat(folder / f"result{k}.mat")
        assert result["w"].ravel().tolist() == weights(case).tolist()
        cubes = {"RBExDose" if case.rbe != 1 else "physicalDose": engines_dose(case)}
        if case.scenarios:
            last = engines_dose(case, case.scenarios[-1].dose) / case.rbe
            cubes[f"physicalDose_scen{len(case.scenarios) + 1}"] = last
        for name, ours in cubes.items():
            theirs = case.fractions * result[name].ravel("F")
            np.testing.assert_allclose(theirs, ours, atol=1e-6 * ours.max(), err_msg=paths[k])


def test_awkward_workspaces_reach_a_stand_in_as_the_engine_read_them(octave, tmp_path):
    paths = awkward(tmp_path, same_grids=True)[:-1]
    with MatRadSession(STAND_IN, octave=octave) as matrad:
        for path in paths:
            check_session(matrad, path)
    check_plugin(octave, STAND_IN, tmp_path, paths[1:])


@pytest.fixture(scope="module")
def workspaces(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workspaces")
    stored = [DEMO, PYRADPLAN, *ROOT.glob("tests/data/*/case.mat")]
    return [*awkward(folder), save_case(folder / "small.mat", shifts=[0.5]), *stored]


def test_matrads_dose_has_the_engines_figures_on_every_workspace(matrad_root, workspaces, tmp_path):
    with MatRadSession(matrad_root) as matrad:
        for path in [*workspaces, save_v73(tmp_path / "v73.mat", workspace())]:
            check_session(matrad, path)


def test_the_plugins_dose_is_the_engines_on_every_workspace(
    octave, matrad_root, workspaces, tmp_path
):
    check_plugin(octave, matrad_root, tmp_path, [unpacked(path, tmp_path) for path in workspaces])


def test_the_reference_faults_and_matlabs_files_too(octave, matrad_root, shared, tmp_path):
    faults = []
    for path in sorted(shared.glob("faults/*/case.mat*")):
        try:
            load_case(path)
        except InputError:
            continue
        faults.append(unpacked(path, tmp_path))
    assert len(faults) > 10
    with MatRadSession(matrad_root) as matrad:
        for path in [*faults, *shared.glob("files/*_testData.mat")]:
            check_session(matrad, path)
    check_plugin(octave, matrad_root, tmp_path, faults)


def test_the_plugin_plans_on_pyradplans_export(octave, matrad_root, tmp_path):
    code = f"""
        load({quoted(unpacked(PYRADPLAN, tmp_path))});
        result = matRad_invRobOptimization(dij,cst,pln);
        save -v6 out.mat -struct result w physicalDose physicalDose_beam1 LET
    """
    run_octave(octave, tmp_path, code, matrad=matrad_root)
    result, case = scipy.io.loadmat(tmp_path / "out.mat"), load_case(PYRADPLAN)
    ours = Resampler(case.dose_grid, case.ct_grid).apply(case.dose @ result["w"].ravel())
    assert result["physicalDose_beam1"].ravel("F") == pytest.approx(ours, abs=1e-6)
    assert 1 < result["LET"].ravel("F")[ours.argmax()] < 20


def test_what_cannot_be_computed_is_refused_by_its_cause(octave, tmp_path):
    brachy = workspace() | {"stf": {"radiationMode": "brachy"}}
    brachy["pln"]["radiationMode"] = "brachy"
    with MatRadSession(STAND_IN, octave=octave) as matrad:
        stale = save(tmp_path / "stale.mat", workspace(beamNum=np.ones((7, 1))))
        with pytest.raises(InputError, match=r"dij\.beamNum has 7 entries, but .* 5 beamlets"):
            matrad.calc_cubes(stale, np.ones(5))
        with pytest.raises(InputError, match=r"is brachytherapy.*without --forward"):
            matrad.calc_dose_forward(save(tmp_path / "brachy.mat", brachy), np.ones(5))
        with pytest.raises(InputError, match="has no stf"):
            matrad.calc_dose_forward(stale, np.ones(5))
