function reply = invRobSessionDij(variables,request)
% Computes stf and dij, and saves the workspace as request.out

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
    stored = variables.pln;
end
pln = completePln(stored,request.pln);

% One model for both steps: random scenarios are drawn anew whenever one is made.
withModel = pln;
withModel.multScen = matRad_ScenarioModel.create(pln.multScen,ct);
stf = matRad_generateStf(ct,cst,withModel);
dij = matRad_calcDoseInfluence(ct,cst,stf,withModel);

pln.propStf.isoCenter = vertcat(stf.isoCenter);
if strcmp(pln.multScen.model,'rndScen')
    pln.multScen = withModel.multScen;
elseif numel(fieldnames(pln.multScen)) == 1
    pln.multScen = pln.multScen.model;
end

workspace = matRad_invRobPlainData(struct('ct',ct,'cst',{cst},'pln',pln,'stf',stf,'dij',dij));
% A MAT file counts 12 bytes for each sparse entry, where Octave counts 16.
if 0.75 * sizeof(workspace.dij) < 1.9e9
    save('-v7',request.out,'-struct','workspace');
else
    warning('The dij is too large for a MAT file. It is saved in Octave''s binary format.');
    save('-binary',request.out,'-struct','workspace');
end
reply.saved = true;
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

function pln = completePln(stored,given)
for name = {'multScen','bioModel'}
    if isfield(stored,name{1}) && ischar(stored.(name{1}))
        stored.(name{1}) = struct('model',stored.(name{1}));
    elseif has(stored,[name {'className'}])
        stored.(name{1}) = settings(stored.(name{1}));
    end
end
% What the file chose for other beams, particles or models does not carry over.
if changes(stored,given,{'radiationMode'})
    stored = without(stored,{'machine'},{'bioModel'},{'bioParam'},{'propOpt'}, ...
        {'propStf','generator'},{'propDoseCalc','engine'});
end
if changes(stored,given,{'propStf','gantryAngles'})
    stored = without(stored,{'propStf','couchAngles'});
    if has(stored,{'propStf','isoCenter'})
        stored.propStf.isoCenter = unique(stored.propStf.isoCenter,'rows');
    end
end
if changes(stored,given,{'multScen','model'})
    stored = without(stored,{'multScen'});
end
if changes(stored,given,{'bioModel','model'})
    stored = without(stored,{'bioModel'});
end
if has(given,{'propDoseCalc','doseGrid'})
    stored = without(stored,{'propDoseCalc','doseGrid'});
end

pln = struct('radiationMode','photons','machine','Generic','numOfFractions',30);
pln.multScen.model = 'nomScen';
pln.propStf = struct('gantryAngles',[],'couchAngles',0,'bixelWidth',5);
pln.propDoseCalc.doseGrid.resolution = struct('x',5,'y',5,'z',5);
pln = merge(merge(pln,stored),given);

if ~has(pln,{'bioModel','model'})
    matRad_cfg = MatRad_Config.instance();
    pln.bioModel.model = matRad_cfg.defaults.bioModel.(pln.radiationMode);
end
if numel(fieldnames(pln.bioModel)) == 1
    pln.bioModel = pln.bioModel.model;
end

beams = numel(pln.propStf.gantryAngles);
if beams == 0
    error('invRob:input','the file has no beams. Give the gantry angles.');
elseif isscalar(pln.propStf.couchAngles)
    pln.propStf.couchAngles = repmat(pln.propStf.couchAngles,1,beams);
elseif numel(pln.propStf.couchAngles) ~= beams
    error('invRob:input','there are %d gantry angles but %d couch angles.', ...
        beams,numel(pln.propStf.couchAngles));
end
pln.propStf.numOfBeams = beams;
end

function kept = settings(model)
% Of a saved object, what matRad lets a caller set.
kept.model = model.model;
description = meta.class.fromName(model.className);
for property = description.PropertyList'
    if strcmp(property{1}.SetAccess,'public') && ~property{1}.Constant && ...
            isfield(model,property{1}.Name) && ~isempty(model.(property{1}.Name))
        kept.(property{1}.Name) = model.(property{1}.Name);
    end
end
end

function found = has(s,path)
found = isfield(s,path{1}) && (isscalar(path) || has(s.(path{1}),path(2:end)));
end

function differs = changes(stored,given,path)
differs = has(stored,path) && has(given,path) && ...
    ~isequal(getfield(stored,path{:}),getfield(given,path{:}));
end

function s = without(s,varargin)
for path = varargin(cellfun(@(p) has(s,p),varargin))
    name = path{1}{1};
    if isscalar(path{1})
        s = rmfield(s,name);
    else
        s.(name) = without(s.(name),path{1}(2:end));
    end
end
end

function s = merge(s,changed)
for name = fieldnames(changed)'
    value = changed.(name{1});
    if isstruct(value) && isfield(s,name{1}) && isstruct(s.(name{1}))
        value = merge(s.(name{1}),value);
    end
    s.(name{1}) = value;
end
end
