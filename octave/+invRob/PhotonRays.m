classdef PhotonRays < DoseEngines.matRad_PhotonPencilBeamSVDEngine
% matRad's photon engine for some rays of one beam, with the very dose that
% they have in a calculation of all beams
%
% The engine thins out the tails of each bixel with random numbers from one
% stream. How many a bixel draws follows from its geometry alone, so they can
% be counted at little cost, and a calculation can begin anywhere in the stream.

    properties (SetAccess = protected)
        draws;              % how many random numbers each ray of the last calculation took
    end

    properties (Access = protected)
        wholeBeam;
        rays;
        drawsBefore = 0;
        isCounting = false;
    end

    methods
        function this = PhotonRays(pln)
            this = this@DoseEngines.matRad_PhotonPencilBeamSVDEngine(pln);
            this.numOfDijFillSteps = 1;     % each step copies the matrix, and one beam's fits twice
        end

        function dij = calcRays(this,ct,cst,beam,rays,drawsBefore)
            this.wholeBeam = beam;
            this.rays = rays;
            this.drawsBefore = drawsBefore;
            this.draws = zeros(1,numel(rays));
            dij = this.calcDoseInfluence(ct,cst,invRob.someRays(beam,rays));
        end

        function draws = countDraws(this,ct,cst,beam)
            this.isCounting = true;
            this.calcRays(ct,cst,beam,1:beam.numOfRays,0);
            this.isCounting = false;
            draws = this.draws;
        end
    end

    methods (Access = protected)
        function currBeam = initBeam(this,dij,ct,cst,stf,~)
            % The traced region and the kernel depend on all rays of the beam.
            beam = this.wholeBeam;
            beam.isoCenter = stf.isoCenter;
            currBeam = initBeam@DoseEngines.matRad_PhotonPencilBeamSVDEngine(this,dij,ct,cst,beam,1);
            currBeam = invRob.someRays(currBeam,this.rays);
            atOnce = 1e6;
            for left = this.drawsBefore:-atOnce:1
                rand(min(left,atOnce),1);
            end
        end

        function bixel = computeBixel(this,currRay,k)
            this.draws(currRay.rayIndex) = this.draws(currRay.rayIndex) + this.drawsOf(currRay);
            if this.isCounting
                bixel = struct('ix',zeros(0,1),'physicalDose',zeros(0,1));
            else
                bixel = computeBixel@DoseEngines.matRad_PhotonPencilBeamSVDEngine(this,currRay,k);
            end
        end

        function count = drawsOf(this,ray)
            % One for each voxel outside the core, but for the deepest, which no layer takes in.
            core = this.dijSampling.latCutOff + ray.bixelWidth / sqrt(2);
            depths = ceil(ray.radDepths(ray.radialDist_sq >= core ^ 2));
            deepest = max([depths(:); 0]);
            hasLayers = deepest >= 2 * this.dijSampling.deltaRadDepth;
            count = hasLayers * nnz(depths >= 0 & depths < deepest);
        end
    end
end
