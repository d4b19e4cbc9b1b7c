function [task,notes] = matRad_invRobDijTask(ct,cst,stf,pln,model)
% Lays out the calculation of a dij as parts that are independent of each other
%
% Each error is computed by itself, for all CT phases. Left to do several at
% once, matRad 3.2 puts some of them into the wrong slots.
%
% input:
%   ct, cst, stf, pln:  as for matRad_calcDoseInfluence, with a struct in
%               pln.propDoseCalc
%   model:      from matRad_invRobDijScenarios, as pln.multScen is
%
% output:
%   task:       struct of ct, cst, stf and pln, and of
%               errors:     a row for each: the shift, and the absolute and the
%                           relative range error
%               slots:      for each error its shift and range index in dij
%               phases:     the CT phases that are computed
%               shape:      the size of dij.physicalDose
%               engine:     the engine's short name
%               division:   the least that can be computed by itself: 'rays',
%                           'beams', or 'errors' for an engine that must also
%                           run alone
%               rim:        from matRad_invRobRim
%   notes:      cell array of what the user should know

[stf,notes] = expanded(stf);
if ~isfield(stf,'machine')
    [stf.machine] = deal(pln.machine);
end
[slots,rows] = unique(model.linearMask(:,[3 2]),'rows','first');
errors = model.scenForProb(rows,2:end);
if min(errors(:,5)) <= -1
    error('invRob:input','a range error of 100 %% or more leaves no depth. Give a smaller one.');
end

isListed = isa(pln.multScen,'invRob.ListedScenarios');
pln.multScen = 'nomScen';
pln.propDoseCalc.selectVoxelsInScenarios = 'all';
engine = DoseEngines.matRad_DoseEngineBase.getEngineFromPln(pln);
pln.propDoseCalc.engine = engine.shortName;
% LET would double a dij of so many scenarios. matRad computes it all the same for a model that needs it.
if isListed && ~isfield(pln.propDoseCalc,'calcLET') && isa(engine,'DoseEngines.matRad_ParticlePencilBeamEngineAbstract')
    pln.propDoseCalc.calcLET = false;
end

task = struct('ct',ct,'cst',{cst},'stf',stf,'pln',pln,'errors',errors,'slots',slots(:,[2 1]), ...
    'phases',unique(model.scenForProb(:,1)),'shape',size(model.scenMask),'engine',engine.shortName, ...
    'division',division(engine,stf),'rim',matRad_invRobRim(ct,cst,engine));
if any(any(errors(:,4:5)))
    tryRangeError(task,isa(engine,'DoseEngines.matRad_PencilBeamEngineAbstract'));
end

end

function [stf,notes] = expanded(stf)
% matRad_collapseStf changes only the counts, with which no engine can compute.
before = [stf.totalNumOfBixels];
for i = 1:numel(stf)
    stf(i) = invRob.someRays(stf(i),1:numel(stf(i).ray));
end
notes = {};
if any(before ~= [stf.totalNumOfBixels])
    notes{1} = sprintf(['stf was collapsed to %d weights, as for a conformal plan. dij has a column for each of its %d ' ...
        'beamlets; matRad_collapseDij and matRad_collapseStf join them again.'],sum(before),sum([stf.totalNumOfBixels]));
end
end

function least = division(engine,stf)
least = 'beams';
if ~isa(engine,'DoseEngines.matRad_PencilBeamEngineAbstract')
    % Monte Carlo engines use all cores, and work in one folder.
    least = 'errors';
elseif isa(engine,'DoseEngines.matRad_PhotonPencilBeamSVDEngine') && engine.enableDijSampling && ...
        ~any(cellfun(@ischar,{stf.bixelWidth}))
    least = 'errors';
    if strcmp(class(engine),'DoseEngines.matRad_PhotonPencilBeamSVDEngine') && strcmp(engine.dijSampling.type,'radius') %#ok<STISA>
        least = 'rays';
    end
end
end

function tryRangeError(task,isPencilBeam)
% On one ray, before the long work. Beside a shift, a range error that is not applied would not show.
isApplied = false;
if isPencilBeam
    beam = task.stf(1);
    [~,central] = min(sum(vertcat(beam.ray.rayPos_bev) .^ 2,2));
    task.stf = invRob.someRays(beam,central);
    task.errors = [0 0 0 0 0; 0 0 0 max(abs(task.errors(:,4:5)),[],1)];
    task.division = 'errors';
    without = matRad_invRobDijPart(task,struct('error',1));
    with = matRad_invRobDijPart(task,struct('error',2));
    isApplied = ~isequal(with.physicalDose,without.physicalDose) || ~nnz(without.physicalDose{task.phases(1)});
end
if ~isApplied
    error('invRob:input',['the dose engine %s does not apply range errors. Choose another in ' ...
        'pln.propDoseCalc.engine, such as HongPB, or leave the range error out.'],task.engine);
end
end
