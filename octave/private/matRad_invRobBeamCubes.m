function resultGUI = matRad_invRobBeamCubes(doses,scenario)
% Computes a plan's cubes from the dose of each beam, as the engine read it
%
% input:
%   doses:      from the engine: dij, with a column for each beam, and plan
%   scenario:   the scenario's number
%
% output:
%   resultGUI:  from matRad_calcCubes, with the plan's weights

resultGUI = matRad_calcCubes(ones(size(doses.dij.beamNum)),doses.dij,scenario);
for name = fieldnames(doses.plan)'
    resultGUI.(name{1}) = doses.plan.(name{1});
end

end
