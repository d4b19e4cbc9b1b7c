function [ct,cst] = matRad_invRobWithRim(ct,cst,rim)
% The ct and cst with which matRad also computes in the rim of matRad_invRobRim
%
% The rim is one more structure. It keeps the density that matRad would have
% given it, so the depth of every other voxel stays as it is.

if all(cellfun(@isempty,rim.voxels))
    return;
end
settings = cst{find(strcmp(cst(:,3),'TARGET'),1),5};
settings.Priority = 1 + max(cellfun(@(own) double(own.Priority),cst(:,5)));
cst(end + 1,1:6) = {size(cst,1),'invRob rim','OAR',rim.voxels,settings,[]};

vacuum = struct('cubeHU',-1024,'cube',0);
for name = reshape(intersect(fieldnames(vacuum),fieldnames(ct)),1,[])
    for phase = 1:min(numel(rim.voxels),numel(ct.(name{1}))) * rim.isVacuum
        ct.(name{1}){phase}(rim.voxels{phase}) = vacuum.(name{1});
    end
end

end
