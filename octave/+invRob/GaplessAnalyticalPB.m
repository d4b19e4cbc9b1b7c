classdef GaplessAnalyticalPB < DoseEngines.matRad_ParticleAnalyticalBortfeldEngine
% matRad's engine AnalyticalPB, with the gaps of its ray tracer filled: see filledDepths

    methods
        function this = GaplessAnalyticalPB(pln)
            this = this@DoseEngines.matRad_ParticleAnalyticalBortfeldEngine(pln);
        end
    end

    methods (Access = protected)
        function depths = interpRadDepth(this,ct,phases,voxels,doseVoxels,ctGrid,doseGrid,depths)
            depths = interpRadDepth@DoseEngines.matRad_ParticleAnalyticalBortfeldEngine(this,ct,phases,voxels, ...
                doseVoxels,ctGrid,doseGrid,invRob.filledDepths(depths,voxels,ct.cubeDim));
        end
    end
end
