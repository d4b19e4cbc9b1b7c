function matRad_invRobSaveDemo(fileName)
% Computes the workspace that ships as matrad_invrob/data/demo.mat
%
% call:
%   matRad_invRobSaveDemo(fileName)
%
% input:
%   fileName:   the MAT file to write, with ct, cst, pln, stf and dij

[ct,cst,pln] = matRad_invRobDemoPhantom();
stf = matRad_generateStf(ct,cst,pln);
dij = matRad_calcDoseInfluence(ct,cst,stf,pln);

% Seven significant bits change no entry by more than 0.8 %, and compress well.
[voxel,beamlet,dose] = find(dij.physicalDose{1});
[mantissa,exponent] = log2(double(dose));
dose = pow2(round(mantissa * 128) / 128,exponent);
dij.physicalDose{1} = sparse(voxel,beamlet,dose,dij.doseGrid.numOfVoxels,dij.totalNumOfBixels);

save(fileName,'-v7','ct','cst','pln','stf','dij');

end
