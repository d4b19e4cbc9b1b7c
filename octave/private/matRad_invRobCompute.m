function computed = matRad_invRobCompute(engine,commands,dij,cst,pln,options,flags)
% Hands a case to the engine, and loads the front or plan that it computes
%
% input:
%   engine:         from matRad_invRobSetup
%   commands:       cell array of commands, each a cell array of its name and
%                   its options. They are tried until one writes a file.
%   dij, cst, pln:  as in matRad
%   options, flags: from matRad_invRobOptions
%
% output:
%   computed:       the variables of that file, and cst, pln and any stf as plain data

matRad_cfg = MatRad_Config.instance();
if ~isfield(dij,'physicalDose') || ~iscell(cst)
    matRad_cfg.dispError('Expected dij with a physicalDose, and cst as a cell array. Check the order of the arguments.');
end

[folder,removeFolder] = matRad_invRobTempFolder(); %#ok<ASGLU>

protocol = {};
if isfield(options,'protocol')
    protocol = {matRad_invRobProtocolFile(options.protocol,folder)};
end
saved = struct('dij',dij,'cst',{cst},'pln',pln);
if isfield(options,'stf')
    saved.stf = options.stf;
end
[workspace,saved] = matRad_invRobSaveWorkspace(folder,saved);

for i = 1:numel(commands)
    words = commands{i};
    fileName = fullfile(folder,[words{1} '.mat']);
    matRad_invRobCall(engine,[words(1) {workspace} protocol words(2:end) {'--out',fileName}],folder);
    if isfile(fileName)
        break;
    end
end

if strcmp(words{1},'optimize')
    computed = matRad_invRobDeliver(engine,fileName,{workspace},options,flags,folder);
else
    computed = load(fileName);
end
computed.cst = saved.cst;
computed.pln = saved.pln;
if isfield(saved,'stf')
    computed.stf = saved.stf;
end

end
