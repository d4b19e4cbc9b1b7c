classdef GaplessSVDPB < DoseEngines.matRad_PhotonPencilBeamSVDEngine
% matRad's engine SVDPB, with the gaps of its ray tracer filled: see filledDepths

    methods
        function this = GaplessSVDPB(pln)
            this = this@DoseEngines.matRad_PhotonPencilBeamSVDEngine(pln);
        end
    end

    methods (Access = protected)
        function depths = interpRadDepth(this,ct,phases,voxels,doseVoxels,ctGrid,doseGrid,depths)
            depths = interpRadDepth@DoseEngines.matRad_PhotonPencilBeamSVDEngine(this,ct,phases,voxels, ...
                doseVoxels,ctGrid,doseGrid,invRob.filledDepths(depths,voxels,ct.cubeDim));
        end
    end
end
