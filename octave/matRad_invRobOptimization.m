function [resultGUI,front] = matRad_invRobOptimization(dij,cst,pln,~)
% Computes the Pareto front and picks a plan from it. Takes the place of
% matRad_fluenceOptimization.
%
% call:
%   resultGUI = matRad_invRobOptimization(dij,cst,pln)
%   [resultGUI,front] = matRad_invRobOptimization(dij,cst,pln,wInit)
%
% input:
%   dij:        matRad dij struct
%   cst:        matRad cst cell array
%   pln:        matRad pln struct. pln.propOpt.invRob may hold the fields of
%               matRad_invRobFront, and robustness, bounds and reoptimize of
%               matRad_invRobPlan.
%   wInit:      (optional) not used: the front does not depend on a start
%
% output:
%   resultGUI:  as from matRad_invRobPlan
%   front:      as from matRad_invRobFront, to pick other plans from

narginchk(3,4);
engine = matRad_invRobSetup();
[options,flags] = matRad_invRobOptions(pln);
front = matRad_invRobFront(dij,cst,pln);
resultGUI = matRad_invRobChoose(engine,'pick',flags.pick,front,dij,[],options);

end
