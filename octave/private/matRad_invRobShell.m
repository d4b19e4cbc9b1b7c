function [status,output] = matRad_invRobShell(words)
% Runs a program and waits for it, whichever shell the user has
%
% input:
%   words:      cell array of the program and its arguments
%
% output:
%   status:     the exit status
%   output:     all that it printed

line = [matRad_invRobShellWords(words) ' 2>&1'];
if ispc
    % cmd.exe drops the outer quotes of a line that starts with one.
    [status,output] = system(['cd . & ' line]);
else
    % MATLAB takes the login shell, and csh or fish would read the line differently.
    restorer = onCleanup(@() setenv('MATRAD_INVROB_LINE','')); %#ok<NASGU>
    setenv('MATRAD_INVROB_LINE',['exec </dev/null ' line]);
    [status,output] = system('exec /bin/sh -c ''eval "$MATRAD_INVROB_LINE"''');
end

end
