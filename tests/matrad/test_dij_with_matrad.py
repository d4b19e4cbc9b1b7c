"""The dij that is computed in parts, against matRad's own calculation of the whole."""

import numpy as np
import pytest
import scipy.io

from matrad_invrob import evaluate
from matrad_invrob.errors import InputError, InvRobWarning
from matrad_invrob.matrad.session.client import MatRadSession
from matrad_invrob.patient.grids import Resampler
from tests.support.octave import run_octave

pytestmark = pytest.mark.filterwarnings("ignore:matRad.:matrad_invrob.errors.InvRobWarning")

# A ball in a box of water, with a slab of bone whose place depends on the CT phase.
PHANTOM = """
ct = struct('x',6 * (-10:10),'y',6 * (-9:9),'z',6 * (-6:6),'cubeDim',[19 21 13]);
ct.resolution = struct('x',6,'y',6,'z',6);
ct.numOfCtScen = PHASES;
[x,y,z] = meshgrid(ct.x,ct.y,ct.z);
body = abs(x) < 50 & abs(y) < 45 & abs(z) < 32;
ct.cubeHU = arrayfun(@(p) {-1000 * ~body + 700 * (body & y == -30 & x > 6 * p)},1:PHASES);
meta = struct('TissueClass',1,'alphaX',0.1,'betaX',0.05,'Priority',1);
cst = {0,'CTV','TARGET',repmat({find(x .^ 2 + y .^ 2 + z .^ 2 < 150)},1,PHASES),meta,{}
       1,'Body','OAR',repmat({find(body)},1,PHASES),meta,{}};
pln = struct('radiationMode','MODE','machine','Generic','numOfFractions',1,'multScen','nomScen');
pln.bioModel = matRad_cfg.defaults.bioModel.MODE;
pln.propStf = struct('gantryAngles',[0 70],'couchAngles',[0 0],'bixelWidth',15);
if ~strcmp('MODE','photons')
    pln.propStf.longitudinalSpotSpacing = 20;
end
pln.propDoseCalc.doseGrid.resolution = struct('x',5,'y',5,'z',5);
"""
WHOLE = """
save -v7 patient.mat ct cst pln stf
dij = matRad_calcDoseInfluence(ct,cst,stf,pln);
save -v7 whole.mat dij
"""
BEAMS = "stf = matRad_generateStf(ct,cst,pln);"


@pytest.fixture(scope="module")
def matrad(matrad_root):
    with MatRadSession(matrad_root, workers=2) as session:
        yield session


@pytest.fixture
def in_matrad(octave, matrad_root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(mode, code, phases=1):
        phantom = PHANTOM.replace("MODE", mode).replace("PHASES", str(phases))
        return run_octave(octave, tmp_path, phantom + code, matrad=matrad_root)

    return run


def dij_in(path):
    return scipy.io.loadmat(path)["dij"][0, 0]


def is_same(ours, theirs):
    if scipy.sparse.issparse(theirs):
        return ours.shape == theirs.shape and not (ours != theirs).nnz
    if theirs.dtype.names:
        names = set(theirs.dtype.names)
        return names == set(ours.dtype.names) and all(is_same(ours[n], theirs[n]) for n in names)
    if theirs.dtype == object:
        return ours.shape == theirs.shape and all(map(is_same, ours.flat, theirs.flat))
    return np.array_equal(ours, theirs, equal_nan=True)


def assert_same_dij(ours, theirs):
    ours, theirs = dij_in(ours), dij_in(theirs)
    assert set(ours.dtype.names) == set(theirs.dtype.names)
    assert [name for name in theirs.dtype.names if not is_same(ours[name], theirs[name])] == []


@pytest.mark.parametrize("phases", [1, 2])
def test_sampled_photon_tails_are_matrads_to_the_bit(matrad_root, in_matrad, phases):
    beams = "pln.propStf = struct('gantryAngles',[0 70 200],'couchAngles',[0 0 0],'bixelWidth',5);"
    in_matrad("photons", beams + BEAMS + WHOLE, phases)
    heard = []
    with MatRadSession(matrad_root, workers=3 - phases, progress=heard.append) as session:
        session.compute_dij("patient.mat", "case.mat")
    assert heard.count("computing beam 1 of 3") == 3 - phases  # two Octaves share the first beam
    assert_same_dij("case.mat", "whole.mat")


@pytest.mark.parametrize(
    ("mode", "model"),
    [
        ("protons", "pln.multScen = 'wcScen';"),
        ("carbon", "pln.propDoseCalc.keepRadDepthCubes = 1;"),
    ],
)
def test_particles_get_matrads_own_dij(matrad, in_matrad, mode, model):
    in_matrad(mode, model + BEAMS + WHOLE)
    matrad.compute_dij("patient.mat", "case.mat")
    assert_same_dij("case.mat", "whole.mat")


def test_shifts_with_no_range_error_spare_the_nominal_dose(matrad, in_matrad):
    in_matrad(
        "protons", "pln.propStf.gantryAngles = 0; pln.propStf.couchAngles = 0;" + BEAMS + WHOLE
    )
    model = {"model": "wcScen", "rangeRelSD": 0, "rangeAbsSD": 0}
    case = matrad.compute_dij("patient.mat", "case.mat", pln={"multScen": model})
    assert is_same(case.dose, dij_in("whole.mat")["physicalDose"].item())
    assert len(case.scenarios) == 6 and case.error_sizes.shift_mm == 2.25


def test_each_phase_and_error_is_the_dose_of_that_ct_with_moved_beams(matrad, in_matrad):
    code = """
        pln.propStf.gantryAngles = 0; pln.propStf.couchAngles = 0;
        stf = matRad_generateStf(ct,cst,pln);
        save -v7 patient.mat ct cst pln stf
        ct = matRad_calcWaterEqD(ct,stf);
        ct.cube = {1.04 * ct.cube{2}}; ct.cubeHU(1) = []; ct.numOfCtScen = 1;
        stf.isoCenter(1) = stf.isoCenter(1) + 4;
        pln.propDoseCalc.useGivenEqDensityCube = true;
        dij = matRad_calcDoseInfluence(ct,cst,stf,pln);
        save -v7 whole.mat dij
    """
    in_matrad("protons", code, phases=2)
    case = matrad.compute_dij("patient.mat", "case.mat", setup_mm=[4, 0, 0], range_percent=4)
    expected = dij_in("whole.mat")["physicalDose"].item()
    close = [s.name for s in case.scenarios if abs(s.dose - expected).max() < 0.01 * expected.max()]
    assert len(case.scenarios) == 17 and len(close) == 1
    assert close[0].endswith("(CT phase 2, shift 4, 0, 0 mm, range +4 % +0 mm)")


def test_an_engine_that_passes_over_range_errors_is_refused(matrad, in_matrad):
    in_matrad("protons", "save -v7 patient.mat ct cst pln")
    setup = {"scenarios": "rndScen", "pln": {"propDoseCalc.engine": "SubsamplingPB"}}
    with pytest.raises(InputError, match="SubsamplingPB does not apply range errors"):
        matrad.compute_dij("patient.mat", "case.mat", **setup)


def test_a_script_with_an_engine_object_gets_scenarios_that_matrad_can_use(in_matrad):
    code = """
        pln.propStf.gantryAngles = 0; pln.propStf.couchAngles = 0;
        stf = matRad_generateStf(ct,cst,pln);
        pln.propDoseCalc = DoseEngines.matRad_ParticleHongPencilBeamEngine(pln);
        pln.propDoseCalc.geometricLateralCutOff = 21;
        [dij,pln] = matRad_invRobDoseInfluence(ct,cst,stf,pln,'setup',[0 0 4],'doseGrid','fine');
        save -v7 case.mat dij
        assert(pln.propDoseCalc.geometricLateralCutOff,21);
        assert(dij.doseGrid.z,ct.z);
        w = ones(dij.totalNumOfBixels,1);
        centres = arrayfun(@(k) sum((matRad_calcCubes(w,dij,k).physicalDose .* z)(:)) / ...
            sum(dij.physicalDose{k} * w),1:3);
        assert(centres - centres(1),pln.multScen.isoShift(:,3)',0.5);
        dij = matRad_calcDoseInfluence(ct,cst,stf,pln);
        save -v7 whole.mat dij
    """
    in_matrad("protons", code)
    assert_same_dij("case.mat", "whole.mat")


@pytest.mark.parametrize("sizes", [{"setup_mm": [0, 0, 4]}, {"setup_mm": [4, 0, 0], "range_mm": 3}])
def test_matrad_without_the_plugin_computes_the_same_from_the_workspace(matrad, in_matrad, sizes):
    in_matrad("protons", "save -v7 patient.mat ct cst pln")
    setup = {"gantry_angles": [0], "pln": {"propDoseCalc.calcLET": False}}
    matrad.compute_dij("patient.mat", "case.mat", **setup, **sizes)
    alone = "rmpath(fileparts(which('matRad_invRobFront'))); load case.mat ct cst pln stf;"
    in_matrad("protons", alone + WHOLE)
    assert_same_dij("case.mat", "whole.mat")


def test_shaped_fields_keep_one_column_each(matrad, in_matrad):
    fields = """
        stf = matRad_generateStf(ct,cst,pln);
        pln.propStf.bixelWidth = 'field';
        pln.propStf.collimation = struct('convResolution',1,'fieldWidth',40);
        for i = 1:2
            stf(i) = invRob.someRays(stf(i),find(~any(vertcat(stf(i).ray.rayPos_bev),2)));
            stf(i).ray.shape = double(tril(ones(40)));
            stf(i).bixelWidth = 'field';
        end
    """
    in_matrad("photons", fields + WHOLE)
    assert matrad.compute_dij("patient.mat", "case.mat").dose.shape[1] == 2
    assert_same_dij("case.mat", "whole.mat")
    with pytest.raises(InputError, match="Give --bixel-width"):
        matrad.compute_dij("patient.mat", "case.mat", gantry_angles=[5])
    with pytest.warns(InvRobWarning, match="stf is not kept"):
        assert matrad.compute_dij("patient.mat", "case.mat", bixel_width=15).dose.shape[1] > 2


def test_a_conformal_workspace_gets_its_beamlets_back(matrad, in_matrad):
    collapse = "stf = matRad_collapseStf(stf); save -v7 patient.mat ct cst pln stf"
    in_matrad("photons", BEAMS + WHOLE + collapse)
    with pytest.warns(InvRobWarning, match="stf was collapsed to 2 weights"):
        case = matrad.compute_dij("patient.mat", "case.mat")
    assert_same_dij("case.mat", "whole.mat")
    assert len(case.beams) == 2


@pytest.mark.parametrize("step", [5, 9])
def test_a_target_at_the_skin_gets_its_dose_and_evaluate_computes_alike(matrad, in_matrad, step):
    skin = f"""
        cst{{1,4}} = {{find(body & x .^ 2 + (y + 36) .^ 2 + z .^ 2 < 250)}};
        pln.propDoseCalc.doseGrid.resolution = struct('x',{step},'y',{step},'z',{step});
    """
    in_matrad("photons", skin + BEAMS + WHOLE)
    case = matrad.compute_dij("patient.mat", "case.mat")
    w, target = np.ones(case.dose.shape[1]), case.structures[0].voxels
    to_ct, alone = (
        Resampler(case.dose_grid, case.ct_grid),
        dij_in("whole.mat")["physicalDose"].item(),
    )
    ours, theirs = (to_ct.apply(dose @ w)[target] for dose in (case.dose, alone))
    assert theirs.min() < 0.45 * np.median(theirs) and ours.min() > 0.7 * np.median(ours)
    is_deep = theirs > np.median(theirs)
    assert ours[is_deep] == pytest.approx(theirs[is_deep], rel=0.03)
    again = evaluate(w, "none", workspace="case.mat", goals=["CTV min>=0.1"], session=matrad)
    assert again.dose.ravel("F")[target].min() > 0.7 * np.median(again.dose.ravel("F")[target])
