function [fileName,saved] = matRad_invRobSaveWorkspace(folder,dij,cst,pln,ct)
% Saves what the engine reads into a temporary folder, without compression
%
% input:
%   folder:         the folder
%   dij, cst, pln:  as in matRad, with or without objects
%   ct:             (optional) matRad ct struct
%
% output:
%   fileName:       the file
%   saved:          struct of the variables in it

matRad_cfg = MatRad_Config.instance();
if ~isfield(dij,'physicalDose') || ~iscell(cst)
    matRad_cfg.dispError('Expected dij with a physicalDose, and cst as a cell array. Check the order of the arguments.');
end

% These can hold whole dose engines, and have no bearing on the optimisation.
pln = rmfield(pln,intersect(fieldnames(pln),{'propStf','propDoseCalc','propSeq'}));
if isfield(pln,'propOpt') && isstruct(pln.propOpt)
    pln.propOpt = rmfield(pln.propOpt,intersect(fieldnames(pln.propOpt),{'invRob','optimizer'}));
end

saved = struct('dij',dij,'cst',{cst},'pln',pln);
if nargin > 4 && ~isempty(ct)
    saved.ct = ct;
end
saved = matRad_invRobPlainData(saved);

fileName = fullfile(folder,'workspace.mat');
if matRad_cfg.isOctave
    save('-binary',fileName,'-struct','saved');
else
    sizes = whos('saved');
    formats = {'-v7','-v7.3'};
    save(fileName,'-struct','saved',formats{1 + (sizes.bytes > 2e9)},'-nocompression');
end

end
