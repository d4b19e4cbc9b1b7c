function count = matRad_invRobBeamlets(dij)
% Counts the beamlets of dij, and refuses one whose dose matRad could not show

matRad_cfg = MatRad_Config.instance();
doses = dij.physicalDose;
if ~iscell(doses)
    doses = {doses};
end
count = max([0; reshape(cellfun('size',doses,2),[],1)]);

% The brachytherapy engine writes one number for all sources.
if isfield(dij,'beamNum') && ~any(numel(dij.beamNum) == [0 1 count])
    matRad_cfg.dispError(['dij.beamNum has %d entries, but dij.physicalDose has %d beamlets. If beamlets ' ...
        'were removed, remove them from beamNum, rayNum and bixelNum too.'],numel(dij.beamNum),count);
end

end
