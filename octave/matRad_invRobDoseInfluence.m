function [dij,pln] = matRad_invRobDoseInfluence(ct,cst,stf,pln,varargin)
% Computes the dij that a plan needs to hold under setup and range errors, in
% place of matRad_calcDoseInfluence
%
% call:
%   [dij,pln] = matRad_invRobDoseInfluence(ct,cst,stf,pln,'doseGrid','fine')
%   [dij,pln] = matRad_invRobDoseInfluence(ct,cst,stf,pln,'setup',3,'rangePercent',3,'doseGrid','fine')
%
% input:
%   ct, cst, stf, pln:  as for matRad_calcDoseInfluence
%   name / value pairs, all optional:
%   doseGrid:       'fine': half a beamlet or 3 mm, whichever is less, but no
%                   finer than the CT; or in mm, one spacing or one for each of
%                   x, y and z
%   setup:          in mm, one size or one for each of x, y and z. Photons need
%                   no scenarios for it.
%   rangePercent:   the relative range error
%   rangeMm:        the absolute range error
%                   With any of these three, up to 25 scenarios take the place
%                   of those in pln.multScen.
%
% output:
%   dij:    matRad's dij struct. Each scenario was checked to differ from the
%           nominal one as its error says.
%   pln:    with the dose grid and the scenario model of dij. Go on with this one.

narginchk(4,Inf);
matRad_cfg = MatRad_Config.instance();
if ~isstruct(ct) || ~iscell(cst) || ~isfield(stf,'totalNumOfBixels') || ~isfield(pln,'radiationMode')
    matRad_cfg.dispError('Expected ct, cst, stf and pln. Check the order of the arguments.');
end
options = matRad_invRobOptions(varargin,'dij');

try
    pln = matRad_invRobPlainPln(pln);
    if isfield(options,'doseGrid')
        pln.propDoseCalc.doseGrid = matRad_invRobDoseGrid(options.doseGrid,ct,stf);
    end
    [model,pln.multScen,notes] = matRad_invRobDijScenarios(ct,pln,options);
    [task,more] = matRad_invRobDijTask(ct,cst,stf,pln,model);
    for note = [notes more]
        matRad_cfg.dispWarning('%s',note{1});
    end
    dij = matRad_invRobDijMerge(task,@(e) partsOf(task,e));
catch failure
    if ~strcmp(failure.identifier,'invRob:input')
        rethrow(failure);
    end
    matRad_cfg.dispError('Cannot compute dij: %s',failure.message);
end

end

function parts = partsOf(task,e)
matRad_cfg = MatRad_Config.instance();
parts = cell(1,numel(task.stf));
if strcmp(task.division,'errors')
    parts = cell(1);
end
drawsBefore = 0;
for beam = 1:numel(parts)
    matRad_cfg.dispInfo('Error %d of %d, part %d of %d\n',e,size(task.errors,1),beam,numel(parts));
    part = struct('error',e,'beam',beam,'rays',1:task.stf(beam).numOfRays,'drawsBefore',drawsBefore);
    [parts{beam},draws] = matRad_invRobDijPart(task,part);
    drawsBefore = drawsBefore + sum(draws);
end
end
