function computed = matRad_invRobCompute(engine,commands,dij,cst,pln,options)
% Hands a case to the engine, and loads the front or plan that it computes
%
% input:
%   engine:         from matRad_invRobSetup
%   commands:       cell array of commands, each a cell array of its name and
%                   its options. They are tried until one writes a file.
%   dij, cst, pln:  as in matRad
%   options:        struct, which may hold a protocol
%
% output:
%   computed:       the variables of that file, and cst and pln as plain data

matRad_cfg = MatRad_Config.instance();
if ~isfield(dij,'physicalDose') || ~iscell(cst)
    matRad_cfg.dispError('Expected dij with a physicalDose, and cst as a cell array. Check the order of the arguments.');
end

[folder,removeFolder] = matRad_invRobTempFolder(); %#ok<ASGLU>

protocol = {};
if isfield(options,'protocol')
    protocol = {matRad_invRobProtocolFile(options.protocol,folder)};
end
[workspace,saved] = matRad_invRobSaveWorkspace(folder,struct('dij',dij,'cst',{cst},'pln',pln));

for i = 1:numel(commands)
    words = commands{i};
    fileName = fullfile(folder,[words{1} '.mat']);
    matRad_invRobCall(engine,[words(1) {workspace} protocol words(2:end) {'--out',fileName}],folder);
    if isfile(fileName)
        break;
    end
end

computed = load(fileName);
computed.cst = saved.cst;
computed.pln = saved.pln;

end
