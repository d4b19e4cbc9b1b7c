function resultGUI = matRad_invRobForward(variables,request)
% Computes a plan's dose anew, under one error
%
% input:
%   variables:  struct of ct, cst, stf and pln
%   request:    from the engine: the weights, the error, the CT phase, and the
%               contours, grids and RBE as the engine read them. With the field
%               isDoseAlone, the result need not have each beam and weight,
%               and keepsTails turns off the sampling of photon beamlets.
%               With needsLet, the result has the LET.
%
% output:
%   resultGUI:  from matRad_calcDoseForward

ct = variables.ct;
if all(isfield(ct,{'cubeHU','cube'})) && numel(ct.cube) < request.phase
    % The densities are those of another phase.
    ct = rmfield(ct,'cube');
end
for name = {'cubeHU','cube'}
    if isfield(ct,name{1}) && iscell(ct.(name{1})) && ~isempty(ct.(name{1}))
        phases = ct.(name{1});
        ct.(name{1}) = phases(min(request.phase,numel(phases)));
    end
end
ct.numOfCtScen = 1;
ct.cubeDim = request.ctGrid.dimensions;
for name = 'xyz'
    ct.(name) = request.ctGrid.(name);
end

cst = variables.cst;
cst(:,end + 1:6) = {[]};
for i = 1:size(cst,1)
    cst{i,4} = {indicesOf(reshape(request.runs{i},[],2))};
end

pln = variables.pln;
if ~isfield(pln,'propDoseCalc') || isempty(pln.propDoseCalc)
    pln.propDoseCalc = struct();
elseif isfield(pln.propDoseCalc,'multScen')
    % It would override the error.
    pln.propDoseCalc = rmfield(pln.propDoseCalc,'multScen');
end
pln = matRad_invRobPlainPln(pln);
if isfield(request,'doseGrid')
    pln.propDoseCalc.doseGrid = request.doseGrid;
end
if isfield(request,'isDoseAlone')
    pln = withoutExtras(pln,request.keepsTails);
end
if isfield(request,'needsLet')
    pln.propDoseCalc.calcLET = true;
end

[stf,w] = uncollapsed(variables.stf,request.w);
if isfield(request,'isDoseAlone') && any(w > 0)
    [stf,w] = matRad_invRobWeightedBeams(stf,w);
end
% Every engine heeds the isocentre, whatever it makes of a scenario's shift.
for i = 1:numel(stf)
    stf(i).isoCenter = double(stf(i).isoCenter) + reshape(request.shift,size(stf(i).isoCenter));
end
pln.multScen = invRob.ErrorScenario();
engine = DoseEngines.matRad_DoseEngineBase.getEngineFromPln(pln);
[ct,cst] = matRad_invRobWithRim(ct,cst,matRad_invRobRim(ct,cst,engine));
[ct,pln] = withRangeError(ct,pln,stf,engine,request.relative,request.absolute);
if any(strcmp(class(engine),strcat('DoseEngines.matRad_', ...
        {'PhotonPencilBeamSVD','ParticleHongPencilBeam','ParticleAnalyticalBortfeld'},'Engine')))
    pln.propDoseCalc = feval(['invRob.Gapless' engine.shortName],pln);
end

resultGUI = matRad_calcDoseForward(ct,cst,stf,pln,w);
if request.rbe ~= 1
    resultGUI.RBExDose = request.rbe * resultGUI.physicalDose;
end

end

function indices = indicesOf(runs)
% Each row has the first index and the length of a run.
indices = ones(sum(runs(:,2)),1);
if ~isempty(runs)
    lasts = runs(:,1) + runs(:,2) - 1;
    indices(cumsum([1; runs(1:end - 1,2)])) = runs(:,1) - [0; lasts(1:end - 1)];
end
indices = cumsum(indices);
end

function [stf,w] = uncollapsed(stf,w)
% matRad_collapseStf leaves one weight for a beam or a ray, which each of its beamlets gets.
if ~all(isfield(stf,{'ray','numOfBixelsPerRay'}))
    return;
end
weights = mat2cell(w(:),[stf.totalNumOfBixels]);
for i = 1:numel(stf)
    counts = double(stf(i).numOfBixelsPerRay(:));
    if isscalar(weights{i})
        weights{i} = repmat(weights{i},sum(counts),1);
    elseif numel(weights{i}) == numel(counts)
        weights{i} = repelem(weights{i},counts);
    end
    stf(i).numOfRays = numel(counts);
    stf(i).totalNumOfBixels = numel(weights{i});
end
w = vertcat(weights{:});
end

function pln = withoutExtras(pln,keepsTails)
% What matRad's pencil beams do by default, and the dose does not need.
name = '';
if isfield(pln.propDoseCalc,'engine')
    name = pln.propDoseCalc.engine;
end
isOneOf = @(names) any(strcmpi(name,[{''} names]));
if strcmp(pln.radiationMode,'photons')
    if keepsTails && isOneOf({'SVDPB'})
        pln.propDoseCalc.enableDijSampling = false;
    end
elseif isOneOf({'HongPB','AnalyticalPB','SubsamplingPB'})
    % The engine turns it on again for a biological model that needs it.
    pln.propDoseCalc.calcLET = false;
end
end

function [ct,pln] = withRangeError(ct,pln,stf,engine,relative,absolute)
% Some engines pass over a scenario's range error.
isSampled = isa(engine,'DoseEngines.matRad_ParticleFineSamplingPencilBeamEngine');
engine = engine.shortName;
if absolute ~= 0 && (isSampled || any(strcmp(engine,{'FRED','MCsquare','ompMC'})))
    refuse(engine,'a range error in mm');
elseif relative ~= 0 && any(strcmp(engine,{'MCsquare','ompMC'}))
    refuse(engine,'a range error');
elseif relative ~= 0 && isSampled
    % Denser tissue lengthens each radiological depth by the same share.
    settings = pln.propDoseCalc;
    if ~(isfield(ct,'cube') && isfield(settings,'useGivenEqDensityCube') && settings.useGivenEqDensityCube)
        ct = matRad_calcWaterEqD(ct,stf);
    end
    ct.cube = {(1 + relative) * ct.cube{1}};
    pln.propDoseCalc.useGivenEqDensityCube = true;
    relative = 0;
end
pln.multScen.setError([0 0 0],relative,absolute);
end

function refuse(engine,what)
error('invRob:input',['matRad''s dose engine %s cannot apply %s. Leave that error out, or ' ...
    'choose another engine in pln.propDoseCalc.engine.'],engine,what);
end
