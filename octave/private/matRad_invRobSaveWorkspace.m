function [fileName,saved] = matRad_invRobSaveWorkspace(folder,saved)
% Saves variables for the engine into a temporary folder, without compression
%
% input:
%   folder:     the folder
%   saved:      struct of any of dij, cst, pln, ct, stf and w, objects and all
%
% output:
%   fileName:   the file
%   saved:      the variables as they are in it

matRad_cfg = MatRad_Config.instance();

% These can hold whole engines and optimisers, and have no bearing on the front.
if isfield(saved,'pln')
    saved.pln = without(saved.pln,{'propStf','propSeq'});
    if isfield(saved,'dij') || (isfield(saved.pln,'propDoseCalc') && isobject(saved.pln.propDoseCalc))
        saved.pln = without(saved.pln,{'propDoseCalc'});
    end
    if isfield(saved.pln,'propOpt') && isstruct(saved.pln.propOpt)
        saved.pln.propOpt = without(saved.pln.propOpt,{'invRob','optimizer'});
    end
end
saved = matRad_invRobPlainData(saved);

fileName = fullfile(folder,'workspace.mat');
if matRad_cfg.isOctave
    save('-binary',fileName,'-struct','saved');
else
    sizes = whos('saved');
    formats = {'-v7','-v7.3'};
    version = formats{1 + (sizes.bytes > 2e9)};
    try
        save(fileName,'-struct','saved',version,'-nocompression');
    catch
        % Older releases have that option for version 7.3 only.
        save(fileName,'-struct','saved',version);
    end
end

end

function s = without(s,names)
s = rmfield(s,names(isfield(s,names)));
end
