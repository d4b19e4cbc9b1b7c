%% Example: what does robustness cost?
%
% In this example we will show
% (i) how to set up a photon plan on a phantom and compute its dij
% (ii) how to optimise the goals in cst, as matRad_fluenceOptimization does
% (iii) how to compute their Pareto front against robustness
% (iv) how to pick a plan from it and compare the DVHs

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

%% One plan
% It minimises matRad's objective under the constraints in cst.
nominal = matRad_invRobOptimization(dij,cst,pln);

%% The Pareto front of the same goals
% A protocol may hold settings only, as here, or goals of its own in place
% of goals = 'matrad'. The name of a protocol file works too.
pln.propOpt.invRob.goals = 'matrad';
pln.propOpt.invRob.protocol.uncertainty.relative = 0.03; % at r = 1, each entry of dij may be off by 3 %
front = matRad_invRobFront(dij,cst,pln);

%% A plan that keeps every constraint under the full error
% To choose by eye instead: resultGUI = matRad_invRobNavigate(front,dij,ct);
resultGUI = matRad_invRobPlan(front,dij,'robustness',1);

%% DVH for the whole course
dvhNominal = matRad_calcDVH(cst,nominal.physicalDose * pln.numOfFractions);
dvhRobust = matRad_calcDVH(cst,resultGUI.physicalDose * pln.numOfFractions);

if ~matRad_cfg.disableGUI
    figure;
    matRad_showDVH(dvhRobust,cst,pln,'axesHandle',gca);
    matRad_showDVH(dvhNominal,cst,pln,'axesHandle',gca,'LineStyle','--','plotLegend',false);
end
