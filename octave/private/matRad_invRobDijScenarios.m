function [model,multScen,notes] = matRad_invRobDijScenarios(ct,pln,options)
% The scenario model for which a dij is computed
%
% input:
%   options:    struct with any of setup, rangePercent and rangeMm, which then
%               take the place of the errors in pln.multScen
%
% output:
%   model:      a matRad_ScenarioModel
%   multScen:   for the pln of that dij: settings from which matRad builds the
%               same model again, or else the model itself
%   notes:      cell array of what the user should know

notes = {};
multScen = 'nomScen';
if isfield(pln,'multScen')
    multScen = pln.multScen;
end
if matRad_invRobIsTable(multScen)
    model = listed(multScen.scenForProb,multScen.scenProb,ct);
    if isfield(multScen,'nSamples')
        % A sample stays one by name.
        multScen.scenForProb = model.scenForProb;
        multScen.scenProb = model.scenProb;
        multScen.linearMask = model.linearMask;
    else
        multScen = model;
    end
else
    model = matRad_ScenarioModel.create(multScen,ct);
    if strcmp(model.shortName,'rndScen')
        multScen = model;
    end
end
phases = unique(model.scenForProb(:,1));

if any(isfield(options,{'setup','rangePercent','rangeMm'}))
    [errors,notes] = errorsOf(options,pln.radiationMode);
    [~,rows] = ismember(phases,model.ctScenProb(:,1));
    shares = model.ctScenProb(rows,2);
    table = [kron(phases,ones(size(errors,1),1)) repmat(errors,numel(phases),1)];
    model = listed(table,kron(shares,density(errors)),ct);
    multScen = model;
    if size(errors,1) == 1
        multScen = struct('model','nomScen');
        if ct.numOfCtScen > 1
            multScen.ctScenProb = [phases shares];
        end
        model = matRad_ScenarioModel.create(multScen,ct);
    end
elseif numel(phases) > 1 && any(any(model.scenForProb(:,2:end)))
    % With phases and errors, no reader can trust a dij to follow one of matRad's own models.
    weights = model.scenProb;
    if numel(weights) ~= size(model.scenForProb,1)
        weights = density(model.scenForProb(:,2:end));
    end
    model = listed(model.scenForProb,weights,ct);
    multScen = model;
end
if isstruct(multScen) && isequal(fieldnames(multScen),{'model'})
    multScen = multScen.model;
end

end

function [errors,notes] = errorsOf(options,radiationMode)
sizes = struct('setup',0,'rangePercent',0,'rangeMm',0);
for name = reshape(intersect(fieldnames(sizes),fieldnames(options)),1,[])
    sizes.(name{1}) = double(options.(name{1}));
end
notes = {};
if strcmp(radiationMode,'photons') && any(sizes.setup) && ~sizes.rangePercent && ~sizes.rangeMm
    notes{1} = ['Photons need no scenarios for a setup error, so only the nominal dij is computed. ' ...
        'Give the error as setup_mm in the protocol.'];
    sizes.setup = 0;
end
errors = matRad_invRobErrorBall(sizes.setup,sizes.rangeMm,sizes.rangePercent / 100);
end

function model = listed(table,weights,ct)
if max(table(:,1)) > ct.numOfCtScen
    error('invRob:input','ct has no phase %d, which pln.multScen asks for.',max(table(:,1)));
end
model = invRob.ListedScenarios(struct('scenForProb',table,'scenProb',weights,'numOfAvailableCtScen',ct.numOfCtScen));
end

function weights = density(errors)
% As in matRad's worst-case model, the largest error of each kind counts as a standard deviation.
weights = exp(-sum((errors ./ max(max(abs(errors),[],1),realmin)) .^ 2,2) / 2);
weights = weights / sum(weights);
end
