function line = matRad_invRobShellWords(words)
% Joins a cell array of words into a line from which the system's shell
% takes exactly these words

if ispc
    words = regexprep(words,'(\\+)("|$)','$1$1$2');
    % cmd.exe expands %NAME% even within quotes, and a caret works only outside them.
    words = strrep(strrep(words,'"','""'),'%','"^%"');
    quote = '"';
else
    words = strrep(words,'''','''\''''');
    quote = '''';
end
line = strjoin(cellfun(@(word) [quote word quote],words,'UniformOutput',false),' ');

end
