function resultGUI = matRad_appendResultGUI(resultGUI,other,~,suffix)
resultGUI.(['physicalDose_' suffix]) = other.physicalDose;
end
