classdef ErrorScenario < matRad_NominalScenario
% One scenario with a given setup and range error, which no model of matRad lets a caller set

    methods
        function this = ErrorScenario()
            this@matRad_NominalScenario();
        end

        function setError(this,shift,relativeRange,absoluteRange)
            this.isoShift = shift;
            this.relRangeShift = relativeRange;
            this.absRangeShift = absoluteRange;
            this.maxRelRangeShift = abs(relativeRange);
            this.maxAbsRangeShift = abs(absoluteRange);
            this.scenForProb = [1 shift absoluteRange relativeRange];
        end
    end
end
