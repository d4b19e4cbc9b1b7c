function pln = matRad_invRobPlainPln(pln)
% Puts the settings of a dose engine or of a generator of beams in place of the object
%
% An engine object keeps the grid and the scenarios that it was made with,
% whatever pln says later. Its own models count only where pln has none.

for place = {'propDoseCalc','propStf'; 'engine','generator'}
    if ~isfield(pln,place{1}) || ~(isobject(pln.(place{1})) || isfield(pln.(place{1}),'className'))
        continue;
    end
    saved = matRad_invRobPlainData(pln.(place{1}));
    for name = {'multScen','bioModel'}
        if ~isfield(pln,name{1}) && isfield(saved,name{1}) && ~isempty(saved.(name{1}))
            pln.(name{1}) = pln.(place{1}).(name{1});
        end
    end
    settings = matRad_invRobSettings(saved,place{2});
    ofPln = {'multScen','bioModel','radiationMode','machine'};
    pln.(place{1}) = rmfield(settings,ofPln(isfield(settings,ofPln)));
end
% Among an engine's settings, it would override the scenarios of pln.
if isfield(pln,'propDoseCalc') && isfield(pln.propDoseCalc,'multScen')
    error('invRob:input','pln.propDoseCalc.multScen would override the scenarios. Give them as pln.multScen.');
end

end
