function isTable = matRad_invRobIsTable(multScen)
% Whether pln.multScen is a saved model whose scenarios only its table tells
%
% From such a struct matRad would make the nominal scenario, or draw another sample.

isTable = isstruct(multScen) && all(isfield(multScen,{'scenForProb','scenProb','shortName'})) && ...
    any(strcmp(multScen.shortName,{'listedScen','rndScen'})) && size(multScen.scenForProb,2) == 6;

end
