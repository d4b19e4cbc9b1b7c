function value = matRad_invRobPlainData(value,depth)
% Replaces every object within a value by a struct, so that any reader can
% open the file it is saved in
%
% call:
%   value = matRad_invRobPlainData(value)
%
% input:
%   value:  anything, such as cst, pln or dij
%
% output:
%   value:  the same of numbers, text, cells and structs only. Goals take
%           matRad's struct form; other objects keep their public properties.

if nargin < 2
    depth = 0;
end

if depth > 12
    % Handle objects can refer to each other in a circle.
    value = [];
elseif isa(value,'gpuArray')
    value = gather(value);
elseif isnumeric(value) || islogical(value) || ischar(value)
    if isnumeric(value) && isvector(value) && ~isempty(value)
        % Octave would save a range or the result of find in a form of its own.
        value(1) = value(1);
    end
elseif iscell(value)
    value = cellfun(@(v) matRad_invRobPlainData(v,depth + 1),value,'UniformOutput',false);
elseif isstruct(value)
    value = cell2struct(matRad_invRobPlainData(struct2cell(value),depth),fieldnames(value),1);
elseif isa(value,'string')
    value = convertStringsToChars(value);
elseif isa(value,'function_handle')
    value = func2str(value);
elseif isa(value,'matRad_DoseOptimizationFunction') || isa(value,'invRob.ListedScenarios')
    value = matRad_invRobPlainData(struct(value),depth);
else
    value = matRad_invRobPlainData(publicProperties(value),depth);
end

end

function s = publicProperties(object)
s.className = class(object);
description = metaclass(object);
list = description.PropertyList;
if ~iscell(list)
    list = num2cell(list);
end
for i = 1:numel(list)
    property = list{i};
    % matRad's hidden and dependent properties are deprecated, and warn when read.
    if isscalar(object) && isequal(property.GetAccess,'public') && ~property.Hidden && ~property.Dependent
        s.(property.Name) = object.(property.Name);
    end
end
if isa(object,'matRad_ScenarioModel')
    s.model = s.shortName;
end
end
