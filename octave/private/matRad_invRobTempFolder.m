function [folder,remover] = matRad_invRobTempFolder()
% Makes a temporary folder, which goes away when remover does: when the
% calling function ends, fails or is interrupted

folder = [tempname() '-invrob'];
remover = onCleanup(@() remove(folder));
[made,reason] = mkdir(folder);
if ~made
    matRad_cfg = MatRad_Config.instance();
    matRad_cfg.dispError('The temporary folder %s cannot be made: %s',folder,reason);
end
if isunix
    % It will hold patient data.
    matRad_invRobShell({'chmod','700',folder});
end

end

function remove(folder)
if exist('OCTAVE_VERSION','builtin')
    confirm_recursive_rmdir(false,'local');
end
[~] = rmdir(folder,'s');
end
