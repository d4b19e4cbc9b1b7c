function [sequencing,apertureInfo] = matRad_invRobApertures(plan,stf,dij)
% Describes a deliverable plan's segments as matRad's sequencers do. Unlike
% matRad_sequencing2ApertureInfo, it leaves each leaf's tip where it is.
%
% input:
%   plan:       the variables of a plan file with segments
%   stf, dij:   as in matRad
%
% output:
%   sequencing, apertureInfo:   as in resultGUI after matRad_sequencing

width = stf(1).bixelWidth;
if any([stf.bixelWidth] ~= width)
    matRad_cfg = MatRad_Config.instance();
    matRad_cfg.dispError('matRad''s apertureInfo has one bixel width, but the beams of stf have several.');
end
rays = arrayfun(@(beam) double(vertcat(beam.ray.rayPos_bev)),stf,'UniformOutput',false);
everyRay = vertcat(rays{:});
% matRad's collimator has 80 pairs, which narrow bixels may exceed.
pairs = max(80,2 * ceil(max(abs(everyRay(:,3))) / width) + 2);

counts = max(1,arrayfun(@(i) nnz(plan.segmentBeam == i),1:numel(stf)));
offset = sum(counts) + 1;
for i = 1:numel(stf)
    [columns,ofRay] = columnsOf(i,stf,dij,numel(plan.w));
    [beam,open] = geometry(rays{i},columns,ofRay,width,pairs);
    segments = find(plan.segmentBeam == i);
    % As in matRad, a beam that is off keeps one closed shape.
    [left,right] = deal(zeros(size(open,1),counts(i)));
    weights = zeros(counts(i),1);
    [known,rows] = ismember(round(1e3 * beam.leafPairPos),round(1e3 * plan.leafPairZ));
    left(known,1:numel(segments)) = plan.leftLeaf(rows(known),segments);
    right(known,1:numel(segments)) = plan.rightLeaf(rows(known),segments);
    weights(1:numel(segments)) = plan.segmentWeight(segments);

    x = beam.posOfCornerBixel(1) + width * (0:size(open,2) - 1);
    shapes = zeros([size(open) counts(i)]);
    for j = 1:counts(i)
        shapes(:,:,j) = open .* max(0,min(right(:,j),x + width / 2) - max(left(:,j),x - width / 2)) / width;
        [leftTips,rightTips] = readableTips(left(:,j),right(:,j),shapes(:,:,j),open,x,beam,width);
        beam.shape(j) = struct('leftLeafPos',leftTips,'rightLeafPos',rightTips,'weight',weights(j), ...
            'shapeMap',shapes(:,:,j),'vectorOffset',offset);
        offset = offset + size(open,1);
    end
    beam.numOfShapes = counts(i);
    apertureInfo.beam(i) = beam;
    total = sum(shapes .* reshape(weights,1,1,[]),3);
    sequencing.beam(i) = struct('numOfShapes',counts(i),'shapes',shapes,'shapesWeight',weights, ...
        'bixelIx',columns(:)','fluence',total,'sum',total);
end
sequencing.w = plan.w;

apertureInfo.bixelWidth = width;
apertureInfo.numOfMLCLeafPairs = pairs;
apertureInfo.totalNumOfBixels = numel(plan.w);
apertureInfo.totalNumOfShapes = sum(counts);
apertureInfo.totalNumOfLeafPairs = offset - sum(counts) - 1;
[apertureInfo.apertureVector,apertureInfo.mappingMx,apertureInfo.limMx] = ...
    matRad_OptimizationProblemDAO.matRad_daoApertureInfo2Vec(apertureInfo);

end

function [columns,ofRay] = columnsOf(i,stf,dij,count)
% The beam's columns of dij, and the ray of each. pyRadPlan counts from 0.
if all(isfield(dij,{'beamNum','rayNum'})) && numel(dij.beamNum) == count && numel(dij.rayNum) == count
    first = double(all(dij.beamNum > 0));
    columns = find(dij.beamNum(:) == i - 1 + first);
    ofRay = double(reshape(dij.rayNum(columns),[],1)) + 1 - first;
else
    ofRay = (1:numel(stf(i).ray))';
    columns = ofRay + sum(arrayfun(@(beam) numel(beam.ray),stf(1:i - 1)));
end
end

function [beam,open] = geometry(rays,columns,ofRay,width,pairs)
% open marks the places that have a bixel, in a map with a row for each leaf pair.
corner = [min(rays(:,1)) 0 min(rays(:,3))];
places = round((rays(:,[3 1]) - corner([3 1])) / width) + 1;
map = NaN(max(places,[],1));
map(sub2ind(size(map),places(ofRay,1),places(ofRay,2))) = columns;
open = ~isnan(map);
[rows,across] = size(map);

[~,first] = max(open,[],2);
[~,fromEnd] = max(fliplr(open),[],2);
leftmost = corner(1) + width * (first - 1.5);
rightmost = corner(1) + width * (across - fromEnd + 0.5);
% matRad needs a bixel under every tip. A pair without any is held shut over one that it never opens.
bare = ~any(open,2);
map(bare,1) = max([1; columns]);
leftmost(bare) = corner(1);
rightmost(bare) = corner(1) + 1e-5;

z = corner(3) + width * (0:rows - 1)';
central = ceil(pairs / 2);
isActive = zeros(pairs,1);
isActive(central - round(z(end) / width) + (0:rows - 1)) = 1;
beam = struct('shape',struct('leftLeafPos',{},'rightLeafPos',{},'weight',{},'shapeMap',{},'vectorOffset',{}), ...
    'numOfShapes',0,'numOfActiveLeafPairs',rows,'leafPairPos',z,'isActiveLeafPair',isActive, ...
    'centralLeafPair',central,'lim_l',leftmost,'lim_r',rightmost,'bixelIndMap',map,'posOfCornerBixel',corner, ...
    'MLCWindow',[corner(1) + width * [-0.5 across - 0.5] z(1) - width / 2 z(end) + width / 2]);
end

function [left,right] = readableTips(left,right,shape,open,x,beam,width)
% matRad_daoVec2ApertureInfo looks up the bixel under each tip, and fails where it finds none.
digit = 1e-6; % mm: it rounds the tips to that
% Only then do its edges and ours agree to the last bit.
isExact = mod(width * 64,1) == 0 && mod(x(1) * 64,1) == 0;
for row = 1:numel(left)
    lit = find(shape(row,:) > 2 * digit / width);
    if isempty(lit)
        [~,nearest] = min(abs(x - left(row)) + realmax * ~open(row,:));
        if ~any(open(row,:))
            nearest = 1;
        end
        [left(row),right(row)] = deal(x(nearest));
        continue;
    end
    % A tip on an edge counts to the bixel on its right, but at the row's end to the last one.
    edges = x(lit([1 end])) + [-width width] / 2;
    atGap = edges(2) < beam.lim_r(row) - width / 2 && ~open(row,lit(end) + 1);
    left(row) = max(left(row),edges(1) + digit * ~isExact);
    right(row) = min(right(row),edges(2) - digit * (atGap || ~isExact));
end
end
