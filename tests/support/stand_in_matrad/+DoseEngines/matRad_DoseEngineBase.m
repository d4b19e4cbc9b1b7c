classdef matRad_DoseEngineBase < handle
    properties
        shortName = 'plain';
        doseGrid = struct('resolution',struct('x',5,'y',5,'z',5));
    end
    methods (Static)
        function engine = getEngineFromPln(pln)
            engine = DoseEngines.matRad_PencilBeamEngineAbstract();
            if isfield(pln.propDoseCalc,'engine')
                if strcmp(pln.propDoseCalc.engine,'MC')
                    engine = DoseEngines.matRad_DoseEngineBase();
                end
                engine.shortName = pln.propDoseCalc.engine;
            end
        end
    end
end
