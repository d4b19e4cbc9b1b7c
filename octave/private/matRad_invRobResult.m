function resultGUI = matRad_invRobResult(plan,dij,pln)
% Computes a plan's dose in matRad, with the fields that
% matRad_fluenceOptimization adds
%
% input:
%   plan:       the variables of a plan file
%   dij:        matRad dij struct
%   pln:        matRad pln struct as plain data; may be empty
%
% output:
%   resultGUI:  see matRad_invRobPlan and matRad_invRobOptimization

% matRad_collapseDij, for one, drops the RBE that pln.bioModel still stands for.
if ~isfield(dij,'RBE') && isfield(plan,'rbe') && plan.rbe ~= 1
    dij.RBE = plan.rbe;
end

resultGUI = matRad_calcCubes(plan.w,dij);
resultGUI.wUnsequenced = plan.w;
names = {'r','robustness','objectives','objectiveNames','value','lowerBound','covered'};
for name = names(isfield(plan,names))
    resultGUI.(name{1}) = plan.(name{1});
end

% In IPOPT's words, where status 0 is success. Any failure has raised an error.
resultGUI.info = struct('status',0,'objective',NaN);
if isfield(plan,'value')
    resultGUI.info.objective = plan.value;
end

% matRad_planAnalysis draws these as the DVH's band.
slots = scenarioSlots(dij,pln);
if numel(slots) > 1
    for i = 1:numel(slots)
        resultGUI = matRad_appendResultGUI(resultGUI,matRad_calcCubes(plan.w,dij,slots(i)),false,sprintf('scen%d',i));
    end
end

end

function slots = scenarioSlots(dij,pln)
% In the order in which matRad numbers its scenarios.
slots = find(~cellfun(@isempty,dij.physicalDose));
if isfield(pln,'multScen') && isfield(pln.multScen,'linearMask')
    [phases,shifts,~] = size(dij.physicalDose);
    numbered = (pln.multScen.linearMask - 1) * [1; phases; phases * shifts] + 1;
    if isequal(sort(numbered),slots(:))
        slots = numbered;
    end
end
end
