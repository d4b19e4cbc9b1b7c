function dij = matRad_invRobDijMerge(task,partsOf)
% Puts the parts of a dij together, and checks that each error was applied
%
% input:
%   task:       from matRad_invRobDijTask
%   partsOf:    function that gives, for the number of an error, a cell array
%               of its results of matRad_invRobDijPart, in the order of the
%               beamlets

count = size(task.errors,1);
centres = cell(numel(task.phases),count);
for e = 1:count
    parts = partsOf(e);
    parts = [parts{:}];
    if e == 1
        [dij,matrices] = frame(task,parts);
    end
    for p = 1:numel(task.phases)
        slot = {task.phases(p),task.slots(e,1),task.slots(e,2)};
        for name = matrices
            columns = arrayfun(@(part) part.(name{1}){slot{1}},parts,'UniformOutput',false);
            dij.(name{1}){slot{:}} = [columns{:}];
        end
        if count > 1
            centres{p,e} = centresOf(dij.physicalDose{slot{:}},dij.doseGrid);
            matRad_invRobCheckError(task,dij.doseGrid,centres(p,1:e));
        end
    end
end

end

function [dij,matrices] = frame(task,parts)
% All but the matrices, whose slots are left empty.
dij = parts(1);
dij.numOfScenarios = numel(task.phases) * size(task.errors,1);
if numel(parts) > 1
    dij.numOfBeams = numel(task.stf);
    dij.numOfRaysPerBeam = [task.stf.numOfRays];
    dij.totalNumOfRays = sum(dij.numOfRaysPerBeam);
    dij.totalNumOfBixels = sum([task.stf.totalNumOfBixels]);
    stacked = {'bixelNum','rayNum','beamNum','minMU','maxMU','numParticlesPerMU'};
    for name = stacked(isfield(dij,stacked))
        dij.(name{1}) = vertcat(parts.(name{1}));
    end
    if isfield(dij,'radDepthCubes')
        [~,firstOfBeam] = unique(arrayfun(@(part) part.beamNum(1),parts),'first');
        dij.radDepthCubes = vertcat(parts(firstOfBeam).radDepthCubes);
    end
end
names = fieldnames(dij)';
isMatrix = @(value) iscell(value) && any(cellfun(@issparse,value(:)));
matrices = names(cellfun(@(name) isMatrix(dij.(name)),names) & ~ismember(names,{'ax','bx'}));
matrices = union(matrices,{'physicalDose'});
for name = matrices
    dij.(name{1}) = cell(task.shape);
end
end

function centres = centresOf(dose,grid)
% A row for each beamlet: the centre of its dose in x, y and z, and the sum.
[x,y,z] = meshgrid(grid.x,grid.y,grid.z);
sums = full([x(:) y(:) z(:) ones(numel(x),1)]' * double(dose))';
centres = [sums(:,1:3) ./ sums(:,4) sums(:,4)];
end
