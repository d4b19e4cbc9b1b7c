classdef GaplessHongPB < DoseEngines.matRad_ParticleHongPencilBeamEngine
% matRad's engine HongPB, with the gaps of its ray tracer filled: see filledDepths

    methods
        function this = GaplessHongPB(pln)
            this = this@DoseEngines.matRad_ParticleHongPencilBeamEngine(pln);
        end
    end

    methods (Access = protected)
        function depths = interpRadDepth(this,ct,phases,voxels,doseVoxels,ctGrid,doseGrid,depths)
            depths = interpRadDepth@DoseEngines.matRad_ParticleHongPencilBeamEngine(this,ct,phases,voxels, ...
                doseVoxels,ctGrid,doseGrid,invRob.filledDepths(depths,voxels,ct.cubeDim));
        end
    end
end
