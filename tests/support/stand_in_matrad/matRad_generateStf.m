function stf = matRad_generateStf(~,~,pln)
% The machine's name chooses a way to fail.
switch pln.machine
    case 'hang'
        fprintf('Beam 1 of 1\n');
        pause(600);
    case 'die'
        kill(getpid(),9);
    case 'quit'
        quit();
    case 'fail'
        error('no machine "%s" at 100 %%',pln.machine);
end
stf = struct('isoCenter',repmat({[0 0 0]},size(pln.propStf.gantryAngles)),'model',pln.multScen);
end
