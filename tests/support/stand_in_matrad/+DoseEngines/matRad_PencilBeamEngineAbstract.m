classdef matRad_PencilBeamEngineAbstract < DoseEngines.matRad_DoseEngineBase
    properties
        ignoreOutsideDensities = true;
    end
end
