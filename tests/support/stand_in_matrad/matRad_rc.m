function matRad_cfg = matRad_rc(~)
% This folder stands in for matRad in the tests that need only Octave.
matRad_cfg = MatRad_Config.instance();
end
