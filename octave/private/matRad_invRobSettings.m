function kept = matRad_invRobSettings(saved,nameField)
% Of one of matRad's objects, the struct from which matRad builds it anew
%
% input:
%   saved:      the object as matRad_invRobPlainData leaves it
%   nameField:  the field in which matRad looks for its name: 'model',
%               'engine' or 'generator'

description = meta.class.fromName(saved.className);
if isempty(description)
    error('invRob:input','pln holds an object of the class %s, which this matRad lacks.',saved.className);
end
kept = struct();
if isfield(saved,nameField)
    kept.(nameField) = saved.(nameField);
end
list = description.PropertyList;
if ~iscell(list)
    list = num2cell(list);
end
for i = 1:numel(list)
    name = list{i}.Name;
    if list{i}.Constant && strcmp(name,'shortName')
        kept.(nameField) = list{i}.DefaultValue;
    elseif isequal(list{i}.SetAccess,'public') && ~list{i}.Constant && isfield(saved,name) && ~isempty(saved.(name))
        kept.(name) = saved.(name);
    end
end

end
