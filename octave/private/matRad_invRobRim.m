function rim = matRad_invRobRim(ct,cst,engine)
% The voxels outside all contours in which matRad must compute too, so that
% each target voxel gets its dose
%
% matRad's pencil beams have no depth and no dose outside the contours, and
% two interpolations carry that inside: of the depth to the dose grid, and of
% the dose back to the CT. So the rim is a step of each grid wide.
%
% input:
%   ct, cst:    as for matRad_calcDoseInfluence
%   engine:     the dose engine, with its dose grid
%
% output:
%   rim:        for matRad_invRobWithRim, a struct of
%               voxels:     for each CT phase; empty unless a target lies so
%                           near the edge of the contours
%               isVacuum:   whether the engine erases what is outside them

count = max(cellfun(@numel,cst(:,4)));
rim = struct('voxels',{cell(1,count)},'isVacuum',false);
if ~isa(engine,'DoseEngines.matRad_PencilBeamEngineAbstract')
    return;
end
rim.isVacuum = engine.ignoreOutsideDensities;

shape = ones(1,3);
shape(1:numel(ct.cubeDim)) = ct.cubeDim;
widths = arrayfun(@(name) widthAlong(name,ct,engine.doseGrid),'yxz');
isTarget = strcmp(cst(:,3),'TARGET');
for phase = 1:count
    own = cellfun(@(phases) double(reshape(phases{min(phase,end)},[],1)),cst(:,4),'UniformOutput',false);
    isNear = grown(vertcat(own{isTarget}),shape,widths);
    for i = 1:numel(own)
        isNear(own{i}) = false;
    end
    rim.voxels{phase} = find(isNear(:));
end

end

function width = widthAlong(name,ct,doseGrid)
% In CT voxels. On the CT's own points the dose needs no interpolation.
ratio = stepAlong(name,doseGrid) / stepAlong(name,ct);
width = 1;
if isfinite(ratio) && abs(ratio - 1) > 1e-6
    width = 1 + ceil(ratio);
end
end

function step = stepAlong(name,grid)
if isfield(grid,name)
    points = double(grid.(name));
    step = max([diff(points(:)); 0]);
else
    step = grid.resolution.(name);
end
end

function isNear = grown(voxels,shape,widths)
isNear = false(shape);
if isempty(voxels)
    return;
end
isNear(voxels) = true;
places = cell(1,3);
[places{:}] = ind2sub(shape,voxels);
box = arrayfun(@(k) max(1,min(places{k}) - widths(k)):min(shape(k),max(places{k}) + widths(k)),1:3, ...
    'UniformOutput',false);
part = single(isNear(box{:}));
for k = 1:3
    kernel = ones(1,3);
    kernel(k) = 2 * widths(k) + 1;
    part = convn(part,ones(kernel,'single'),'same');
end
isNear(box{:}) = part > 0.5;
end
