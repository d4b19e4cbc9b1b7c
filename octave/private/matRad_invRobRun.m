function [status,errors] = matRad_invRobRun(engine,words,folder,onText,serve)
% Runs the engine and passes on what it prints, while it runs. It is stopped
% if this function is interrupted.
%
% input:
%   engine:     from matRad_invRobSetup
%   words:      cell array of the command and its arguments
%   folder:     a temporary folder
%   onText:     called as onText(stream,text) with whole lines; stream is 1
%               for standard output and 2 for standard error
%   serve:      called again and again while the engine runs
%
% output:
%   status:     the exit status
%   errors:     all that it wrote to standard error

files = cellfun(@(name) [folder filesep name],{'output.txt','errors.txt','status.txt','running'},'UniformOutput',false);
cellfun(@(name) fclose(fopen(name,'w')),files);
[statusFile,marker] = files{3:4};

if exist('OCTAVE_VERSION','builtin')
    caller = getpid();
else
    caller = feature('getpid');
end
stopper = onCleanup(@() stop(marker,statusFile)); %#ok<NASGU>
% MATLAB and Octave have no common way to watch a process, so the engine lends one.
[status,errors] = matRad_invRobSystem([engine.command {'detach',folder,sprintf('%d',caller),'--'} engine.command words]);
if status ~= 0
    file = fopen(statusFile,'w');
    fprintf(file,'%d\n',status);
    fclose(file);
    return;
end

errors = '';
passedOn = [0 0];
status = [];
while isempty(status)
    pause(0.05);
    status = readStatus(statusFile);
    for stream = [2 1]
        [text,passedOn(stream)] = newLines(files{stream},passedOn(stream),~isempty(status));
        if ~isempty(text)
            onText(stream,text);
        end
        if stream == 2
            errors = [errors text]; %#ok<AGROW>
        end
    end
    serve();
end

end

function status = readStatus(fileName)
status = sscanf(newLines(fileName,0,false),'%d');
end

function [text,position] = newLines(fileName,position,toTheEnd)
text = '';
file = fopen(fileName,'r');
if file < 0
    return;
end
fseek(file,position,'bof');
bytes = fread(file,Inf,'*uint8')';
fclose(file);
if ~toTheEnd
    bytes = bytes(1:max([0 find(bytes == 10,1,'last')]));
end
position = position + numel(bytes);
bytes(bytes == 13) = [];
if ~isempty(bytes)
    text = native2unicode(bytes,'UTF-8');
end
end

function stop(marker,statusFile)
% The folder can be removed only once the engine has let go of it.
patience = 5; % s
matRad_invRobRemove(marker);
start = tic;
while isempty(sscanf(fileread(statusFile),'%d')) && toc(start) < patience
    pause(0.05);
end
end
