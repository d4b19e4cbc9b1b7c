function fileName = matRad_invRobProtocolFile(protocol,folder)
% The full name of a protocol's file. A struct is saved in the folder.

if ischar(protocol)
    fileName = matRad_invRobFullPath(protocol);
else
    fileName = fullfile(folder,'protocol.json');
    matRad_invRobSaveJson(fileName,protocol);
end

end
