function reply = invRobSession(step,request)
% The Octave half of MatRadSession. An error comes back as reply.error, so
% that whatever oct2py raises means that Octave itself has failed.

folder = pwd();
try
    request = decode(request);
    switch step
        case 'start'
            reply = start(request);
        case 'task'
            reply = invRobSessionTask(patient(request),request);
        case {'part','merge'}
            reply = invRobSessionDij(step,loadFiles(request.files,{'task','pln'}),request);
        case 'cubes'
            reply = invRobSessionDose(matRad_invRobBeamCubes(request.doses,1),request);
        case 'forward'
            reply = invRobSessionDose(matRad_invRobForward(patient(request),request.forward),request);
        case 'cube'
            resultGUI = matRad_invRobForward(patient(request),request.forward);
            reply.cube = resultGUI.(request.quantity);
        case 'scenarios'
            reply.table = matRad_invRobScenarios(patient(request));
    end
catch failure
    message = failure.message;
    if ~strcmp(failure.identifier,'invRob:input') && ~isempty(failure.stack)
        message = sprintf('%s (in %s)',strtrim(message),failure.stack(1).name);
    end
    reply = struct('error',uint8(message),'unreadable',strcmp(failure.identifier,'invRob:unreadable'));
end
% oct2py exchanges its files here, and a dose engine that fails may leave us elsewhere.
cd(folder);
fprintf('\n');
end

function reply = start(request)
crash_dumps_octave_core(false);
warning('off','backtrace');
state = warning('off','all');
addpath(request.root,request.plugin,fullfile(request.plugin,'private'));
matRad_cfg = matRad_rc(false);
warning(state);
matRad_cfg.disableGUI = true;
matRad_cfg.logLevel = 3;
reply.started = true;
end

function variables = patient(request)
variables = loadFiles(request.files,{'ct','cst','pln','stf'});
end

function variables = loadFiles(files,wanted)
persistent loadedFiles loadedVariables
if ~isequal({files,wanted},loadedFiles)
    loadedFiles = {};
    loadedVariables = struct();
    for i = 1:numel(files)
        try
            content = load(files{i}.path,wanted{:});
            names = fieldnames(content);
        catch
            error('invRob:unreadable','Octave cannot read the file. Save it with save -v7.');
        end
        if files{i}.copied
            content = restore(decode(content));
        end
        for name = names'
            loadedVariables.(name{1}) = content.(name{1});
        end
    end
    loadedFiles = {files,wanted};
end
variables = loadedVariables;
end

function variables = restore(variables)
% In a copy made by Python, struct arrays are cells and objects are structs.
if isfield(variables,'stf')
    variables.stf = asArray(variables.stf);
end
for field = {'bioModel','multScen'; 'model','shortName'}
    if isfield(variables,'pln') && isfield(variables.pln,field{1}) && isfield(variables.pln.(field{1}),'className')
        model = variables.pln.(field{1});
        object = feval(model.className);
        model.model = object.(field{2});
        variables.pln.(field{1}) = model;
    end
end
end

function array = asArray(array)
if iscell(array) && ~isempty(array) && all(cellfun('isclass',array(:),'struct'))
    array = [array{:}];
end
if isstruct(array)
    values = struct2cell(array);
    nested = cellfun('isclass',values,'cell') | cellfun('isclass',values,'struct');
    values(nested) = cellfun(@asArray,values(nested),'UniformOutput',false);
    array = reshape(cell2struct(values,fieldnames(array),1),size(array));
end
end

function value = decode(value)
if iscell(value)
    value = cellfun(@decode,value,'UniformOutput',false);
elseif isfield(value,'utf8Bytes')
    value = char(value.utf8Bytes(:)');
elseif isstruct(value)
    for name = fieldnames(value)'
        value.(name{1}) = decode(value.(name{1}));
    end
end
end
