function [resultGUI,front] = matRad_invRobOptimization(dij,cst,pln,~)
% Takes the place of matRad_fluenceOptimization: the plan that minimises
% matRad's objective under the constraints in cst, or the plan of a sheet: a
% protocol with ranks or targets. With any other protocol that has goals, an
% option of the front or the second output, it computes the Pareto front and
% picks a plan from it.
%
% call:
%   resultGUI = matRad_invRobOptimization(dij,cst,pln)
%   [resultGUI,front] = matRad_invRobOptimization(dij,cst,pln,wInit)
%
% input:
%   dij:        matRad dij struct
%   cst:        matRad cst cell array
%   pln:        matRad pln struct, with these optional fields in pln.propOpt.invRob
%               robustness: count every goal at its worst at this level, from
%                           0 to 1; without it, each counts as cst marks it
%               protocol:   settings, such as struct('grid','dose')
%               goals:      'matrad', for a front of the goals in cst as they
%                           are, and not of linear stand-ins
%               and the other options of matRad_invRobFront and
%               matRad_invRobPlan. These ask for a front, except that with
%               goals, tolerance and solver apply to the one plan, and with
%               a sheet so do these two and timeLimit.
%   wInit:      (optional) not used: the engine finds its own start
%
% output:
%   resultGUI:  as from matRad_invRobPlan. Without a front, also
%               value:      matRad's objective
%               lowerBound: no plan has a lower value; NaN for a local optimum
%               covered:    the goals that r covers
%   front:      as from matRad_invRobFront, to pick other plans from. It is
%               no matRad_Optimizer.

narginchk(3,4);
engine = matRad_invRobSetup();
[options,flags] = matRad_invRobOptions(pln);
if isfield(dij,'physicalDose')
    matRad_invRobBeamlets(dij);
end

ofFront = {'bounds','method','reoptimize'};
ofSheet = {'timeLimit'};
if ~isfield(options,'goals')
    ofSheet = [ofSheet {'tolerance','solver'}];
end
commands = {[{'front'} flags.front]};
% Only the engine can tell whether a protocol has goals of its own, or is a sheet.
if nargout < 2 && ~any(isfield(options,[ofFront ofSheet]))
    commands = [{[{'optimize'} flags.optimize {'--only-cst'}]} commands];
elseif nargout < 2 && ~any(isfield(options,ofFront)) && isfield(options,'protocol')
    commands = [{[{'optimize'} flags.optimize {'--only-sheet'}]} commands];
end

computed = matRad_invRobCompute(engine,commands,dij,cst,pln,options,flags);
if isfield(computed,'value')
    resultGUI = matRad_invRobResult(engine,computed,dij,computed.pln,options);
else
    front = computed;
    resultGUI = matRad_invRobChoose(engine,{'pick'},front,dij,[],options,flags);
end

end
