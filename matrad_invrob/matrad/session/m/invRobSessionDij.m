function reply = invRobSessionDij(step,saved,request)
% Computes a part of the task that invRobSessionTask saved, or joins all parts

if strcmp(step,'part')
    [dij,reply.draws] = matRad_invRobDijPart(saved.task,request.part);
    if isfield(request,'out')
        dij = matRad_invRobPlainData(dij);
        save('-binary',request.out,'dij');
    end
    return;
end

task = saved.task;
workspace = struct('ct',task.ct,'cst',{task.cst},'pln',saved.pln,'stf',task.stf);
files = cellstr(request.parts);
dij = matRad_invRobDijMerge(task,@(e) cellfun(@loadPart,files(request.errors == e),'UniformOutput',false));
% A MAT file counts 12 bytes for each sparse entry, where Octave counts 16.
reply.isMat = 0.75 * sizeof(dij) < 1.9e9;
if reply.isMat
    % The caller compresses dij, in a fraction of Octave's time and memory.
    save('-v7',request.out,'-struct','workspace');
    save('-v6',request.dijOut,'dij');
else
    workspace.dij = dij;
    save('-binary',request.out,'-struct','workspace');
end
end

function dij = loadPart(file)
try
    load(file,'dij');
catch
    error('invRob:input','%s cannot be read. Remove its folder, and compute dij again.',file);
end
end
