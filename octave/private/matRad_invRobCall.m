function matRad_invRobCall(engine,words,folder,serve)
% Runs one command of the engine. Its progress, notes and errors go through
% MatRad_Config.
%
% input:
%   engine:     from matRad_invRobSetup
%   words:      cell array of the command and its arguments, the last
%               of which is the file that it writes
%   folder:     the temporary folder of the files that it reads and writes
%   serve:      (optional) does matRad's share of the work, while the engine runs

if nargin < 4
    serve = @() [];
end
[status,errors] = matRad_invRobRun(engine,words,folder,@(stream,text) show(stream,forPlugin(text,folder)),serve);
% A search that had to stop early says so, and still writes a valid front.
if status == 0 || (~strcmp(words{1},'evaluate') && isfile(words{end}))
    return;
end

matRad_cfg = MatRad_Config.instance();
[kinds,messages] = splitMessages(forPlugin(errors,folder));
if any(strcmp(kinds,'Error'))
    matRad_cfg.dispError('%s',strjoin(messages(strcmp(kinds,'Error')),newline));
else
    matRad_cfg.dispError('The engine ended with status %d. Is there enough memory?\n%s', ...
        status,strjoin(messages(strcmp(kinds,'')),newline));
end

end

function text = forPlugin(text,folder)
% Without the temporary folder, and with advice in the plugin's words.
text = strrep(text,[folder filesep],'');
text = regexprep(text,'--goals matrad( \(in a protocol[^)]*\))?','pln.propOpt.invRob.goals = ''matrad''');
for name = {'--segments','--machine','--min-segment-weight','--max-total-weight','--min-weight','--mu-per-weight'; ...
        'segments','machine','minSegmentWeight','maxTotalWeight','minWeight','muPerWeight'}
    text = strrep(text,name{1},['''' name{2} '''']);
end
text = strrep(text,'--measure-r','The option ''measureR''');
text = regexprep(text,'(quantity = "physical"(?: in the protocol)?)', ...
    '$1 (as a struct, pln.propOpt.invRob.protocol.quantity = ''physical'')');
end

function show(stream,text)
matRad_cfg = MatRad_Config.instance();
% What the engine says of temporary files means nothing to the user.
text = regexprep(text,'^(Wrote |To go on from it|Note: (dij|ct|stf) is taken from workspace)[^\n]*\n','','lineanchors');
if isempty(text)
    return;
elseif stream == 1
    matRad_cfg.dispInfo('%s',text);
else
    [kinds,messages] = splitMessages(text);
    for i = 1:numel(kinds)
        if strcmp(kinds{i},'Note')
            matRad_cfg.dispWarning('%s',messages{i});
        elseif ~strcmp(kinds{i},'Error')
            matRad_cfg.dispInfo('%s\n',messages{i});
        end
    end
end
if matRad_cfg.isOctave
    fflush(stdout);
end
end

function [kinds,messages] = splitMessages(text)
% A line without a label goes on with the note or error before it, if there is one.
kinds = {};
messages = {};
for line = strsplit(deblank(text),newline,'CollapseDelimiters',false)
    label = regexp(line{1},'^(Progress|Note|Error)(?=: )','match','once');
    if ~isempty(label)
        kinds{end + 1} = label; %#ok<AGROW>
        messages{end + 1} = line{1}(numel(label) + 3:end); %#ok<AGROW>
    elseif isempty(kinds) || strcmp(kinds{end},'Progress')
        kinds{end + 1} = ''; %#ok<AGROW>
        messages{end + 1} = line{1}; %#ok<AGROW>
    else
        messages{end} = [messages{end} newline line{1}];
    end
end
end
