"""Both directions of the bridge against matRad itself."""

import re
import runpy
import shutil

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from matrad_invrob.cli import main
from matrad_invrob.goals import dvh
from matrad_invrob.matrad.plugin import plugin_folder
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.matrad.workspace import load_case, load_weights
from matrad_invrob.patient.case import ErrorSizes
from matrad_invrob.patient.grids import Resampler
from tests.support import ROOT
from tests.support.octave import DEMO, quoted, run_octave

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
SLACK = 1e-6  # Gy


@pytest.fixture
def in_matrad(octave, matrad_root, tmp_path):
    """Run code with matRad and the plugin, and return the variables that it saves as out.mat."""

    def run(code):
        # An optimiser that cannot even be made, should this matRad have a usable IPOPT.
        (tmp_path / "matRad_OptimizerIPOPT.m").write_text("error('IPOPT was asked for');")
        run_octave(octave, tmp_path, code, matrad=matrad_root)
        assert not list((tmp_path / "tmp").iterdir())
        return scipy.io.loadmat(tmp_path / "out.mat", simplify_cells=True)

    return run


def our_dose(case, w, matrix=None):
    """Gy for the whole course on each CT voxel."""
    matrix = case.dose if matrix is None else matrix
    return Resampler(case.dose_grid, case.ct_grid).apply(matrix @ w) * case.fractions * case.rbe


def assert_keeps_liver_protocol(case, cube, r):
    """The bounds of liver_ct.toml, with the margins that level r calls for."""
    inside = {structure.name: structure.voxels for structure in case.structures}

    def hot(name, *without):
        voxels = np.setdiff1d(inside[name], np.concatenate([[-1], *map(inside.get, without)]))
        return cube.ravel("F")[voxels] * (1 + 0.02 * r)

    assert cube.ravel("F")[inside["PTV"]].min() * (1 - 0.02 * r) >= 40 - SLACK
    assert hot("PTV").max() <= 50 + SLACK
    assert hot("SpinalCord").max() <= 20 + SLACK
    assert hot("Kidney_R", "PTV").max() <= 40 + SLACK
    assert hot("Kidney_R", "PTV").mean() <= 10 + SLACK
    assert hot("Liver", "CTV").max() <= 50 + SLACK
    assert hot("Skin", "PTV", "Liver", "SpinalCord", "Kidney_R").max() <= 45 + SLACK


def test_the_plugin_plans_the_liver_and_matrads_cube_keeps_the_bounds(in_matrad, shared):
    saved = in_matrad(f"""
        load({quoted(shared / "cases/liver.mat")});
        pln.propOpt.invRob.protocol = {quoted(shared / "cases/liver_ct.toml")};
        front = matRad_invRobFront(dij,cst,pln);
        resultGUI = matRad_invRobPlan(front,dij,'robustness',0.8);
        balanced = matRad_invRobOptimization(dij,cst,pln);
        save -v6 out.mat resultGUI balanced
    """)
    case = load_case(shared / "cases/liver.mat")
    assert saved["resultGUI"]["r"] >= 0.8 - 1e-9
    for result in (saved["resultGUI"], saved["balanced"]):
        assert_keeps_liver_protocol(case, 25 * result["physicalDose"], result["r"])
        assert "%" in result["robustness"]


def test_the_script_in_the_docs_goes_from_anatomy_to_matrads_dvh(
    matrad_root, shared, tmp_path, monkeypatch
):
    page = (ROOT / "docs/matrad.md").read_text(encoding="utf-8")
    (tmp_path / "script.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    shutil.copy(shared / "anatomy/liver.mat", tmp_path / "patient.mat")
    shutil.copy(shared / "cases/liver_ct.toml", tmp_path / "liver.toml")
    monkeypatch.chdir(tmp_path)
    made = runpy.run_path("script.py")
    case, plan, dose = made["case"], made["plan"], made["dose"]

    reference = load_case(shared / "cases/liver.mat").dose
    assert abs(case.dose - reference).max() <= 1e-3 * reference.max()
    assert plan.r >= 0.8 - 1e-9
    assert_keeps_liver_protocol(case, dose.cube, plan.r)
    assert dose.dvh["PTV"][dose.dvh_dose <= 40].min() == 100


@pytest.mark.parametrize("name", ["liver", "liver_protons"])
def test_our_dvh_and_indicators_equal_matrads(matrad, shared, name):
    case = load_case(shared / f"cases/{name}.mat")
    w = np.random.default_rng(0).uniform(0, 1, case.dose.shape[1])
    w *= 55 / our_dose(case, w).max()
    theirs = matrad.calc_cubes(case, w, at_doses=[20, 40])
    ours = our_dose(case, w)
    assert theirs.cube.ravel("F") == pytest.approx(ours, abs=1e-6)
    for structure in case.structures:
        doses, indicators = ours[structure.voxels], theirs.indicators[structure.name]
        curve = dvh.cumulative_dvh(doses, dvh.dose_levels(ours.max()))
        assert curve == pytest.approx(theirs.dvh[structure.name], abs=1e-6)
        expected = {f"D{key}": indicators[key] for key in ("mean", "min", "max")}
        expected |= {f"D{at}": indicators[f"D_{at}"] for at in (2, 50, 95, 98)}
        expected |= {f"V{at}": 100 * indicators[f"V_{at}Gy"] for at in (20, 40)}
        assert dvh.indicators(doses, levels=[20, 40]) == pytest.approx(expected, abs=1e-6)


def test_matrad_178_481_goals_in_cst_to_analysis_and_sequencing_without_ipopt(in_matrad):
    saved = in_matrad(f"""
        load({quoted(DEMO)});
        for i = 1:size(cst,1)
            cst{{i,6}} = cellfun(@matRad_DoseOptimizationFunction.createInstanceFromStruct, ...
                cst{{i,6}},'UniformOutput',false);
        end
        pln.multScen = matRad_multScen(ct,'nomScen');
        pln.bioModel = matRad_bioModel('photons','none');
        resultGUI = matRad_invRobOptimization(dij,cst,pln);

        % Analysis opens a figure even when asked to draw nothing, and a server has no graphics.
        eval('function h = figure(varargin), h = 0; end');
        analysed = matRad_planAnalysis(resultGUI,ct,cst,stf,pln,'showDVH',false,'showQI',false);
        pln.propSeq = struct('runSequencing',true,'sequencer','siochi','sequencingLevel',20);
        sequenced = matRad_sequencing(resultGUI,stf,dij,pln);
        qi = analysed.qi; w = resultGUI.w; wSequenced = sequenced.w;
        save -v6 out.mat qi w wSequenced
    """)
    target, cord = saved["qi"][:2]
    assert 45 - SLACK <= 25 * target["min"] <= 25 * target["max"] <= 56 + SLACK
    assert 25 * cord["max"] <= 30 + SLACK
    assert 0 < np.abs(saved["wSequenced"] - saved["w"]).max() <= saved["w"].max() / 20


def test_matrad_405_matrads_dvh_keeps_the_bounds_on_a_thin_target(in_matrad):
    saved = in_matrad(f"""
        load({quoted(DEMO)});
        [x,y,z] = meshgrid(ct.x,ct.y,ct.z);
        cst{{1,4}} = {{find(abs(x) <= 20 & y >= 12 & y <= 18 & abs(z) <= 10)}};
        protocol.objective = struct('structure','Body','minimize','mean');
        protocol.constraint = struct('structure','PTV','min',45,'max',56);
        least = [];
        for grid = {{[],'dose'}}
            protocol.grid = grid{{1}};
            pln.propOpt.invRob.protocol = protocol;
            note = evalc('resultGUI = matRad_invRobOptimization(dij,cst,pln);');
            dvh = matRad_calcDVH(cst,25 * resultGUI.physicalDose,'cum',[45 - 1e-6, 56 + 1e-6]);
            least = [least; dvh(1).volumePoints];
        end
        save -v6 out.mat least note
    """)
    by_default, on_the_dose_grid = saved["least"]
    assert by_default.tolist() == [100, 0]
    assert on_the_dose_grid[0] < 100 and "CT grid" in saved["note"]


def test_the_example_runs_and_its_phantom_is_the_shipped_demo(in_matrad):
    saved = in_matrad(f"""
        run({quoted(plugin_folder() / "examples/matRad_example_invRob.m")});
        dose = dij.physicalDose{{1}}; r = resultGUI.r;
        kidneys = [nominal.objectives(2) resultGUI.objectives(2)];
        proved = nominal.lowerBound / nominal.value;
        save -v6 out.mat dose r kidneys proved dvhRobust
    """)
    shipped = load_case(DEMO).dose
    assert (abs(shipped - saved["dose"]) - 0.008 * shipped).max() <= 0
    assert saved["r"] == pytest.approx(1)
    assert saved["proved"] >= 0.999 and saved["kidneys"][0] < saved["kidneys"][1]
    target = saved["dvhRobust"][0]
    assert target["volumePoints"][target["doseGrid"] <= 45 / 0.97 - SLACK].min() == 100


def test_the_plugin_passes_scenarios_on_and_brings_their_cubes_back(in_matrad, shared):
    saved = in_matrad(f"""
        load({quoted(shared / "cases/liver_protons.mat")});
        pln.multScen = matRad_multScen(ct,'wcScen');
        pln.bioModel = matRad_bioModel('protons','constRBE');
        pln.propOpt.invRob = struct('protocol',{quoted(shared / "cases/liver_protons.toml")}, ...
            'tolerance',0.2,'robustness',0.1);
        resultGUI = matRad_invRobOptimization(dij,cst,pln);
        w = resultGUI.w; last = resultGUI.RBExDose_scen9; words = resultGUI.robustness;
        save -v6 out.mat w last words
    """)
    case = load_case(shared / "cases/liver_protons.mat")
    expected = our_dose(case, saved["w"], case.scenarios[-1].dose)
    assert 25 * saved["last"].ravel("F") == pytest.approx(expected, abs=1e-6)
    assert "mm" in saved["words"]


def test_forward_dose_under_an_error_is_matrads_scenario_of_that_size(matrad, shared, tmp_path):
    case = matrad.compute_dij(
        shared / "files/protons_testData.mat",
        tmp_path / "case.mat",
        pln={"multScen": {"model": "wcScen", "shiftSD": [3, 4, 5], "rangeRelSD": 5}},
    )
    assert case.error_sizes == ErrorSizes(shift_mm=5, range_percent=5, range_mm=1)
    w = np.random.default_rng(1).uniform(1, 2, case.dose.shape[1])
    nominal = our_dose(case, w)
    for label, error in {
        "shift -3, 0, 0": {"shift_mm": [-3, 0, 0]},
        "shift 0, 0, 5": {"shift_mm": [0, 0, 5]},
        "range +5": {"range_percent": 5, "range_mm": 1},
    }.items():
        (scenario,) = (s for s in case.scenarios if label in s.name)
        expected = our_dose(case, w, scenario.dose)
        forward = matrad.calc_dose_forward(case, w, **error).cube.ravel("F")
        assert np.abs(forward - expected).max() < 1e-4 * nominal.max()
        assert np.abs(forward - nominal).max() > 1e-2 * nominal.max()


@pytest.mark.parametrize("form", ["v5", "v73"])
def test_oct2py_174_215_patients_that_matlab_saved_with_objects(matrad, shared, tmp_path, form):
    case = matrad.compute_dij(
        shared / f"files/BOXPHANTOM_{form}_objects.mat",
        tmp_path / "case.mat",
        modality="protons",
        gantry_angles=[0],
        bixel_width=30,
        dose_grid=12,
        pln={"propStf.longitudinalSpotSpacing": 30},
    )
    (goal,) = case.structures[1].goals
    assert (goal.class_name, goal.parameters) == ("DoseObjectives.matRad_SquaredDeviation", (60,))
    assert case.rbe == 1.1 and case.dose.sum(axis=0).min() > 0


@pytest.mark.parametrize("words", [[], ["--forward"]])
def test_the_dose_command_gives_the_dose_that_matlab_stored(matrad_root, shared, tmp_path, words):
    stored, out = str(shared / "files/photons_testData.mat"), str(tmp_path / "result.mat")
    result = CliRunner().invoke(main, ["dose", stored, stored, "--out", out, *words])
    assert result.exit_code == 0, result.output
    ours, theirs = (read_variables(file, ["resultGUI"])["resultGUI"] for file in (out, stored))
    assert load_weights(out).tolist() == load_weights(stored).tolist()
    # matRad samples the tails of a photon dij, and not those of a forward calculation.
    tolerance = (2e-2 if words else 1e-6) * theirs["physicalDose"].max()
    assert ours["physicalDose"] == pytest.approx(theirs["physicalDose"], abs=tolerance)
    assert f"{30 * ours['qi'].flat[0]['mean'].item():.2f}" in result.stdout
