function plan = matRad_invRobDeliver(engine,planFile,workspaces,options,flags,folder)
% Loads a plan, after making it deliverable if the options ask for that
%
% input:
%   engine:         from matRad_invRobSetup
%   planFile:       the plan's file
%   workspaces:     cell array of the files of its case
%   options, flags: from matRad_invRobOptions
%   folder:         a temporary folder
%
% output:
%   plan:           the variables of a plan file

plan = load(planFile);
isAsked = ~isempty(flags.deliver) || (isfield(options,'deliver') && options.deliver);
% The navigator may have done it already.
if isAsked && ~isfield(plan,'fluenceW')
    fileName = fullfile(folder,'deliverable.mat');
    words = cellfun(@(file) ['--workspace=' file],workspaces,'UniformOutput',false);
    matRad_invRobCall(engine,[{'deliver',planFile} flags.deliver words {'--out',fileName}],folder);
    plan = load(fileName);
end

end
