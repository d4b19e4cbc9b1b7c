function dvh = matRad_calcDVH(cst,cube,~)
levels = [0 max(cube(:))];
volumes = cellfun(@(v) 100 * mean(cube(:)(v{1}) >= levels,1),cst(:,4),'UniformOutput',false);
dvh = struct('name',cst(:,2),'doseGrid',levels,'volumePoints',volumes);
end
