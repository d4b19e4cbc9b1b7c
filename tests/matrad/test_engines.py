"""What each of matRad's engines writes gives a plan, whose cubes matRad computes."""

import pytest
import scipy.io

from tests.support.octave import run_octave

SCRIPT = """
ct = struct('cubeDim',[20 20 10],'resolution',struct('x',5,'y',5,'z',5),'numOfCtScen',1);
ct.x = 5 * (-10:9); ct.y = ct.x; ct.z = 5 * (-5:4);
[x,y,z] = meshgrid(ct.x,ct.y,ct.z);
body = max(abs(x),abs(y)) <= 40 & abs(z) <= 20; target = max(max(abs(x),abs(y)),abs(z)) <= 10;
ct.cubeHU = {-1000 * ~body};
meta = @(p) struct('TissueClass',1,'alphaX',0.1,'betaX',0.05,'Priority',p,'Visible',1);
cst = {0,'CTV','TARGET',{find(target)},meta(1),{DoseObjectives.matRad_SquaredDeviation(100,20)}
       1,'Body','OAR',{find(body)},meta(2),{DoseObjectives.matRad_SquaredOverdosing(10,5)}};
pln = struct('radiationMode',mode,'machine',machine,'numOfFractions',10,'bioModel',model);
pln.multScen = 'nomScen';
pln.propDoseCalc = struct('engine',engine,'doseGrid',struct('resolution',ct.resolution));
pln.propStf = struct('gantryAngles',0,'couchAngles',0,'bixelWidth',15,'isoCenter',[0 0 0]);
if strcmp(mode,'brachy')
    root = matRad_getTemplateRoot(ct,cst);
    pln.propStf = struct('bixelWidth',5,'needle',struct('seedDistance',10,'seedsNo',3), ...
        'template',struct('type','checkerboard','root',root));
elseif strcmp(mode,'VHEE')
    pln.propStf.energy = 200;
elseif ~strcmp(mode,'photons')
    pln.propStf.longitudinalSpotSpacing = 10;
end
stf = matRad_generateStf(ct,cst,pln);
dij = matRad_calcDoseInfluence(ct,cst,stf,pln);
result = matRad_invRobOptimization(dij,cst,pln);
value = result.value;
sumOf = @(d) mean((d(target) - 20).^2) + mean(max(d(body & ~target) - 5,0).^2) / 10;
handedBack = sumOf(10 * result.(quantity));
for name = intersect(fieldnames(dij)',{'physicalDose','mAlphaDose','mSqrtBetaDose'})
    dij.(name{1}){1} = spfun(@(v) max(v,0),dij.(name{1}){1});  % as we read fine sampling
end
cubes = matRad_calcCubes(result.w,dij); theirs = sumOf(10 * cubes.(quantity));
save -v7 values.mat value theirs handedBack
"""


@pytest.mark.parametrize(
    "words",
    [
        "photons Generic SVDPB none physicalDose",
        "protons Generic SubsamplingPB MCN RBExDose",
        "protons Generic AnalyticalPB none physicalDose",
        "helium Generic HongPB HEL RBExDose",
        "carbon Generic SubsamplingPB LEM RBExDose",
        "VHEE Generic HongPB none physicalDose",
        "brachy HDR TG43 none physicalDose",
        "brachy LDR TG43 none physicalDose",
    ],
)
def test_our_value_is_that_of_matrads_cube(octave, matrad_root, tmp_path, words):
    pairs = zip(["mode", "machine", "engine", "model", "quantity"], words.split(), strict=True)
    settings = "".join(f"{name} = '{word}'; " for name, word in pairs)
    run_octave(octave, tmp_path, settings + SCRIPT, matrad=matrad_root)
    found = scipy.io.loadmat(tmp_path / "values.mat", squeeze_me=True)
    assert found["value"] == pytest.approx(found["theirs"], rel=1e-6)
    # Only fine sampling has negative entries, which matRad's own cubes keep.
    apart = 1e-2 if "Subsampling" in words else 1e-6
    assert found["handedBack"] == pytest.approx(found["theirs"], rel=apart)
