%% Example: what does robustness cost?
%
% In this example we will show
% (i) how to set up a photon plan on a phantom and compute its dij
% (ii) how to compute the Pareto front of dose against robustness
% (iii) how to pick plans from it and compare their DVHs

%% Set up matRad and the plugin
% matRad's folder must be the current one, or on the path.
matRad_rc;
exampleFolder = fileparts(mfilename('fullpath'));
addpath(exampleFolder,fileparts(exampleFolder));
matRad_invRobSetup();

%% Phantom, beams and dose influence
[ct,cst,pln] = matRad_invRobDemoPhantom();
stf = matRad_generateStf(ct,cst,pln);
dij = matRad_calcDoseInfluence(ct,cst,stf,pln);

%% Protocol
% Doses are in Gy for the whole course. The name of a protocol file works
% too; without a protocol, the goals in cst are used.
protocol = struct();
protocol.uncertainty.relative = 0.03; % at r = 1, each entry of dij may be off by 3 %
protocol.beamlets.max_weight = 4;
protocol.regions = struct('name','Kidneys','of',{{'Kidney_L','Kidney_R'}});
protocol.objective = {
    struct('structure','PTV','maximize','mean')
    struct('structure','Kidneys','minimize','mean')};
protocol.constraint = {
    struct('structure','PTV','min',45,'max',56)
    struct('structure','SpinalCord','max',30)
    struct('structure','Liver','max_mean',8)
    struct('structure','Periphery','max',40)
    struct('structure','Body','max',56)};
pln.propOpt.invRob.protocol = protocol;

%% Pareto front
front = matRad_invRobFront(dij,cst,pln);

%% Two plans with the same limit on the kidneys
% To choose by eye instead: resultGUI = matRad_invRobNavigate(front,dij,ct);
nominal = matRad_invRobPlan(front,dij,'robustness',0,'bounds','Kidneys<=4');
resultGUI = matRad_invRobPlan(front,dij,'robustness',1,'bounds','Kidneys<=4');

%% DVH for the whole course
dvhNominal = matRad_calcDVH(cst,nominal.physicalDose * pln.numOfFractions);
dvhRobust = matRad_calcDVH(cst,resultGUI.physicalDose * pln.numOfFractions);

if ~matRad_cfg.disableGUI
    figure;
    matRad_showDVH(dvhRobust,cst,pln,'axesHandle',gca);
    matRad_showDVH(dvhNominal,cst,pln,'axesHandle',gca,'LineStyle','--','plotLegend',false);
end
