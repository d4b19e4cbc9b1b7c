function matRad_invRobCheckError(task,grid,centres)
% Refuses the dose of an error that has not moved from the nominal one as it should
%
% A shift of the isocentre takes each beamlet along, across its beam. Larger
% radiological depths draw it back towards the source. The limits are wide,
% since the body's edge holds a dose back, and a grid samples it unevenly.
%
% input:
%   task:       from matRad_invRobDijTask
%   grid:       the dose grid
%   centres:    cell array for the errors up to the one that is checked: a row
%               for each beamlet, with the centre of its dose and the sum

e = numel(centres);
stf = task.stf;
forward = -vertcat(stf.sourcePoint);
forward = repelem(forward ./ sqrt(sum(forward .^ 2,2)),[stf.totalNumOfBixels],1);
step = max([grid.resolution.x grid.resolution.y grid.resolution.z]);

shift = task.errors(e,1:3) - task.errors(1,1:3);
across = (shift - (forward * shift') .* forward) .* ([numel(grid.x) numel(grid.y) numel(grid.z)] > 1);
wanted = sqrt(sum(across .^ 2,2));
moved = sum((centres{e}(:,1:3) - centres{1}(:,1:3)) .* across,2) ./ wanted;
isSeen = wanted > 1e-3 & isfinite(moved);
if any(isSeen)
    % A shaped field may be wider than the body, and then its centre stays.
    isField = any(cellfun(@ischar,{stf.bixelWidth}));
    if isequaln(centres{e},centres{1})
        refuse(task,e,'is the nominal one');
    elseif ~isField && mean(moved(isSeen) < 0.2 * wanted(isSeen) - 0.1 * step) > 0.75
        refuse(task,e,'has not moved the way of the shift');
    end
end

other = find(ismember(task.errors(1:e - 1,1:3),task.errors(e,1:3),'rows'),1);
if ~isempty(other)
    deeper = task.errors(e,4:5) - task.errors(other,4:5);
    back = sum((centres{other}(:,1:3) - centres{e}(:,1:3)) .* forward,2);
    back = back(isfinite(back));
    % The peaks of one energy all meet the grid alike.
    energies = arrayfun(@(beam) {[beam.ray.energy]},stf);
    slack = step * max(0.1,1 / sqrt(numel(unique([energies{:}]))));
    if ~isempty(back) && isequaln(centres{e},centres{other})
        refuse(task,e,'is the same as with another range');
    elseif prod(deeper) >= 0 && mean(sign(sum(deeper)) * back < -slack) > 0.75
        refuse(task,e,'has moved against the range error');
    end
end

end

function refuse(task,e,finding)
error('invRob:input',['under a shift of %.3g, %.3g, %.3g mm and a range error of %.3g mm and %.3g %%, the dose %s. ' ...
    'The dose engine %s does not apply this error as it should: choose another in pln.propDoseCalc.engine.'], ...
    task.errors(e,1:4),100 * task.errors(e,5),finding,task.engine);
end
