classdef matRad_DoseOptimizationFunction
    methods
        function s = struct(~)
            s.className = 'DoseConstraints.matRad_MinMaxDose';
            s.parameters = {45,56,2};
        end
    end
end
