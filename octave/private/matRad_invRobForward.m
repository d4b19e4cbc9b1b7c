function resultGUI = matRad_invRobForward(variables,request)
% Computes a plan's dose anew, under one error
%
% input:
%   variables:  struct of ct, cst, stf and pln
%   request:    from the engine: the weights, the error, the CT phase, and the
%               contours, grids and RBE as the engine read them
%
% output:
%   resultGUI:  from matRad_calcDoseForward

ct = variables.ct;
for name = {'cubeHU','cube'}
    if isfield(ct,name{1}) && iscell(ct.(name{1})) && ~isempty(ct.(name{1}))
        phases = ct.(name{1});
        ct.(name{1}) = phases(min(request.phase,numel(phases)));
    end
end
ct.numOfCtScen = 1;
ct.cubeDim = request.ctGrid.dimensions;
for name = 'xyz'
    ct.(name) = request.ctGrid.(name);
end

cst = variables.cst;
cst(:,end + 1:6) = {[]};
for i = 1:size(cst,1)
    cst{i,4} = {reshape(request.voxels{i},[],1)};
end

pln = variables.pln;
pln.multScen = invRob.ErrorScenario();
pln.multScen.setError(request.shift,request.relative,request.absolute);
if isfield(request,'doseGrid')
    pln.propDoseCalc.doseGrid = request.doseGrid;
end

resultGUI = matRad_calcDoseForward(ct,cst,variables.stf,pln,request.w);
if request.rbe ~= 1
    resultGUI.RBExDose = request.rbe * resultGUI.physicalDose;
end

end
