classdef ListedScenarios < matRad_ScenarioModel
% A scenario model of matRad whose errors are given as a table
%
% call:
%   model = invRob.ListedScenarios(listed)
%
% input:
%   listed: a scenario model or a struct, such as pln.multScen of a saved
%           workspace, with
%           scenForProb:    for each scenario the CT phase, the shift, and the
%                           absolute and the relative range error; the nominal
%                           one first
%           scenProb:       the weight of each scenario
%           numOfAvailableCtScen:   the number of phases in ct

    properties (SetAccess = protected)
        shortName = 'listedScen';
        name = 'Listed Scenarios';
    end

    methods
        function this = ListedScenarios(listed)
            this@matRad_ScenarioModel();
            if nargin == 0
                listed = struct('scenForProb',[1 0 0 0 0 0],'scenProb',1,'numOfAvailableCtScen',1);
            end
            table = listed.scenForProb;
            slots = [table(:,1) numbered(table(:,2:4)) numbered(table(:,5:6))];
            % matRad's engines take the rows to be in the order of the slots.
            [slots,order] = sortrows(slots,[3 2 1]);
            table = table(order,:);

            % They also go through the phases from 1 to numOfCtScen, whichever are in use.
            phases = listed.numOfAvailableCtScen;
            this.numOfAvailableCtScen = phases;
            this.numOfCtScen = phases;
            this.ctScenIx = table(:,1);
            this.isoShift = table(:,2:4);
            this.absRangeShift = table(:,5);
            this.relRangeShift = table(:,6);
            this.maxAbsRangeShift = max(abs(table(:,5)));
            this.maxRelRangeShift = max(abs(table(:,6)));
            this.totNumShiftScen = max(slots(:,2));
            this.totNumRangeScen = max(slots(:,3));
            this.totNumScen = size(table,1);
            this.scenForProb = table;
            this.scenProb = reshape(listed.scenProb(order),[],1);
            this.scenWeight = this.scenProb / sum(this.scenProb);
            this.ctScenProb = [(1:phases)' accumarray(table(:,1),this.scenWeight,[phases 1])];
            this.linearMask = slots;
            % matRad's own models take a mask of one row for a list of CT phases, so it gets an empty layer.
            shape = [phases this.totNumShiftScen max(this.totNumRangeScen,1 + (this.totNumShiftScen > 1))];
            this.scenMask = accumarray(slots,1,shape) > 0;
        end

        function saved = struct(this,varargin)
            % To save. From this, matRad makes a nominal model and gives it the table, with no plugin.
            if nargin > 1
                % The model is only the value of a field.
                saved = builtin('struct',this,varargin{:});
                return;
            end
            saved.className = class(this);
            saved.model = 'nomScen';
            saved.ctScenProb = this.ctScenProb;     % first, since setting it resets the rest
            for field = {'shortName','numOfCtScen','numOfAvailableCtScen','ctScenIx','isoShift', ...
                    'relRangeShift','absRangeShift','maxRelRangeShift','maxAbsRangeShift','totNumShiftScen', ...
                    'totNumRangeScen','totNumScen','scenForProb','scenProb','scenWeight','scenMask','linearMask'}
                saved.(field{1}) = this.(field{1});
            end
        end

        function scenarios = updateScenarios(this)
            scenarios = this.scenForProb;
        end

        function scenIx = sub2scenIx(this,ctScen,shiftScen,rangeShiftScen)
            scenIx = ctScen + this.numOfCtScen * (shiftScen - 1 + this.totNumShiftScen * (rangeShiftScen - 1));
        end
    end
end

function numbers = numbered(rows)
% Equal rows get one number, in the order in which they first come.
[~,first,group] = unique(rows,'rows','first');
[~,~,numbers] = unique(first(group));
numbers = numbers(:);
end
