classdef matRad_ScenarioModel < handle
% A setup error of 3 mm to either side.
    properties
        shortName = 'rndScen';
        linearMask = [1 1 1; 1 3 1; 1 2 1];
        scenForProb = [1 0 0 0 0 0; 1 3 0 0 0 0; 1 -3 0 0 0 0];
    end
    methods (Static)
        function model = create(varargin)
            model = matRad_ScenarioModel();
        end
    end
end
