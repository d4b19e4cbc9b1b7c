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
beams = pln.propStf;
stf = struct('gantryAngle',num2cell(beams.gantryAngles),'couchAngle',num2cell(beams.couchAngles), ...
    'number',num2cell(1:beams.numOfBeams),'isoCenter',[0 0 0],'sourcePoint',[0 -1000 0], ...
    'bixelWidth',beams.bixelWidth,'radiationMode',pln.radiationMode,'machine',pln.machine, ...
    'ray',struct('rayPos_bev',[0 0 0],'energy',6),'numOfRays',1,'totalNumOfBixels',1,'model',pln.multScen);
end
