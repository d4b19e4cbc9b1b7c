function invRobSessionRequire(variables,names)
% Refuses a file that lacks one of the named variables

missing = names(~isfield(variables,names));
if ~isempty(missing)
    error('invRob:input','the file has no %s, and this step needs %s.', ...
        strjoin(missing,' and no '),strjoin(names,', '));
end
end
