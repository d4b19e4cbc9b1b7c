function resultGUI = matRad_invRobPlan(front,dij,varargin)
% Picks a plan from a Pareto front and computes its dose
%
% call:
%   resultGUI = matRad_invRobPlan(front,dij)
%   resultGUI = matRad_invRobPlan(front,dij,'robustness',0.8,'bounds',{'Skin<=2.6'})
%   resultGUI = matRad_invRobPlan(front,dij,'robustness',0.8,'segments',40,'stf',stf)
%
% input:
%   front:      from matRad_invRobFront, or the name of a front file
%   dij:        the matRad dij struct that the front was computed for
%   name / value pairs, all optional; what they leave open is balanced:
%   robustness: the least robustness level, from 0 to 1
%   bounds:     limits on objectives or figures, in Gy for the whole course, as text
%   reoptimize: true to improve on the mix of stored plans by one more solve
%   workspace:  for a front file whose workspace has moved, where it is now
%   and, to make the plan deliverable at its own r:
%   machine:    the file of the machine whose limits to keep, or 'generic'
%   segments:   for photons, at most so many step-and-shoot apertures. With it:
%               stf (needed), minSegmentWeight, maxTotalWeight, muPerWeight
%   minWeight:  for particles, each spot is 0 or at least this
%   deliver:    true to take that least weight from dij.minMU
%
% output:
%   resultGUI:  matRad result struct from matRad_calcCubes, and
%               r:              the level at which the plan keeps every bound
%               robustness:     that level in words and physical units
%               restsOn:        the model that r was checked in, and its limits
%               objectives:     Gy for the whole course
%               objectiveNames: their names
%               objectiveUnits: their units, where a quantity is not in Gy
%               highestDose:    Gy for the whole course
%               hotSpot:        that dose and where it lies, in words
%               and, for a deliverable plan,
%               deliveryCost:   the Gy that each objective gave up
%               sequencing, apertureInfo:   as after matRad_sequencing

narginchk(2,Inf);
engine = matRad_invRobSetup();
[options,flags] = matRad_invRobOptions(varargin,{'robustness','bounds','reoptimize','workspace'});
resultGUI = matRad_invRobChoose(engine,{'pick'},front,dij,[],options,flags);

end
