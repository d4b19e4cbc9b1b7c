function isTable = matRad_invRobIsTable(multScen)
% Whether pln.multScen is a saved model whose scenarios only its table tells
%
% From the struct of a random model, matRad may draw another sample.

isTable = isstruct(multScen) && all(isfield(multScen,{'scenForProb','scenProb','shortName'})) && ...
    any(strcmp(multScen.shortName,{'listedScen','rndScen'})) && size(multScen.scenForProb,2) == 6;

end
