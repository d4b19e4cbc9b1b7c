function [ct,cst,pln] = matRad_invRobDemoPhantom()
% The phantom of the demo: a tumour that wraps round the spinal canal, with
% a kidney on either side. No patient's data went into it.
%
% call:
%   [ct,cst,pln] = matRad_invRobDemoPhantom()
%
% output:
%   ct:     matRad ct struct of an abdomen
%   cst:    matRad cst cell array, with goals
%   pln:    matRad pln struct for five photon beams

ct.resolution = struct('x',2.5,'y',2.5,'z',5);
ct.x = -140:2.5:140;
ct.y = -100:2.5:100;
ct.z = -30:5:30;
ct.cubeDim = [numel(ct.y) numel(ct.x) numel(ct.z)];
ct.numOfCtScen = 1;

% In mm; x runs to the patient's left, y to the back and z to the head.
[x,y,z] = meshgrid(ct.x,ct.y,ct.z);
oval = @(cx,cy,rx,ry) hypot((x - cx) ./ rx,(y - cy) ./ ry);
ball = @(cx,cy,cz,rx,ry,rz) hypot(oval(cx,cy,rx,ry),(z - cz) / rz);

trunk = (abs(x / 134) .^ 2.5 + abs(y / 94) .^ 2.5) .^ 0.4;
canal = oval(0,46,1,1);
vertebra = oval(0,17,21,17);
arch = min(oval(0,46,16,15),min(oval(0,67,4.5,13),oval(0,54,29,4)));
liver = max(oval(-60,-26,56,48),2 - oval(-2,18,48,44));
leftKidney = max(ball(64,30,0,22,27,55),2 - oval(45,17,9,9));
rightKidney = max(ball(-70,42,-8,22,20,50),2 - oval(-52,32,8,8));
stomach = oval(52,-38,38,25);
target = max(max(ball(3,26,0,37,30,16),2 - canal / 17),1 + (y - 46) / 20);

% Each shape is 1 on its surface. Later ones are painted over earlier ones.
tissues = {
    trunk,                      94,  -90      % fat
    trunk / 0.92,               86,   45      % abdominal wall
    trunk / 0.84,               79,  -70
    oval(-27,68,25,16),         16,   50      % back muscles
    oval(27,68,25,16),          16,   50
    liver,                      48,   85
    stomach,                    25,   55
    oval(52,-38,32,19),         19,    5
    max(oval(52,-38,32,19),1 + (y + 47) / 19), 19, -800
    oval(98,-2,11,14),          11,   35      % colon
    leftKidney,                 22,  130
    rightKidney,                20,  130
    oval(10,-18,10,10),         10,  180      % aorta
    target,                     16,   65
    vertebra,                   17,  600
    vertebra / 0.82,            14,  220
    arch,                        8,  550
    canal / 10,                 10,   15
    canal / 5,                   5,   45};
for angle = [-10 17 43 137 163 190]
    rib = oval(118 * cosd(angle) * (1 + 0.09 * abs(sind(2 * angle))), ...
        83 * sind(angle) * (1 + 0.09 * abs(sind(2 * angle))),5,6);
    tissues(end + 1,:) = {rib,5,650}; %#ok<AGROW>
end

hu = -1000 * ones(ct.cubeDim);
for i = 1:size(tissues,1)
    [shape,radius,value] = tissues{i,:};
    % A voxel on an edge holds both tissues, as it does in a scanner.
    share = min(max(0.5 + (1 - shape) * radius / ct.resolution.x,0),1);
    hu = hu + share .* (value - hu);
end
ct.cubeHU = {round(hu)};

cst = [
    structure(0,'PTV','TARGET',target <= 1,1,[0.90 0.20 0.20], ...
        {DoseObjectives.matRad_SquaredDeviation(800,50), ...
         DoseConstraints.matRad_MinMaxDose(45,56,'voxelwise')})
    structure(1,'SpinalCord','OAR',canal <= 6,2,[0.95 0.75 0.10], ...
        {DoseConstraints.matRad_MinMaxDose(0,30,'voxelwise')})
    structure(2,'Kidney_L','OAR',leftKidney <= 1,3,[0.20 0.60 0.95], ...
        {DoseObjectives.matRad_MeanDose(100,0)})
    structure(3,'Kidney_R','OAR',rightKidney <= 1,3,[0.65 0.45 0.90], ...
        {DoseObjectives.matRad_MeanDose(100,0)})
    structure(4,'Liver','OAR',liver <= 1,4,[0.20 0.70 0.45], ...
        {DoseConstraints.matRad_MinMaxMeanDose(0,8)})
    structure(5,'Periphery','OAR',trunk <= 1 & oval(3,26,52,45) > 1,5,[0.30 0.75 0.80], ...
        {DoseConstraints.matRad_MinMaxDose(0,40,'voxelwise')})
    structure(6,'Body','OAR',trunk <= 1,6,[0.60 0.60 0.60], ...
        {DoseConstraints.matRad_MinMaxDose(0,56,'voxelwise')})];

pln.radiationMode = 'photons';
pln.machine = 'Generic';
pln.numOfFractions = 25;
pln.bioModel = 'none';
pln.multScen = 'nomScen';
pln.propStf.gantryAngles = [0 72 144 216 288];
pln.propStf.couchAngles = zeros(1,5);
pln.propStf.bixelWidth = 10;
pln.propStf.numOfBeams = 5;
pln.propStf.isoCenter = repmat([0 25 0],5,1);
pln.propDoseCalc.doseGrid.resolution = struct('x',5,'y',5,'z',5);
% Without the far scatter, the dij is small enough to ship.
pln.propDoseCalc.geometricLateralCutOff = 20;

end

function row = structure(index,name,type,mask,priority,colour,goals)
meta = struct('TissueClass',1,'alphaX',0.1,'betaX',0.05,'Priority',priority, ...
    'Visible',1,'visibleColor',colour);
row = {index,name,type,{find(mask)},meta,cellfun(@struct,goals,'UniformOutput',false)};
end
