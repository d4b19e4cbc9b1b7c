function resultGUI = matRad_invRobChoose(engine,command,front,dij,ct,options,flags)
% Has the engine choose a plan from a front, and computes its dose in matRad
%
% input:
%   engine:     from matRad_invRobSetup
%   command:    cell array of 'pick' or 'navigate', and any fixed options
%   front:      a front, or the name of its file
%   dij, ct:    as in matRad; ct may be empty
%   options, flags: from matRad_invRobOptions
%
% output:
%   resultGUI:  see matRad_invRobPlan

matRad_cfg = MatRad_Config.instance();
[folder,removeFolder] = matRad_invRobTempFolder(); %#ok<ASGLU>

frontFile = '';
if ischar(front) || isstring(front)
    [front,frontFile] = loadFront(matRad_invRobFullPath(front));
end
if ~isfield(front,'w') || ~isfield(dij,'physicalDose')
    matRad_cfg.dispError('Expected a front from matRad_invRobFront, or its file, and then dij.');
elseif size(front.w,1) ~= matRad_invRobBeamlets(dij)
    matRad_cfg.dispError('The front has %d beamlets, but dij has %d. Give the dij that the front was computed for.', ...
        size(front.w,1),matRad_invRobBeamlets(dij));
end

% The engine checks the front against this dij, whatever file the rest comes from.
saved.dij = dij;
if ~isempty(ct)
    saved.ct = ct;
end
if isfield(options,'stf')
    saved.stf = options.stf;
elseif isfield(front,'stf')
    saved.stf = front.stf;
end
if isfield(options,'workspace')
    files = {matRad_invRobFullPath(options.workspace)};
elseif all(isfield(front,{'cst','pln'}))
    files = {};
    saved.cst = front.cst;
    saved.pln = front.pln;
else
    files = recordedWorkspace(front,frontFile);
end
[files{end + 1},saved] = matRad_invRobSaveWorkspace(folder,saved);
words = [flags.(command{1}) command(2:end) cellfun(@(file) ['--workspace=' file],files,'UniformOutput',false)];

if isempty(frontFile)
    frontFile = fullfile(folder,'front.mat');
    front = rmfield(front,intersect(fieldnames(front),{'cst','pln','stf'})); %#ok<NASGU>
    save(frontFile,'-v7','-struct','front');
end

planFile = fullfile(folder,'plan.mat');
matRad_invRobCall(engine,[command(1) {frontFile} words {'--out',planFile}],folder);
if ~isfile(planFile)
    matRad_cfg.dispError('No plan was accepted.');
end
pln = [];
if isfield(saved,'pln')
    pln = saved.pln;
end
plan = matRad_invRobDeliver(engine,planFile,files,options,flags,folder);
resultGUI = matRad_invRobResult(engine,plan,dij,pln,options);

end

function [front,fileName] = loadFront(fileName)
% The file's name is kept only if the engine can read the file as it is.
try
    front = load(fileName,'-mat');
catch failure
    matRad_cfg = MatRad_Config.instance();
    matRad_cfg.dispError('The front %s cannot be read: %s',fileName,failure.message);
end
if isfield(front,'front')
    front = front.front;
end
if isfield(front,'cst')
    fileName = '';
end
end

function files = recordedWorkspace(front,frontFile)
% Where it was, or else beside the front, as after moving a whole folder.
files = {};
if isfield(front,'workspace')
    files = front.workspace(:)';
end
for i = 1:numel(files)
    if ~isfile(files{i})
        files{i} = fullfile(fileparts(frontFile),regexprep(files{i},'.*[\\/]',''));
    end
end
if isempty(files) || ~all(isfile(files))
    matRad_cfg = MatRad_Config.instance();
    matRad_cfg.dispError('The workspace file of this front is not there. Name it with the option ''workspace''.');
end
end
