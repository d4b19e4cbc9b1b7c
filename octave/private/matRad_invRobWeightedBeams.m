function [stf,w] = matRad_invRobWeightedBeams(stf,w)
% Leaves out the beams, rays and spots of weight 0, which cost as much time
% as any other
%
% input:
%   stf:    matRad steering information
%   w:      a weight for each of its beamlets, of which one at least is above 0
%
% output:
%   stf, w: with fewer beamlets, and the same dose

beamOf = repelem(1:numel(stf),[stf.totalNumOfBixels]);
isKept = w(:)' > 0;
used = unique(beamOf(isKept));
if all(isfield(stf,{'ray','numOfBixelsPerRay'}))
    for i = used
        [stf(i),isKept(beamOf == i)] = thinned(stf(i),isKept(beamOf == i));
    end
end
stf = reshape(stf(used),1,[]);
w = w(isKept);
end

function [beam,isKept] = thinned(beam,isKept)
counts = double(beam.numOfBixelsPerRay(:)');
rayOf = repelem(1:numel(counts),counts);
if isfield(beam.ray,'rayPos_bev')
    % A photon beam takes its kernels from the SSD of the central ray.
    [~,central] = min(sum(reshape([beam.ray.rayPos_bev],3,[]) .^ 2,1));
    if ~any(isKept(rayOf == central))
        isKept(find(rayOf == central,1)) = true;
    end
end
if isfield(beam.ray,'energy') && numel([beam.ray.energy]) == numel(isKept)
    % A particle beam ends at the depth of its highest energy, which counts under an overshoot.
    energies = [beam.ray.energy];
    if ~any(isKept(energies == max(energies)))
        isKept(find(energies == max(energies),1)) = true;
    end
end
ofSpots = {'energy','focusIx','rangeShifter','numParticlesPerMU','minMU','maxMU','weight'};
ofSpots = ofSpots(isfield(beam.ray,ofSpots));
rays = unique(rayOf(isKept));
for j = rays
    own = isKept(rayOf == j);
    for name = ofSpots
        if numel(beam.ray(j).(name{1})) == counts(j)
            values = beam.ray(j).(name{1});
            beam.ray(j).(name{1}) = values(own);
        end
    end
    counts(j) = sum(own);
end
beam.numOfBixelsPerRay = counts;
beam = invRob.someRays(beam,rays);
end
