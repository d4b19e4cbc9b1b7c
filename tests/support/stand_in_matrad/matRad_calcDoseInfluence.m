function dij = matRad_calcDoseInfluence(ct,~,stf,pln)
% Beam j gives voxel i the dose i * j, times the number of the CT phase. Each beam
% runs along y. An error tilts the dose: towards a shift, and back with the range.
% The engine's name chooses a way to get that wrong.
settings = pln.propDoseCalc;
if isfield(settings,'log')
    file = fopen(settings.log,'a');
    fprintf(file,'%d\n',stf.number);
    fclose(file);
    if isfile(sprintf('%s.fails%d',settings.log,stf(1).number))
        error('the dose engine failed');
    end
end
model = pln.multScen;
heeds = struct('noRange',[1 0],'noShift',[0 1],'mirrored',[-1 1],'backwards',[1 -1]);
signs = [1 1];
if isfield(heeds,settings.engine)
    signs = heeds.(settings.engine);
end

dij.ctGrid = struct('x',ct.x,'y',ct.y,'z',ct.z,'dimensions',ct.cubeDim,'resolution',struct('x',1,'y',1,'z',1));
dij.doseGrid = dij.ctGrid;
dij.beamNum = (1:numel(stf))';
dij.physicalDose = cell(size(model.scenMask));
[x,y,z] = meshgrid(ct.x,ct.y,ct.z);
for row = model.scenForProb'
    tilt = signs(1) * [x(:) z(:)] * row([2 4]) - signs(2) * y(:) * (row(5) + 100 * row(6));
    dij.physicalDose{row(1)} = sparse(row(1) * exp(tilt) .* (1:numel(x))' * [stf.number]);
end
end
