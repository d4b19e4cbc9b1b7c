function reply = invRobSession(step,request)
% The Octave half of MatRadSession. An error comes back as reply.error, so
% that whatever oct2py raises means that Octave itself has failed.

folder = pwd();
try
    request = decode(request);
    switch step
        case 'start'
            reply = start(request);
        case 'dij'
            reply = invRobSessionDij(loadFiles(request.files),request);
        case 'dose'
            reply = invRobSessionDose(loadFiles(request.files),request);
    end
catch failure
    message = failure.message;
    if ~strcmp(failure.identifier,'invRob:input') && ~isempty(failure.stack)
        message = sprintf('%s (in %s)',strtrim(message),failure.stack(1).name);
    end
    reply = struct('error',uint8(message));
end
% oct2py exchanges its files here, and a dose engine that fails may leave us elsewhere.
cd(folder);
fprintf('\n');
end

function reply = start(request)
crash_dumps_octave_core(false);
warning('off','backtrace');
state = warning('off','all');
addpath(request.root,request.helpers);
matRad_cfg = matRad_rc(false);
warning(state);
matRad_cfg.disableGUI = true;
matRad_cfg.logLevel = 3;
reply.started = true;
end

function variables = loadFiles(files)
persistent loadedFiles loadedVariables
if ~isequal(files,loadedFiles)
    loadedFiles = {};
    loadedVariables = struct();
    for i = 1:numel(files)
        try
            content = load(files{i}.path);
            names = fieldnames(content);
        catch
            error('invRob:input','Octave cannot read the file. Save it with save -v7.');
        end
        if files{i}.copied
            content = restore(decode(content));
        end
        for name = intersect(names',{'ct','cst','pln','stf','dij'})
            loadedVariables.(name{1}) = content.(name{1});
        end
    end
    loadedFiles = files;
end
variables = loadedVariables;
end

function variables = restore(variables)
% In a copy made by Python, struct arrays are cells and objects are structs.
if isfield(variables,'stf')
    variables.stf = asArray(variables.stf);
    for i = 1:numel(variables.stf)
        variables.stf(i).ray = asArray(variables.stf(i).ray);
    end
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
if iscell(array)
    array = [array{:}];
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
