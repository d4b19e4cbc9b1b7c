function table = matRad_invRobScenarios(variables)
% Lists the errors of the scenario model that matRad builds from pln.multScen
%
% input:
%   variables:  struct of ct and pln
%
% output:
%   table:      the model's scenForProb: for each scenario the CT phase, the
%               shift, and the absolute and the relative range error

model = 'nomScen';
if isfield(variables.pln,'multScen')
    model = variables.pln.multScen;
end
model = matRad_ScenarioModel.create(model,variables.ct);
table = model.scenForProb;

end
