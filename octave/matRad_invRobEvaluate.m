function evaluation = matRad_invRobEvaluate(ct,cst,stf,pln,w,varargin)
% Recomputes a plan's dose under setup and range errors, and judges its goals
% in each
%
% call:
%   evaluation = matRad_invRobEvaluate(ct,cst,stf,pln,resultGUI,'measureR',true)
%   evaluation = matRad_invRobEvaluate(ct,cst,stf,pln,w,'errors','axes','shift',3,'goals',{'CTV D95>=45'})
%
% input:
%   ct, cst, stf, pln:  as for matRad_calcDoseForward. The goals are those of
%                   pln.propOpt.invRob.protocol, or else those in cst.
%   w:              the weights, or a resultGUI, whose r is then shown too
%   name / value pairs, all optional:
%   errors:         'planned' (default): the errors of pln.propOpt.invRob or its
%                   protocol, or else the scenarios of pln.multScen; 'none';
%                   'axes', 'diagonals' or 'axes,diagonals'; or 'random'
%   doseGrid:       'fine' (default), or 'dij' for the dose grid of pln
%   shift:          in mm, one size or one for each of x, y and z
%   rangePercent:   the relative range error
%   rangeMm:        the absolute range error
%   samples, seed:  of errors that are drawn: those of 'random', whose sizes are
%                   standard deviations, and planned ones in all directions
%   scale:          a factor on all errors
%   goals:          further bounds in Gy for the whole course, as text
%   protocol:       a file name or a struct, in place of that in pln
%   measureR:       true to find the scale of the planned errors up to which
%                   the bounds hold
%   doseTolerance:  by how many Gy a bound may be missed there (default 0.5)
%   out:            a file that is written after each scenario. The same call
%                   goes on from it after Ctrl-C.
%
% output:
%   evaluation: struct of that file's variables, among them
%               doseMin, doseMax:   voxel-wise extremes on the CT grid, in Gy
%                                   for the whole course
%               goalNames, figures: each goal's figure, goals x scenarios
%               voxelwiseFigures:   each goal's figure on doseMin or doseMax
%               passRate:           the share of scenarios that keep every bound
%               measuredR:          NaN unless it was asked for

narginchk(5,Inf);
engine = matRad_invRobSetup();
matRad_cfg = MatRad_Config.instance();

r = [];
if isfield(w,'r')
    r = w.r;
end
if isfield(w,'w')
    w = w.w;
end
if ~isstruct(ct) || ~iscell(cst) || ~isfield(stf,'totalNumOfBixels') || ~isnumeric(w) || ~isvector(w)
    matRad_cfg.dispError('Expected ct, cst, stf, pln and then the weights of one plan. Check the order of the arguments.');
end
planned = matRad_invRobOptions(pln);
[options,flags] = matRad_invRobOptions(varargin,'evaluate');

if isfield(pln,'propDoseCalc') && isobject(pln.propDoseCalc)
    % So that the engine knows its grid, and a stopped run its settings.
    pln = matRad_invRobPlainPln(pln);
end

[folder,removeFolder] = matRad_invRobTempFolder(); %#ok<ASGLU>
variables = struct('ct',ct,'cst',{cst},'stf',stf,'pln',pln,'w',w);
workspace = matRad_invRobSaveWorkspace(folder,variables);

words = [{'evaluate',workspace,['--host=' folder]} flags.evaluate];
if isfield(options,'protocol')
    planned.protocol = options.protocol;
end
if isfield(planned,'protocol')
    words{end + 1} = ['--protocol=' matRad_invRobProtocolFile(planned.protocol,folder)];
end
for name = {'shift','setup'}
    if isfield(planned,name{1})
        words = [words {['--planned-' name{1}],regexprep(sprintf('%.17g,',planned.(name{1})),',$','')}]; %#ok<AGROW>
    end
end
if isfield(planned,'goals')
    words{end + 1} = '--goals=matrad';
end
if ~isempty(r)
    words{end + 1} = sprintf('--r=%.17g',r);
end
fileName = fullfile(folder,'evaluation.mat');
if isfield(options,'out')
    fileName = matRad_invRobFullPath(options.out,false);
end

matRad_invRobCall(engine,[words {'--out',fileName}],folder,@() serve(folder,variables));
evaluation = load(fileName,'-mat');

end

function serve(folder,variables)
% The engine leaves a request for each dose calculation, and waits for the reply.
requestFile = fullfile(folder,'request.mat');
if ~isfile(requestFile)
    return;
end
request = load(requestFile);
matRad_invRobRemove(requestFile);
if strcmp(request.step,'scenarios')
    answer = matRad_invRobScenarios(variables); %#ok<NASGU>
else
    resultGUI = matRad_invRobForward(variables,request.forward);
    answer = resultGUI.(request.quantity); %#ok<NASGU>
end
save(fullfile(folder,'reply.mat'),'-v6','answer');
fclose(fopen(fullfile(folder,'replied'),'w'));
end
