function [options,flags] = matRad_invRobOptions(given,known)
% Checks options, and spells them as the engine's command line does
%
% call:
%   [options,flags] = matRad_invRobOptions(pln)
%   [options,flags] = matRad_invRobOptions(pairs,known)
%
% input:
%   pln:        matRad pln struct, whose options are in pln.propOpt.invRob
%   pairs:      cell array of names and values
%   known:      the names that are allowed among them beside those of
%               delivery, or 'evaluate' or 'dij' for their own
%
% output:
%   options:    struct of those that are given and not empty
%   flags:      struct with a cell array for each of optimize, front, pick,
%               navigate, deliver and evaluate

matRad_cfg = MatRad_Config.instance();

isText = @(v) ischar(v) && isrow(v);
isNumber = @(v) isnumeric(v) && isscalar(v) && isreal(v) && v >= 0;
isCount = @(v) isNumber(v) && v == round(v);
isSizes = @(v) isnumeric(v) && any(numel(v) == [1 3]) && isreal(v) && all(v >= 0);
isSwitch = @(v) isequal(v,true) || isequal(v,false);
rules = {
    % name          commands                flag            test, and what it expects
    'goals',        {'front','optimize'},   '--goals',      @(v) isText(v) && strcmpi(v,'matrad'), '''matrad'''
    'setup',        {'front','optimize'},   '--setup',      isSizes, 'one size in mm, or three for x, y and z'
    'shift',        {'front','optimize'},   '--shift',      isSizes, 'one size in mm, or three for x, y and z'
    'method',       {'front'},              '--method',     isText, 'text'
    'solver',       {'front','optimize'},   '--solver',     isText, 'text'
    'tolerance',    {'front','optimize'},   '--tolerance',  isNumber, 'a positive number'
    'timeLimit',    {'front','optimize'},   '--time-limit', isNumber, 'a number of seconds'
    'robustness',   {'pick','optimize'},    '--robustness', @(v) isNumber(v) && v <= 1, 'a number from 0 to 1'
    'bounds',       {'pick'},               '--bound',      @(v) isText(v) || iscellstr(v), 'text such as ''Skin<=2.6'', or a cell array of it'
    'reoptimize',   {'pick'},               '--reoptimize', isSwitch, 'true or false'
    'port',         {'navigate'},           '--port',       isNumber, 'a number'
    'browser',      {'navigate'},           '--no-browser', isSwitch, 'true or false'
    'workspace',    {},                     '',             isText, 'a file name'
    'protocol',     {},                     '',             @(v) isText(v) || (isstruct(v) && isscalar(v)), 'a file name or one struct'};

ofDelivery = {
    'segments',     {'deliver'},            '--segments',   isCount, 'a whole number'
    'machine',      {'deliver','navigate'}, '--machine',    isText, 'a file name, or ''generic'''
    'minSegmentWeight',{'deliver'},         '--min-segment-weight', isNumber, 'a number'
    'maxTotalWeight',{'deliver'},           '--max-total-weight', isNumber, 'a number'
    'muPerWeight',  {'deliver'},            '--mu-per-weight', isNumber, 'a number'
    'minWeight',    {'deliver'},            '--min-weight', isNumber, 'a number'
    'deliver',      {},                     '',             isSwitch, 'true or false'
    'stf',          {},                     '',             @(v) isfield(v,'ray'), 'matRad''s stf struct'};
ofEvaluate = {
    'errors',       {'evaluate'},           '--errors',     isText, 'text'
    'shift',        {'evaluate'},           '--shift-mm',   isSizes, 'one size in mm, or three for x, y and z'
    'doseGrid',     {'evaluate'},           '--dose-grid',  isText, '''fine'' or ''dij'''
    'rangePercent', {'evaluate'},           '--range-percent', isNumber, 'a number, 0 or more'
    'rangeMm',      {'evaluate'},           '--range-mm',   isNumber, 'a number, 0 or more'
    'samples',      {'evaluate'},           '--samples',    isCount, 'a whole number'
    'seed',         {'evaluate'},           '--seed',       isCount, 'a whole number'
    'scale',        {'evaluate'},           '--scale',      isNumber, 'a positive number'
    'goals',        {'evaluate'},           '--goal',       @(v) isText(v) || iscellstr(v), 'text such as ''CTV D95>=45'', or a cell array of it'
    'measureR',     {'evaluate'},           '--measure-r',  isSwitch, 'true or false'
    'doseTolerance',{'evaluate'},           '--dose-tolerance', isNumber, 'a number of Gy'
    'out',          {},                     '',             isText, 'a file name'};

if nargin == 2 && isequal(known,'evaluate')
    rules = [ofEvaluate; rules(end,:)];
    known = rules(:,1)';
elseif nargin == 2 && isequal(known,'dij')
    isGrid = @(v) isequal(v,'fine') || (isSizes(v) && all(v > 0 & v < Inf));
    rules = {
        'doseGrid',     {}, '', isGrid, '''fine'', one spacing in mm, or three for x, y and z'
        'setup',        {}, '', @(v) isSizes(v) && all(v < Inf), 'one size in mm, or three for x, y and z'
        'rangePercent', {}, '', @(v) isNumber(v) && v < 100, 'a number from 0 to below 100'
        'rangeMm',      {}, '', @(v) isNumber(v) && v < Inf, 'a number, 0 or more'};
    known = rules(:,1)';
else
    if nargin < 2
        given = pairsOf(given);
        known = {'goals','protocol','setup','shift','method','tolerance','solver','timeLimit','robustness','bounds','reoptimize'};
    end
    rules = [rules; ofDelivery];
    known = [known ofDelivery(:,1)'];
end
given = matRad_invRobPlainData(given);
if mod(numel(given),2) ~= 0 || ~iscellstr(given(1:2:end))
    matRad_cfg.dispError('Options come as pairs of a name and a value. Known: %s.',strjoin(known,', '));
end

options = struct();
flags = struct('optimize',{{}},'front',{{}},'pick',{{}},'navigate',{{}},'deliver',{{}},'evaluate',{{}});
for i = 1:2:numel(given)
    if ~any(strcmpi(given{i},known))
        matRad_cfg.dispError('No option ''%s''. Known: %s.',given{i},strjoin(known,', '));
    end
    [name,commands,flag,isValid,expected] = rules{strcmpi(given{i},rules(:,1)),:};
    value = given{i + 1};
    if isempty(value)
        continue;
    elseif ~isValid(value)
        matRad_cfg.dispError('The option ''%s'' must be %s.',name,expected);
    end
    options.(name) = value;
    for command = commands
        flags.(command{1}) = [flags.(command{1}) spell(flag,value)];
    end
end
if isfield(options,'segments') && ~isfield(options,'stf')
    matRad_cfg.dispError('The option ''segments'' needs the beams. Give them as the option ''stf''.');
end

end

function pairs = pairsOf(pln)
matRad_cfg = MatRad_Config.instance();
pairs = {};
if ~isstruct(pln) || ~isscalar(pln)
    matRad_cfg.dispError('pln must be a struct. The order of the arguments is dij, cst, pln.');
elseif ~isfield(pln,'propOpt') || ~isstruct(pln.propOpt)
    return;
end
names = fieldnames(pln.propOpt);
for name = names(strcmpi(names,'invRob'))'
    options = pln.propOpt.(name{1});
    if isstruct(options) && isscalar(options)
        pairs = [pairs reshape([fieldnames(options) struct2cell(options)]',1,[])]; %#ok<AGROW>
    elseif ~isempty(options)
        matRad_cfg.dispError('pln.propOpt.invRob must be one struct, such as struct(''protocol'',''liver.toml'').');
    end
end
end

function words = spell(flag,value)
if any(strcmp(flag,{'--reoptimize','--measure-r','--no-browser'}))
    words = repmat({flag},1,double(value ~= strcmp(flag,'--no-browser')));
elseif isnumeric(value)
    words = {[flag '=' regexprep(sprintf('%.17g,',value),',$','')]};
else
    words = cellfun(@(text) [flag '=' text],reshape(cellstr(value),1,[]),'UniformOutput',false);
end
end
