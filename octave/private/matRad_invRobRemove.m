function matRad_invRobRemove(fileName)
% Removes one file. Octave's delete would read its name as a pattern.

if exist('OCTAVE_VERSION','builtin')
    unlink(fileName);
else
    delete(fileName);
end

end
