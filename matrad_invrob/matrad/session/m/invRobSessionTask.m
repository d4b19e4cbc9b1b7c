function reply = invRobSessionTask(variables,request)
% Settles the pln, the beams and the scenarios of a dij. request.out receives
% the task for invRobSessionDij, and the pln of the new workspace.

if ~all(isfield(variables,{'ct','cst'}))
    error('invRob:input','the file must hold both ct and cst.');
end
ct = variables.ct;
cst = variables.cst;
cst(:,end+1:6) = {[]};
for i = 1:size(cst,1)
    cst{i,4} = contours(cst{i,4},ct);
end
stored = struct();
if isfield(variables,'pln')
    stored = matRad_invRobPlainPln(variables.pln);
end
[stf,lack] = ownBeams(variables);
pln = invRobSessionPln(stored,stf,request.pln);

% One model for all steps: random scenarios are drawn anew whenever one is made.
[model,multScen,notes] = matRad_invRobDijScenarios(ct,pln,request.options);
reason = lack;
if ~isempty(stf)
    reason = otherBeams(stf,pln,stored,request.pln);
end
reply.keepsStf = ~isempty(stf) && isempty(reason);
if ~reply.keepsStf
    stf = newBeams(ct,cst,pln,model,request.options);
end
pln.multScen = multScen;
if ~isempty(reason)
    notes{end + 1} = sprintf('The file''s stf is not kept, since %s. matRad made new beams, with %d beamlets.', ...
        reason,sum([stf.totalNumOfBixels]));
end
pln.propStf.isoCenter = vertcat(stf.isoCenter);
if isfield(request.options,'doseGrid')
    pln.propDoseCalc.doseGrid = matRad_invRobDoseGrid(request.options.doseGrid,ct,stf);
end

[task,more] = matRad_invRobDijTask(ct,cst,stf,pln,model);
saved = matRad_invRobPlainData(struct('task',task,'pln',pln));
save('-binary',request.out,'-struct','saved');

for note = [notes more]
    fprintf('\nnote: %s\n',note{1});
end
reply.division = task.division;
reply.errors = size(task.errors,1);
reply.rays = [task.stf.numOfRays];
reply.beamlets = [task.stf.totalNumOfBixels];
reply.ctVoxels = prod(ct.cubeDim);
steps = struct2cell(pln.propDoseCalc.doseGrid.resolution);
reply.voxelVolume = prod([steps{:}]);
reply.phases = numel(task.phases);
end

function phases = contours(phases,ct)
% matRad wants a column of indices for each CT phase.
if ~iscell(phases) || isempty(phases)
    phases = {phases};
end
for i = 1:numel(phases)
    if isempty(phases{i})
        phases{i} = zeros(0,1);
    elseif islogical(phases{i})
        phases{i} = find(phases{i});
    end
    phases{i} = double(phases{i}(:));
end
if isfield(ct,'numOfCtScen')
    phases(end + 1:ct.numOfCtScen) = phases(end);
end
end

function [stf,lack] = ownBeams(variables)
% The file's stf, or why matRad cannot compute with it.
stf = [];
lack = '';
if ~isfield(variables,'stf') || isempty(variables.stf)
    return;
end
needed = {'gantryAngle','couchAngle','isoCenter','bixelWidth','radiationMode','sourcePoint', ...
    'ray','numOfRays','totalNumOfBixels'};
missing = needed(~isfield(variables.stf,needed));
if isempty(missing)
    stf = reshape(variables.stf,1,[]);
else
    lack = sprintf('it has no field %s',missing{1});
end
end

function reason = otherBeams(stf,pln,stored,given)
% Why pln asks for other beams than stf has; empty if it does not.
asked = pln.propStf;
asked.radiationMode = pln.radiationMode;
asked.machine = pln.machine;
pairs = {
    % in pln                    in stf
    'radiationMode',            'radiationMode'
    'machine',                  'machine'
    'gantryAngles',             'gantryAngle'
    'couchAngles',              'couchAngle'
    'bixelWidth',               'bixelWidth'
    'isoCenter',                'isoCenter'
    'longitudinalSpotSpacing',  'longitudinalSpotSpacing'};
reason = '';
for pair = pairs'
    if isfield(asked,pair{1}) && isfield(stf,pair{2}) && ~fits(asked.(pair{1}),{stf.(pair{2})},pair{1})
        reason = sprintf('it does not have the %s asked for',pair{1});
        return;
    end
end

% Of any other setting stf shows nothing, so the file's pln is taken to be the one that made it.
if isfield(given,'propStf')
    shown = [pairs(isfield(stf,pairs(:,2)),1); {'numOfBeams'}];
    for name = reshape(setdiff(fieldnames(given.propStf),shown),1,[])
        if ~isfield(stored,'propStf') || ~isfield(stored.propStf,name{1}) || ...
                ~isequal(stored.propStf.(name{1}),given.propStf.(name{1}))
            reason = sprintf('pln.propStf.%s was changed',name{1});
            return;
        end
    end
end
end

function isSame = fits(asked,ofBeams,name)
% One value of pln may stand for all beams. An import leaves NaN for what it does not know.
if isempty(asked) || any(cellfun(@isempty,ofBeams))
    isSame = true;
elseif ischar(asked) || any(cellfun(@ischar,ofBeams))
    isSame = all(strcmp(asked,ofBeams));
else
    own = double(vertcat(ofBeams{:}));
    isAngle = any(strcmp(name,{'gantryAngles','couchAngles'}));
    if isAngle || size(own,2) == 1
        asked = asked(:);
    elseif numel(asked) == size(own,2)
        asked = asked(:)';
    end
    isSame = isequal(size(asked),size(own)) || (~isAngle && isequal(size(asked),[1 size(own,2)]));
    if isSame
        % An import measures the spot spacing of each beam, and pln has that of one.
        apart = own - double(asked);
        if isAngle
            apart = mod(apart + 180,360) - 180;
        elseif size(own,2) == 1
            apart = min(abs(apart));
        end
        isSame = ~any(abs(apart(:)) > 0.01);
    end
end
end

function stf = newBeams(ct,cst,pln,model,options)
if ischar(pln.propStf.bixelWidth) || any(isnan(pln.propStf.bixelWidth))
    error('invRob:input',['new beams are needed, and pln.propStf.bixelWidth is ''%s'', as in an imported plan. ' ...
        'Give --bixel-width, or keep the beams of the plan''s own stf.'],num2str(pln.propStf.bixelWidth));
end
% matRad finds the margins in the first rows of its own gridded models, which a list reorders.
if any(isfield(options,{'setup','rangePercent','rangeMm'})) || ~any(strcmp(pln.multScen.model,{'wcScen','impScen'}))
    pln.multScen = model;
end
stf = matRad_generateStf(ct,cst,pln);
end
