function depths = filledDepths(depths,voxels,cubeDim)
% Fills the gaps that matRad's ray tracer leaves among the radiological depths
%
% About one voxel in a million falls between two of its rays, by rounding. It
% has no depth, so it and some neighbours get no dose from that beam at all.
%
% input:
%   depths:     cell array with a column for each CT phase; NaN where no ray came
%   voxels:     their indices in the CT
%   cubeDim:    its size
%
% output:
%   depths:     with the mean of its neighbours for a voxel that has them on
%               both sides along two axes or more

padded = [cubeDim(:)' ones(1,3 - numel(cubeDim))] + 2;
[i,j,k] = ind2sub(padded - 2,double(voxels(:)));
places = sub2ind(padded,i + 1,j + 1,k + 1);
for phase = 1:numel(depths)
    cube = NaN(padded);
    cube(places) = depths{phase};
    gaps = find(isnan(depths{phase}(:)));
    [sums,counts] = deal(zeros(size(gaps)));
    for stride = cumprod([1 padded(1:2)])
        between = (cube(places(gaps) - stride) + cube(places(gaps) + stride)) / 2;
        isKnown = ~isnan(between);
        sums(isKnown) = sums(isKnown) + between(isKnown);
        counts = counts + isKnown;
    end
    depths{phase}(gaps(counts >= 2)) = sums(counts >= 2) ./ counts(counts >= 2);
end

end
