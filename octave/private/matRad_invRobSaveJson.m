function matRad_invRobSaveJson(fileName,value)
% Saves a protocol struct as JSON. Octave 6 has no jsonencode, and later
% ones round to 15 digits.

bytes = unicode2native(encode(value,'protocol'),'UTF-8');
file = fopen(fileName,'w');
fwrite(file,bytes,'uint8');
fclose(file);

end

function text = encode(value,place)
if isempty(value)
    text = 'null';
elseif ischar(value) && isrow(value)
    text = ['"' escape(value) '"'];
elseif iscell(value)
    text = ['[' strjoin(cellfun(@(item) encode(item,place),value(:)','UniformOutput',false),',') ']'];
elseif ischar(value)
    text = encode(cellstr(value),place);
elseif ~isscalar(value)
    text = encode(num2cell(value),place);
elseif isstruct(value)
    members = cellfun(@(name) [encode(name,place) ':' encode(value.(name),[place '.' name])], ...
        fieldnames(value)','UniformOutput',false);
    text = ['{' strjoin(members,',') '}'];
elseif islogical(value)
    text = mat2str(value);
elseif isreal(value)
    text = strrep(sprintf('%.17g',value),'Inf','Infinity');
else
    matRad_cfg = MatRad_Config.instance();
    matRad_cfg.dispError('%s must be a real number.',place);
end
end

function text = escape(text)
text = strrep(strrep(text,'\','\\'),'"','\"');
for code = 0:31
    text = strrep(text,char(code),sprintf('\\u%04x',code));
end
end
