function errors = matRad_invRobErrorBall(setupMm,rangeMm,rangeShare)
% The errors through which a quadratic in shift and range can be fitted
%
% They are: none; both ways along each axis; the range error to either side;
% and the eight diagonals, of the full length, with each sign of the range
% error. That makes 25, and fewer where a size is 0.
%
% input:
%   setupMm:    one size, or one for each of x, y and z
%   rangeMm, rangeShare:    the range error, whose two parts have one sign
%
% output:
%   errors:     a row for each: the shift, and the absolute and the relative
%               range error

sizes = reshape(setupMm,1,[]) .* ones(1,3);
[x,y,z] = ndgrid([-1 1]);
diagonals = [x(:) y(:) z(:)] .* sizes / sqrt(max(nnz(sizes),1));
shifts = [0 0 0; kron(diag(sizes),[-1; 1])];
ranged = [0 0 0; diagonals];
range = repmat([rangeMm rangeShare],size(ranged,1),1);

% Adding 0 turns -0 into 0.
errors = [shifts zeros(size(shifts,1),2); ranged -range; ranged range] + 0;
[~,first] = unique(errors,'rows','first');
errors = errors(sort(first),:);

end
