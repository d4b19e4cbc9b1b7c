function resultGUI = matRad_calcDoseForward(ct,~,stf,pln,w)
% Each beam is a blurred spot at its isocentre. A range error draws it back along y.
model = pln.multScen;
if isfield(pln.propDoseCalc,'multScen') || (isfield(pln.propDoseCalc,'engine') && strcmp(pln.propDoseCalc.engine,'deaf'))
    model = struct('isoShift',[0 0 0],'relRangeShift',0,'absRangeShift',0);
end
% The isocentres lie on a lattice of 5 mm, so one that does not tells the shift.
if isfield(stf,'failsAt') && ~any(mod(stf(1).isoCenter - stf(1).failsAt,5)) && ~isfile(stf(1).unless)
    error('the dose engine failed');
end
[x,y,z] = meshgrid(ct.x,ct.y,ct.z);
dose = 0;
for i = 1:numel(stf)
    at = stf(i).isoCenter + model.isoShift - [0 100 * model.relRangeShift + model.absRangeShift 0];
    dose = dose + w(i) * exp(-((x - at(1)) .^ 2 + (y - at(2)) .^ 2 + (z - at(3)) .^ 2) / 62.5);
end
resultGUI = struct('w',w,'physicalDose',dose .* (1 + ct.cubeHU{1} / 1000));
end
