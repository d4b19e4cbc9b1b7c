function ct = matRad_getWorldAxes(ct)
end
