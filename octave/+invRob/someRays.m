function beam = someRays(beam,rays)
% One beam of stf with only the rays of these numbers

beam.ray = beam.ray(rays);
beam.numOfRays = numel(rays);
beam.totalNumOfBixels = numel(rays);
if isfield(beam,'numOfBixelsPerRay')
    beam.numOfBixelsPerRay = beam.numOfBixelsPerRay(rays);
    beam.totalNumOfBixels = sum(beam.numOfBixelsPerRay);
end

end
