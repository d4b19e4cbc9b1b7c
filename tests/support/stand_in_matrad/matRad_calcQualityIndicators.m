function qi = matRad_calcQualityIndicators(cst,~,cube,~,~)
qi = struct('name',cst(:,2),'mean',cellfun(@(v) {mean(cube(v{1}))},cst(:,4)));
end
