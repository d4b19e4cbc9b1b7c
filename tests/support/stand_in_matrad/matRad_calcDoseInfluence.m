function dij = matRad_calcDoseInfluence(ct,~,stf,~)
% Beamlet j gives voxel i the dose i * j.
dij.ctGrid = struct('x',ct.x,'y',ct.y,'z',ct.z,'dimensions',ct.cubeDim);
dij.doseGrid = dij.ctGrid;
dij.physicalDose = {sparse((1:prod(ct.cubeDim))' * (1:numel(stf)))};
end
