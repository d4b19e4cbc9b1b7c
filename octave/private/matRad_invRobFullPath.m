function name = matRad_invRobFullPath(name,isInput)
% The full path of a file in the current folder or on the search path, as
% the engine needs it. Any other name is returned as it is, and so is
% that of a file to write, for which isInput is false.

name = char(name);
if ~ispc && strncmp(name,'~/',2)
    name = [getenv('HOME') name(2:end)];
end

if nargin > 1 && ~isInput
    return;
end

% Links are not followed: the Python of a virtual environment is one.
folders = [{pwd} strsplit(path,pathsep)];
for i = 1:numel(folders)
    if ~isempty(name) && isfile([folders{i} filesep name]) && ~strcmp(folders{i},'.')
        name = [folders{i} filesep name];
        return;
    end
end

end
