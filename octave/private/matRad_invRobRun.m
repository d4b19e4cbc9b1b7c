function [status,output,errors] = matRad_invRobRun(command,folder,onText)
% Runs a program and passes on what it prints, while it runs. The program is
% stopped if this function is interrupted.
%
% input:
%   command:    cell array of the program and its arguments
%   folder:     a temporary folder
%   onText:     called as onText(stream,text) with whole lines; stream is 1
%               for standard output and 2 for standard error
%
% output:
%   status:         the exit status
%   output, errors: all that it wrote to each stream

logs = {fullfile(folder,'output.txt'),fullfile(folder,'errors.txt')};
cellfun(@(name) fclose(fopen(name,'w')),logs);

inOctave = exist('OCTAVE_VERSION','builtin') > 0;
restorer = setEnvironment(inOctave); %#ok<NASGU>

if inOctave && isunix
    id = system(shellLine(command,logs),false,'async');
    stopper = onCleanup(@() stopChild(id)); %#ok<NASGU>
    poll = @() pollChild(id);
elseif ~inOctave && usejava('jvm')
    [poll,stopper] = startInJava(command,logs); %#ok<ASGLU>
else
    % Nothing here can watch a process, so its messages come when it has ended.
    poll = @() system(shellLine(command,logs));
end

texts = {'',''};
passedOn = [0 0];
status = [];
while isempty(status)
    pause(0.05);
    status = poll();
    for stream = [2 1]
        [text,passedOn(stream)] = newLines(logs{stream},passedOn(stream),~isempty(status));
        if ~isempty(text)
            texts{stream} = [texts{stream} text];
            onText(stream,text);
        end
    end
end
[output,errors] = texts{:};

end

function [text,position] = newLines(fileName,position,toTheEnd)
file = fopen(fileName,'r');
fseek(file,position,'bof');
bytes = fread(file,Inf,'*uint8')';
fclose(file);
if ~toTheEnd
    bytes = bytes(1:max([0 find(bytes == 10,1,'last')]));
end
position = position + numel(bytes);
bytes(bytes == 13) = [];
text = '';
if ~isempty(bytes)
    text = native2unicode(bytes,'UTF-8');
end
end

function restorer = setEnvironment(inOctave)
names = {'PYTHONUTF8','PYTHONIOENCODING','PYTHONUNBUFFERED'};
values = {'1','utf-8','1'};
if isunix && ~inOctave
    % MATLAB's own C++ library can be too old for NumPy and SciPy.
    libraries = strsplit(getenv('LD_LIBRARY_PATH'),':');
    names{end + 1} = 'LD_LIBRARY_PATH';
    values{end + 1} = strjoin(libraries(~strncmp(libraries,matlabroot,numel(matlabroot))),':');
end
before = cellfun(@getenv,names,'UniformOutput',false);
restorer = onCleanup(@() cellfun(@setenv,names,before));
cellfun(@setenv,names,values);
end

function line = shellLine(command,logs)
line = [matRad_invRobShellWords(command) ' >' matRad_invRobShellWords(logs(1)) ...
    ' 2>' matRad_invRobShellWords(logs(2))];
if isunix
    line = ['exec </dev/null ' line];
else
    % cmd.exe drops the outer quotes of a line that starts with one.
    line = ['cd . & ' line];
end
end

function status = pollChild(id)
[ended,state] = waitpid(id,WNOHANG());
if ended == 0
    status = [];
elseif ended == id && WIFEXITED(state)
    status = WEXITSTATUS(state);
else
    status = 128 + WTERMSIG(state);
end
end

function stopChild(id)
if waitpid(id,WNOHANG()) == 0
    signals = SIG();
    kill(id,signals.KILL);
    waitpid(id);
end
end

function [poll,stopper] = startInJava(command,logs)
words = javaObject('java.util.ArrayList');
for i = 1:numel(command)
    words.add(javaObject('java.lang.String',command{i}));
end
builder = javaObject('java.lang.ProcessBuilder',words);
builder.directory(javaObject('java.io.File',pwd));
builder.redirectOutput(javaObject('java.io.File',logs{1}));
builder.redirectError(javaObject('java.io.File',logs{2}));
try
    process = builder.start();
catch
    % As a shell reports a program that it cannot start.
    poll = @() 127;
    stopper = [];
    return;
end
poll = @() pollJava(process);
stopper = onCleanup(@() stopJava(process));
end

function status = pollJava(process)
status = [];
if ~process.isAlive()
    status = process.exitValue();
end
end

function stopJava(process)
process.destroyForcibly();
process.waitFor();
end
