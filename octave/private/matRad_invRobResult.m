function resultGUI = matRad_invRobResult(engine,plan,dij,pln,options)
% Computes a plan's dose in matRad, with the fields that
% matRad_fluenceOptimization adds
%
% input:
%   engine:     from matRad_invRobSetup
%   plan:       the variables of a plan file
%   dij:        matRad dij struct
%   pln:        matRad pln struct as plain data; may be empty
%   options:    struct, which may hold stf
%
% output:
%   resultGUI:  see matRad_invRobPlan and matRad_invRobOptimization

% matRad_collapseDij, for one, drops the RBE that pln.bioModel still stands for.
if isfield(plan,'rbe') && plan.rbe ~= 1
    dij.RBE = plan.rbe;
end

resultGUI = matRad_invRobCubes(engine,plan.w,dij,pln);
resultGUI.wUnsequenced = plan.w;
names = {'r','robustness','restsOn','objectives','objectiveNames','objectiveUnits', ...
    'value','lowerBound','covered', ...
    'highestDose','hotSpot','deliveryCost','deliveryLoss','segmentMU','spotMU'};
for name = names(isfield(plan,names))
    resultGUI.(name{1}) = plan.(name{1});
end

if isfield(plan,'fluenceW')
    resultGUI.wUnsequenced = plan.fluenceW;
end
if isfield(plan,'segmentBeam')
    resultGUI.wSequenced = plan.w;
    matRad_cfg = MatRad_Config.instance();
    if any(isfield(plan,{'leafPairWidth','leafTransmission'}))
        matRad_cfg.dispWarning('resultGUI gets no apertureInfo, since matRad''s leaves have no transmission and no widths of their own. Its w and its dose are right.');
    elseif isfield(options,'stf')
        [resultGUI.sequencing,resultGUI.apertureInfo] = matRad_invRobApertures(plan,options.stf,dij);
    else
        matRad_cfg.dispWarning('The plan has segments, but resultGUI gets their apertureInfo only with the option ''stf''.');
    end
end

% In IPOPT's words, where status 0 is success. Any failure has raised an error.
resultGUI.info = struct('status',0,'objective',NaN);
if isfield(plan,'value')
    resultGUI.info.objective = plan.value;
end

end
