function pln = invRobSessionPln(stored,stf,given)
% The pln of a new dij: what is given, else what the file's pln says, else what
% its stf shows, else a default

isTable = isfield(stored,'multScen') && matRad_invRobIsTable(stored.multScen);
if isTable
    stored.multScen.model = stored.multScen.shortName;
    if strcmp(stored.multScen.model,'listedScen') && isfield(given,'multScen') && ~has(given,{'multScen','model'})
        error('invRob:input',['the scenarios of the file are a list, which no field of pln.multScen changes. ' ...
            'Give new sizes with --setup-mm and --range-percent, or a model with --scenarios.']);
    end
end
% A table of scenarios is kept whole, unless other scenarios are asked for.
keepsTable = isTable && ~isfield(given,'multScen');
for name = {'multScen','bioModel'}
    if isfield(stored,name{1}) && ischar(stored.(name{1}))
        stored.(name{1}) = struct('model',stored.(name{1}));
    elseif has(stored,[name {'className'}]) && ~(keepsTable && strcmp(name{1},'multScen'))
        stored.(name{1}) = matRad_invRobSettings(stored.(name{1}),'model');
    end
end
if ~isempty(stf) && (~has(stored,{'propStf','gantryAngles'}) || ...
        isequal(stored.propStf.gantryAngles(:)',[stf.gantryAngle]))
    stored = merge(shownBy(stf),stored);
end

% What the file chose for other beams, particles or models does not carry over.
if changes(stored,given,{'radiationMode'})
    stored = without(stored,{'machine'},{'bioModel'},{'bioParam'},{'propOpt'}, ...
        {'propStf','generator'},{'propDoseCalc','engine'});
    if strcmp(given.radiationMode,'photons')
        stored = without(stored,{'propStf','longitudinalSpotSpacing'});
    end
end
if changes(stored,given,{'propStf','gantryAngles'})
    stored = without(stored,{'propStf','couchAngles'});
    if has(stored,{'propStf','isoCenter'})
        stored.propStf.isoCenter = unique(stored.propStf.isoCenter,'rows');
    end
end
if changes(stored,given,{'propStf','bixelWidth'})
    stored = without(stored,{'propStf','collimation'});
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
pln = matRad_invRobPlainPln(merge(merge(pln,stored),given));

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

function pln = shownBy(stf)
pln.radiationMode = stf(1).radiationMode;
if isfield(stf,'machine')
    pln.machine = stf(1).machine;
end
pln.propStf = struct('gantryAngles',[stf.gantryAngle],'couchAngles',[stf.couchAngle], ...
    'bixelWidth',stf(1).bixelWidth,'isoCenter',vertcat(stf.isoCenter));
for name = {'longitudinalSpotSpacing','collimation'}
    if isfield(stf,name{1})
        pln.propStf.(name{1}) = stf(1).(name{1});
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
