function resultGUI = matRad_invRobCubes(engine,w,dij,pln)
% Computes a plan's dose in matRad, nominal and in each scenario
%
% input:
%   engine:     from matRad_invRobSetup
%   w:          the weights
%   dij:        matRad dij struct, or any other that the engine reads
%   pln:        matRad pln struct as plain data; may be empty
%
% output:
%   resultGUI:  from matRad_calcCubes

resultGUI = [];
if isAsMatRadMakesIt(dij)
    try
        dij = withoutNaN(dij);
        resultGUI = withScenarios(@(slot) matRad_calcCubes(w,dij,slot),scenarioSlots(dij,pln));
    catch
        % The engine takes more than matRad does, and names the cause if it cannot.
    end
end
if isempty(resultGUI)
    doses = asTheEngineReadsIt(engine,w,dij);
    resultGUI = withScenarios(@(slot) matRad_invRobBeamCubes(doses,slot),1:numel(doses.dij.physicalDose));
end

end

function plain = isAsMatRadMakesIt(dij)
% Only pyRadPlan writes quantities, and its voxels may be out of order.
plain = ~isfield(dij,'quantities') && iscell(dij.physicalDose) && nnz(dij.physicalDose{1}) > 0;
for name = {'doseGrid','ctGrid'}
    plain = plain && isfield(dij,name{1}) && all(isfield(dij.(name{1}),{'x','y','z','dimensions'}));
    if plain
        grid = dij.(name{1});
        plain = isequal(grid.dimensions,[numel(grid.y) numel(grid.x) numel(grid.z)]);
    end
end
end

function dij = withoutNaN(dij)
% Fine sampling leaves NaN in these where it sets the dose to 0, which would spread to the cubes.
for name = {'mAlphaDose','mSqrtBetaDose'}
    if isfield(dij,name{1})
        for slot = 1:numel(dij.(name{1}))
            matrix = dij.(name{1}){slot};
            if isnan(sum(sum(matrix)))
                gaps = find(isnan(matrix));
                matrix(gaps(dij.physicalDose{slot}(gaps) == 0)) = 0;
                dij.(name{1}){slot} = matrix;
            end
        end
    end
end
end

function resultGUI = withScenarios(cubesOf,slots)
% matRad_planAnalysis draws the scenarios as the DVH's band.
nominal = cubesOf(1);
resultGUI = nominal;
for i = 1:numel(slots) * (numel(slots) > 1)
    cubes = nominal;
    if slots(i) ~= 1
        cubes = cubesOf(slots(i));
    end
    resultGUI = matRad_appendResultGUI(resultGUI,cubes,false,sprintf('scen%d',i));
end
end

function slots = scenarioSlots(dij,pln)
% In the order in which matRad numbers its scenarios.
slots = find(cellfun(@nnz,dij.physicalDose));
if isfield(pln,'multScen') && isfield(pln.multScen,'linearMask')
    [phases,shifts,~] = size(dij.physicalDose);
    numbered = (double(pln.multScen.linearMask) - 1) * [1; phases; phases * shifts] + 1;
    if isequal(sort(numbered),slots(:))
        slots = numbered;
    end
end
end

function doses = asTheEngineReadsIt(engine,w,dij)
[folder,removeFolder] = matRad_invRobTempFolder(); %#ok<ASGLU>
% Of a workspace, only dij bears on the dose.
pln = struct('numOfFractions',1,'propOpt',struct('boundMU',false));
workspace = matRad_invRobSaveWorkspace(folder,struct('dij',dij,'cst',{{0,'any','OAR',{1}}},'pln',pln,'w',w));
fileName = fullfile(folder,'doses.mat');
matRad_invRobCall(engine,{'beam-doses',workspace,workspace,'--out',fileName},folder);
doses = load(fileName);
end
