classdef matRad_NominalScenario < handle
    properties
        isoShift; relRangeShift; absRangeShift; maxRelRangeShift; maxAbsRangeShift; scenForProb;
    end
end
