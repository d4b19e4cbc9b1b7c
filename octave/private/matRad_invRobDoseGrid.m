function grid = matRad_invRobDoseGrid(wanted,ct,stf)
% The value of pln.propDoseCalc.doseGrid for a spacing, or for 'fine'
%
% A fine grid has steps of half a beamlet or 3 mm, whichever is less, but none
% finer than the CT's. It ends on the CT's first and last points: matRad
% computes no dose beyond them.
%
% input:
%   wanted:     'fine', or in mm one spacing or one for each of x, y and z

if isnumeric(wanted)
    steps = reshape(wanted,1,[]) .* ones(1,3);
    grid.resolution = struct('x',steps(1),'y',steps(2),'z',steps(3));
    return;
end

widths = {stf.bixelWidth};
widths = [widths{cellfun(@isnumeric,widths)}];
step = min([widths(widths > 0) / 2 3]);
ct = matRad_getWorldAxes(ct);
grid.resolution = struct();
for name = 'xyz'
    points = double(reshape(ct.(name),1,[]));
    grid.resolution.(name) = ct.resolution.(name);
    count = ceil((points(end) - points(1)) / step - 1e-3) + 1;
    if count < numel(points)
        grid.resolution.(name) = (points(end) - points(1)) / (count - 1);
        points = linspace(points(1),points(end),count);
    end
    grid.(name) = points;
end

end
