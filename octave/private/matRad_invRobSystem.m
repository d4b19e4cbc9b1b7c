function [status,output] = matRad_invRobSystem(words)
% Runs the engine, with the environment that it needs, and waits for it
%
% input:
%   words:      cell array of the program and its arguments
%
% output:
%   status:     the exit status
%   output:     all that it printed

names = {'PYTHONUTF8','PYTHONIOENCODING','PYTHONUNBUFFERED'};
values = {'1','utf-8','1'};
if isunix && ~exist('OCTAVE_VERSION','builtin')
    % MATLAB's own C++ library can be too old for NumPy and SciPy.
    libraries = strsplit(getenv('LD_LIBRARY_PATH'),':');
    names{end + 1} = 'LD_LIBRARY_PATH';
    values{end + 1} = strjoin(libraries(~strncmp(libraries,matlabroot,numel(matlabroot))),':');
end
before = cellfun(@getenv,names,'UniformOutput',false);
restorer = onCleanup(@() cellfun(@setenv,names,before)); %#ok<NASGU>
cellfun(@setenv,names,values);

[status,output] = matRad_invRobShell(words);

end
