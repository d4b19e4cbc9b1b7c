function resultGUI = matRad_invRobNavigate(front,dij,varargin)
% Opens a Pareto front in the browser, and returns the plan accepted there.
% Ctrl-C stops it without a plan.
%
% call:
%   resultGUI = matRad_invRobNavigate(front,dij)
%   resultGUI = matRad_invRobNavigate(front,dij,ct)
%   resultGUI = matRad_invRobNavigate(front,dij,ct,'browser',false,'port',8050)
%
% input:
%   front:      from matRad_invRobFront, or the name of a front file
%   dij:        the matRad dij struct that the front was computed for
%   ct:         (optional) matRad ct struct, to show beneath the dose
%   name / value pairs, all optional:
%   browser:    false to print the address only (default true)
%   port:       the port on this computer (default: any that is free)
%   workspace:  for a front file whose workspace has moved, where it is now
%   stf:        the beams, with which the navigator can make a plan deliverable
%   and the options of matRad_invRobPlan that make the accepted plan deliverable
%
% output:
%   resultGUI:  as from matRad_invRobPlan

narginchk(2,Inf);
engine = matRad_invRobSetup();

ct = [];
if ~isempty(varargin) && (isstruct(varargin{1}) || isempty(varargin{1}))
    ct = varargin{1};
    varargin(1) = [];
end
[options,flags] = matRad_invRobOptions(varargin,{'browser','port','workspace'});
resultGUI = matRad_invRobChoose(engine,{'navigate','--once'},front,dij,ct,options,flags);

end
