function front = matRad_invRobFront(dij,cst,pln)
% Computes the Pareto front of the dose objectives against the robustness
% level r
%
% call:
%   front = matRad_invRobFront(dij,cst,pln)
%
% input:
%   dij:    matRad dij struct
%   cst:    matRad cst cell array
%   pln:    matRad pln struct, with these optional fields in pln.propOpt.invRob
%           protocol:   name of a protocol file, or the same as a struct;
%                       without it, the goals in cst are used
%           method:     'exact' (default), 'levels' or 'sdp'
%           tolerance:  the gap at which to stop (default 0.04)
%           solver:     the solver for the linear programs
%           timeLimit:  in seconds
%
% output:
%   front:  struct with, among others,
%           w:              weights per fraction, beamlets x plans
%           r:              robustness levels, 1 x plans
%           objectives:     Gy for the whole course, objectives x plans
%           objectiveNames: their names
%           gap:            the certified gap
%           cst, pln:       what matRad_invRobPlan needs of them
%
% References
%   Schroeder, Censor, Suess, Kuefer, arXiv:2601.17750

narginchk(3,3);
engine = matRad_invRobSetup();
[options,flags] = matRad_invRobOptions(pln);
if ~isfield(dij,'physicalDose') || ~iscell(cst)
    matRad_cfg = MatRad_Config.instance();
    matRad_cfg.dispError('Expected dij with a physicalDose, and cst as a cell array. Check the order of the arguments.');
end

[folder,removeFolder] = matRad_invRobTempFolder(); %#ok<ASGLU>

if ~isfield(options,'protocol')
    protocol = {};
elseif ischar(options.protocol)
    protocol = {matRad_invRobFullPath(options.protocol)};
else
    protocol = {fullfile(folder,'protocol.json')};
    matRad_invRobSaveJson(protocol{1},options.protocol);
end

[workspace,saved] = matRad_invRobSaveWorkspace(folder,struct('dij',dij,'cst',{cst},'pln',pln));
frontFile = fullfile(folder,'front.mat');
matRad_invRobCall(engine,[{'front',workspace} protocol flags.front {'--out',frontFile}],folder);

front = load(frontFile);
front.cst = saved.cst;
front.pln = saved.pln;

end
