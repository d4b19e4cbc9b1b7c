function front = matRad_invRobFront(dij,cst,pln)
% Computes the Pareto front of the dose objectives against the robustness
% level r
%
% call:
%   front = matRad_invRobFront(dij,cst,pln)
%
% input:
%   dij:    matRad dij struct
%   cst:    matRad cst cell array
%   pln:    matRad pln struct, with these optional fields in pln.propOpt.invRob
%           goals:      'matrad', for the goals in cst as they are
%           protocol:   name of a protocol file, or the same as a struct;
%                       with neither, linear goals stand in for those in cst
%           setup:      the setup error at r = 1 in mm, in any direction:
%                       one size, or one for each of x, y and z
%           shift:      the same along one axis at a time, for photons
%           stf:        matRad's stf, which a smooth fluence needs, and with
%                       which each photon beam's dose is moved by itself
%           method:     'exact' (default), 'levels' or 'sdp'
%           tolerance:  the gap at which to stop (default 0.04)
%           solver:     the solver for the linear programs
%           timeLimit:  in seconds
%
% output:
%   front:  struct with, among others,
%           w:              weights per fraction, beamlets x plans
%           r:              robustness levels, 1 x plans
%           objectives:     Gy for the whole course, objectives x plans
%           objectiveNames: their names
%           objectiveUnits: their units, where a quantity is not in Gy
%           gap:            the certified gap
%           restsOn:        the model that r was checked in, and its limits
%           cst, pln, stf:  what matRad_invRobPlan needs of them
%
% References
%   Schroeder, Censor, Suess, Kuefer, arXiv:2601.17750

narginchk(3,3);
engine = matRad_invRobSetup();
[options,flags] = matRad_invRobOptions(pln);
front = matRad_invRobCompute(engine,{[{'front'} flags.front]},dij,cst,pln,options,flags);

end
