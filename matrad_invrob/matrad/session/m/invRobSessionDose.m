function reply = invRobSessionDose(resultGUI,request)
% Dose, DVH and quality indicators of resultGUI: per fraction in request.out,
% as matRad keeps them, and for the whole course in the reply

cst = request.cst;
fractions = request.fractions;
pln.numOfFractions = fractions;

reply.quantity = 'physicalDose';
if isfield(resultGUI,'RBExDose')
    reply.quantity = 'RBExDose';
end
cube = resultGUI.(reply.quantity);
resultGUI.dvh = matRad_calcDVH(cst,cube,'cum');
if isfield(request,'out')
    resultGUI.qi = matRad_calcQualityIndicators(cst,pln,cube,request.refGy / fractions,request.refVol);
    resultGUI = matRad_invRobPlainData(resultGUI);
    save('-v7',request.out,'resultGUI');
end

reply.cube = cube * fractions;
reply.dvhDose = resultGUI.dvh(1).doseGrid * fractions;
reply.dvh = vertcat(resultGUI.dvh.volumePoints);

pln.numOfFractions = 1;
qi = rmfield(matRad_calcQualityIndicators(cst,pln,reply.cube,request.refGy,request.refVol),'name');
values = struct2cell(qi(:))';
values(cellfun(@isempty,values)) = {NaN};
reply.indicatorNames = uint8(strjoin(fieldnames(qi)',char(0)));
reply.indicators = cellfun(@double,values);
end
