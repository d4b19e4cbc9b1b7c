function reply = invRobSessionDose(variables,request)
% Dose, DVH and quality indicators of request.w: per fraction in request.out,
% as matRad keeps them, and for the whole course in the reply

w = request.w(:);
if isfield(request,'forward')
    invRobSessionRequire(variables,{'ct','cst','pln','stf'});
    checkWeights(w,sum([variables.stf.totalNumOfBixels]));
else
    invRobSessionRequire(variables,{'cst','pln','dij'});
    checkWeights(w,size(variables.dij.physicalDose{1},2));
end
cst = variables.cst;
cst(:,end+1:6) = {[]};
pln = variables.pln;

if isfield(request,'forward')
    scenario = invRobErrorScenario();
    scenario.setError(request.forward.shift,request.forward.relative,request.forward.absolute);
    pln.multScen = scenario;
    resultGUI = matRad_calcDoseForward(variables.ct,cst,variables.stf,pln,w);
else
    resultGUI = matRad_calcCubes(w,variables.dij);
end

reply.quantity = 'physicalDose';
if isfield(resultGUI,'RBExDose')
    reply.quantity = 'RBExDose';
end
cube = resultGUI.(reply.quantity);
fractions = double(pln.numOfFractions);
resultGUI.dvh = matRad_calcDVH(cst,cube,'cum');
if isfield(request,'out')
    resultGUI.qi = matRad_calcQualityIndicators(cst,pln,cube,request.refGy / fractions,request.refVol);
    resultGUI = matRad_invRobPlainData(resultGUI);
    save('-v7',request.out,'resultGUI');
end

reply.cube = cube * fractions;
reply.names = uint8(strjoin(cst(:,2)',char(0)));
reply.dvhDose = resultGUI.dvh(1).doseGrid * fractions;
reply.dvh = vertcat(resultGUI.dvh.volumePoints);

pln.numOfFractions = 1;
qi = rmfield(matRad_calcQualityIndicators(cst,pln,reply.cube,request.refGy,request.refVol),'name');
values = struct2cell(qi(:))';
values(cellfun(@isempty,values)) = {NaN};
reply.indicatorNames = uint8(strjoin(fieldnames(qi)',char(0)));
reply.indicators = cellfun(@double,values);
end

function checkWeights(w,beamlets)
if numel(w) ~= beamlets
    error('invRob:input','the plan has %d weights, but the workspace has %d beamlets.', ...
        numel(w),beamlets);
end
end
