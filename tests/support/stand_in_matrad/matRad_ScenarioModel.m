classdef matRad_ScenarioModel < handle
% A setup error of 3 mm to either side, under any name but 'nomScen'.
    properties
        shortName = 'rndScen';
        linearMask = [1 1 1; 1 3 1; 1 2 1];
        scenForProb = [1 0 0 0 0 0; 1 3 0 0 0 0; 1 -3 0 0 0 0];
        scenMask = true(1,3);
        ctScenProb = [1 1];
        scenProb; scenWeight; ctScenIx; numOfCtScen; numOfAvailableCtScen;
        isoShift; relRangeShift; absRangeShift; maxRelRangeShift; maxAbsRangeShift;
        totNumShiftScen; totNumRangeScen; totNumScen;
    end
    methods (Static)
        function model = create(settings,ct)
            model = matRad_ScenarioModel();
            if isequal(settings,'nomScen') || (isfield(settings,'model') && strcmp(settings.model,'nomScen'))
                phases = (1:numel(ct.cubeHU))';
                model.shortName = 'nomScen';
                model.linearMask = [phases ones(numel(phases),2)];
                model.scenForProb = [phases zeros(numel(phases),5)];
                model.scenMask = true(size(phases));
                model.ctScenProb = [phases ones(size(phases)) / numel(phases)];
            end
        end
    end
end
