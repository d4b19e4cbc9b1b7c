function resultGUI = matRad_calcCubes(w,dij,scenario)
% On the dose grid, and with an object in the result.
if nargin < 3
    scenario = 1;
end
resultGUI.w = w;
resultGUI.physicalDose = reshape(full(dij.physicalDose{scenario} * w),dij.doseGrid.dimensions);
if isfield(dij,'RBE')
    resultGUI.RBExDose = dij.RBE * resultGUI.physicalDose;
end
resultGUI.meta.model = matRad_ScenarioModel();
end
