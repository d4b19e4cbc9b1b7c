function engine = matRad_invRobSetup(program)
% Finds the Python engine of matRad-invRob, or says how to install it.
% The other matRad_invRob functions call it themselves.
%
% call:
%   engine = matRad_invRobSetup()
%   engine = matRad_invRobSetup(program)
%
% input:
%   program:    (optional) the program matrad-invrob, or the Python it is
%               installed in. It is kept for this session in the environment
%               variable MATRAD_INVROB_ENGINE, which may be set instead.
%               Without either, the installation that these files belong to
%               is tried, and then the system's path.
%
% output:
%   engine:     struct with the command (a cell array) and its version

persistent found foundFor

if ~exist('MatRad_Config','file')
    error('matRad:Error','matRad is not on the path. Run matRad_rc in its folder first.');
end
matRad_cfg = MatRad_Config.instance();

if nargin < 1
    program = located(getenv('MATRAD_INVROB_ENGINE'));
elseif ischar(program) || isstring(program)
    program = located(char(program));
else
    matRad_cfg.dispError('Give the engine as the path of a program.');
end

if nargin > 0 || isempty(found) || ~strcmp(program,foundFor)
    found = search(program);
    foundFor = program;
    setenv('MATRAD_INVROB_ENGINE',program);
    matRad_cfg.dispInfo('Using matrad-invrob %s: %s\n',found.version,strjoin(found.command,' '));
end

if nargout > 0
    engine = found;
end

end

function program = located(program)
% With its full path, since a relative one would fail after a cd. Windows lets .exe be left out.
withEnding = [program '.exe'];
if ispc && ~isempty(program) && ~strcmp(matRad_invRobFullPath(withEnding),withEnding)
    program = withEnding;
end
program = matRad_invRobFullPath(program);
end

function engine = search(program)
here = fileparts(mfilename('fullpath'));
if isempty(program)
    programs = [installedBeside(here) {'matrad-invrob','python3','python','py'}];
    problem = 'The engine matrad-invrob was not found.';
else
    programs = {program};
end

for i = 1:numel(programs)
    [~,name] = fileparts(programs{i});
    engine.command = programs(i);
    if strncmpi(name,'py',2)
        engine.command(2:3) = {'-m','matrad_invrob'};
    end
    [status,output] = matRad_invRobSystem([engine.command {'--version'}]);
    number = regexp(output,'version (\S+)','tokens','once');
    if status == 0 && ~isempty(number)
        engine.version = number{1};
        return;
    elseif ~isempty(program)
        problem = strtrim(sprintf('%s does not run the engine matrad-invrob.\n%s',program,output));
    end
end

source = fileparts(here);
if ~exist(fullfile(source,'pyproject.toml'),'file')
    source = '<folder or git address of matrad-invrob>';
end
if ispc
    python = 'py';
    ownPython = 'invrob-env\Scripts\python.exe';
else
    python = 'python3';
    ownPython = 'invrob-env/bin/python';
end
matRad_cfg = MatRad_Config.instance();
matRad_cfg.dispError(['%s\nIt needs Python 3.11 or later. To install it, type in a terminal:\n' ...
    '    %s -m venv invrob-env\n    %s -m pip install "%s"\n' ...
    'Then, here and from the same folder:\n    matRad_invRobSetup(''%s'')'], ...
    problem,python,ownPython,source,ownPython);
end

function programs = installedBeside(folder)
above = {fileparts(folder)};
for level = 2:5
    above{level} = fileparts(above{level - 1});
end
if exist(fullfile(above{1},'pyproject.toml'),'file')
    environment = fullfile(above{1},'.venv');
elseif ispc
    environment = above{4}; % Lib\site-packages\matrad_invrob\octave
else
    environment = above{5}; % lib/python3.x/site-packages/matrad_invrob/octave
end
programs = {fullfile(environment,'bin','matrad-invrob'),fullfile(environment,'Scripts','matrad-invrob.exe')};
programs = programs(isfile(programs));
end
