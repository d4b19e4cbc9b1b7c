function [dij,draws] = matRad_invRobDijPart(task,part)
% Computes one part of a dij
%
% input:
%   task:   from matRad_invRobDijTask
%   part:   struct of
%           error:          the number of a row of task.errors
%           beam:           its number, unless task.division is 'errors'
%           and if that is 'rays',
%           rays:           the numbers of the beam's rays; none to only count
%                           the draws of all
%           drawsBefore:    the sum of draws for the rays of this error that
%                           come before, in any beam
%
% output:
%   dij:    with a slot for each CT phase, and beams and rays numbered as in
%           the whole
%   draws:  how many random numbers each ray takes from matRad's stream

[ct,cst] = matRad_invRobWithRim(task.ct,task.cst,task.rim);
pln = task.pln;
table = [task.phases repmat(task.errors(part.error,:),numel(task.phases),1)];
pln.multScen = invRob.ListedScenarios(struct('scenForProb',table,'scenProb',ones(size(task.phases)), ...
    'numOfAvailableCtScen',task.shape(1)));

draws = 0;
if strcmp(task.division,'errors')
    dij = matRad_calcDoseInfluence(ct,cst,task.stf,pln);
    return;
elseif strcmp(task.division,'beams')
    dij = matRad_calcDoseInfluence(ct,cst,task.stf(part.beam),pln);
else
    engine = invRob.PhotonRays(pln);
    if isempty(part.rays)
        dij = [];
        draws = engine.countDraws(ct,cst,task.stf(part.beam));
        return;
    end
    dij = engine.calcRays(ct,cst,task.stf(part.beam),part.rays,part.drawsBefore);
    dij.rayNum = dij.rayNum + part.rays(1) - 1;
    draws = engine.draws;
end
dij.beamNum(:) = part.beam;

end
