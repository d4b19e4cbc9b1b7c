"""``evaluate`` against doses that matRad computes without it."""

import numpy as np
import pytest
import scipy.io

from matrad_invrob import InputError, Protocol, evaluate
from matrad_invrob.matrad.session.patient import Displacement, Patient
from matrad_invrob.study.evaluation import doses
from tests.support.octave import run_octave

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")

# A water cylinder on a CT of 4 mm with a dose grid of 8 mm. ``dose`` is matRad's on the CT's grid.
PHANTOM = """
    ct = struct('cubeDim',[20 20 12],'resolution',struct('x',4,'y',4,'z',4),'numOfCtScen',1);
    ct.x = 4 * (-10:9); ct.y = ct.x; ct.z = 4 * (-6:5);
    [x,y,z] = meshgrid(ct.x,ct.y,ct.z);
    body = hypot(x,y) < 35 & abs(z) < 18; ct.cubeHU = {1000 * (body - 1)};
    meta = struct('TissueClass',1,'alphaX',0.1,'betaX',0.05,'Priority',1);
    goal = {struct('className','DoseObjectives.matRad_SquaredDeviation', ...
        'parameters',{{2}},'penalty',1)};
    cst = {0,'CTV','TARGET',{find(x .^ 2 + y .^ 2 + z .^ 2 < 40)},meta,goal
        1,'Body','OAR',{find(body)},setfield(meta,'Priority',2),{}};
    pln = struct('radiationMode',mode,'machine','Generic','numOfFractions',1,'bioModel','none');
    pln.multScen = 'nomScen';
    pln.propStf = struct('gantryAngles',angles,'couchAngles',0 * angles,'bixelWidth',8, ...
        'isoCenter',zeros(numel(angles),3));
    stf = matRad_generateStf(ct,cst,pln);
    w = mod(1:sum([stf.totalNumOfBixels]),3)';
    pln.propDoseCalc.doseGrid.resolution = struct('x',8,'y',8,'z',8);
    fine = pln; fine.propDoseCalc.doseGrid.resolution = ct.resolution;
    dose = @(stf,pln,w) getfield(matRad_calcDoseForward(ct,cst,stf,pln,w),'physicalDose');
"""


@pytest.fixture
def phantom(octave, matrad_root, tmp_path):
    """Run code on the phantom. Gives the workspace's file, and the fields of ``out``."""

    def run(mode, angles, code):
        saved = "out.w = w; save -v7 case.mat ct cst pln stf; save -v7 out.mat -struct out"
        script = f"mode = '{mode}'; angles = {angles}; {PHANTOM} {code}; {saved}"
        run_octave(octave, tmp_path, script, matrad=matrad_root)
        return tmp_path / "case.mat", scipy.io.loadmat(tmp_path / "out.mat")

    return run


@pytest.mark.parametrize("mode", ["photons", "protons"])
def test_the_weighted_beamlets_of_each_beam_add_up_to_matrads_dose(
    phantom, matrad, monkeypatch, mode
):
    code = """
        if strcmp(mode,'photons'), fine.propDoseCalc.enableDijSampling = false; end
        out.nominal = dose(stf,fine,w);
        fine.multScen = invRob.ErrorScenario(); fine.multScen.setError([3 -1 2],0.05,1);
        out.most = max(out.nominal,dose(stf,fine,w));
        pln.multScen = struct('scenForProb',fine.multScen.scenForProb)
    """
    path, out = phantom(mode, [0, 70], code)
    monkeypatch.setattr(doses, "_LEAST_BEAMLETS", 1)
    found, close = evaluate(out["w"], workspace=path, session=matrad), 2e-3 * out["nominal"].max()
    assert np.abs(found.dose - out["nominal"]).max() < close
    assert np.abs(found.dose_max - out["most"]).max() < close
    coarse = evaluate(out["w"], "none", workspace=path, dose_grid="dij", session=matrad)
    assert np.abs(coarse.dose - out["nominal"]).max() > 50 * close


def test_a_variable_rbe_is_that_of_all_beams_together(phantom, matrad, monkeypatch):
    code = """
        [pln.bioModel,fine.bioModel] = deal('MCN'); w = 20 * w;
        out.nominal = getfield(matRad_calcDoseForward(ct,cst,stf,fine,w),'RBExDose')
    """
    path, out = phantom("protons", [0, 70], code)
    monkeypatch.setattr(doses, "_LEAST_BEAMLETS", 1)
    found = evaluate(out["w"], "none", workspace=path, session=matrad)
    assert np.abs(found.dose - out["nominal"]).max() < 2e-3 * out["nominal"].max()


def test_goals_on_other_quantities_are_judged_by_matrads_cubes(phantom, matrad, tmp_path):
    code = """
        pln.bioModel = 'constRBE'; fine.bioModel = 'MCN'; w = 20 * w; own = cst{1,4}{1};
        found = matRad_calcDoseForward(ct,cst,stf,fine,w);
        out.each = [found.RBExDose(own) found.LET(own) found.physicalDose_beam2(own) ...
            found.physicalDose(own)];
        dose = 4 + 0 * x; save -v7 before.mat dose
    """
    path, out = phantom("protons", [0, 70], code)
    keys = [{"rbe_model": "mcnamara"}, {"quantity": "let"}, {"quantity": "physical", "beam": 2}]
    keys += [{"quantity": "bed", "background": True}]
    protocol = Protocol(
        constraints=[{"structure": "CTV", "max": 99} | own for own in keys],
        background={"dose": tmp_path / "before.mat", "fractions": 2},
    )
    found = evaluate(
        out["w"], "axes", workspace=path, protocol=protocol, session=matrad, shift_mm=[2, 0, 0]
    )
    *highest, dose = out["each"].max(axis=0)
    bed = 1.1 * dose * (1 + 1.1 * dose / 2) + 4 * (1 + 2 / 2)
    assert [goal.figures[0] for goal in found.goals] == pytest.approx([*highest, bed], rel=5e-3)
    assert [goal.unit for goal in found.goals] == ["Gy", "keV/um", "Gy", "Gy"]
    assert all(
        goal.voxelwise == pytest.approx(goal.worst) != goal.figures[0] for goal in found.goals
    )


def test_a_voxel_between_two_traced_rays_gets_its_dose(matrad, shared):
    """Under this very shift, matRad alone gives twelve voxels of the CTV none from beam 2."""
    patient = Patient([shared / "cases" / "liver_protons.mat"])
    w = np.zeros(patient.beams[1].columns.stop)
    w[patient.beams[1].columns][::5] = 1
    shift = (-0.008863623809290996, 1.3063702201690472, -2.56381006970222)
    near = Displacement(tuple(np.add(shift, 0.001)))
    computed = doses.Doses(matrad, patient, w, "fine", "physicalDose")
    found, expected = computed.physical([Displacement(shift), near], w)
    voxel = np.ravel_multi_index((40, 22, 36), patient.grid.shape, order="F")
    assert found[voxel] == pytest.approx(expected[voxel], rel=0.03) and expected[voxel] > 0


def test_a_conformal_plan_gives_each_beamlet_its_beams_weight(phantom, matrad):
    code = """
        fine.propDoseCalc.enableDijSampling = false;
        out.nominal = dose(stf,fine,repelem([1 2],[stf.totalNumOfBixels])');
        stf = matRad_collapseStf(stf); w = [1; 2]
    """
    path, out = phantom("photons", [0, 70], code)
    found = evaluate(out["w"], "none", workspace=path, session=matrad)
    assert found.dose == pytest.approx(out["nominal"], abs=1e-6)


def test_an_engine_object_keeps_its_settings_and_gets_the_errors(phantom, matrad):
    code = """
        fine.propDoseCalc = struct('engine','AnalyticalPB','doseGrid',fine.propDoseCalc.doseGrid);
        fine.propDoseCalc.dosimetricLateralCutOff = 0.9; w = w + 1;
        out.most = dose(stf,fine,w);
        for side = [-4 4]
            out.most = max(out.most,dose(setfield(stf,'isoCenter',[side 0 0]),fine,w));
        end
        engine = DoseEngines.matRad_DoseEngineBase.getEngineFromPln(fine);
        pln.propDoseCalc = engine;
        found = matRad_invRobEvaluate(ct,cst,stf,pln,w,'errors','axes','shift',[4 0 0]);
        out.found = found.doseMax;
        assert(engine.multScen,'nomScen');
        pln.propDoseCalc = struct('className',class(engine),'dosimetricLateralCutOff',0.9, ...
            'multScen','nomScen','machine',[])
    """
    path, out = phantom("protons", [0], code)
    saved = evaluate(out["w"], "axes", shift_mm=[4, 0, 0], workspace=path, session=matrad)
    for found in (out["found"], saved.dose_max):
        assert np.abs(found - out["most"]).max() < 2e-3 * out["most"].max()


def test_an_engine_that_ignores_range_errors_gets_denser_tissue(phantom, matrad):
    code = """
        w = 1.0 * (1:numel(w) == ceil(numel(w) / 2))';
        out.nominal = dose(stf,fine,w);
        fine.multScen = invRob.ErrorScenario(); fine.multScen.setError([0 0 0],0.2,0);
        out.short = dose(stf,fine,w);
        pln.propDoseCalc = setfield(fine.propDoseCalc,'engine','SubsamplingPB')
    """
    path, out = phantom("protons", [0], code)
    short = matrad.calc_dose_forward(path, out["w"], range_percent=20).cube
    apart = [np.abs(short - out[name]).sum() for name in ("short", "nominal")]
    assert apart[0] < 0.3 * apart[1]
    with pytest.raises(InputError, match="SubsamplingPB cannot apply a range error in mm"):
        evaluate(out["w"], "axes", range_mm=1, workspace=path, session=matrad)
