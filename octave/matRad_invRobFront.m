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
%           shift:      the setup error at r = 1 in mm, for photons: one
%                       size, or one for each of x, y and z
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
%           gap:            the certified gap
%           cst, pln:       what matRad_invRobPlan needs of them
%
% References
%   Schroeder, Censor, Suess, Kuefer, arXiv:2601.17750

narginchk(3,3);
engine = matRad_invRobSetup();
[options,flags] = matRad_invRobOptions(pln);
front = matRad_invRobCompute(engine,{[{'front'} flags.front]},dij,cst,pln,options,flags);

end
