"""The plugin's apertureInfo, read back by matRad's own conversion."""

import numpy as np
import pytest
import scipy.io

from matrad_invrob.matrad.plugin import plugin_folder
from tests.support.octave import DEMO, quoted, run_octave

READ_BACK = """
    info = matRad_OptimizationProblemDAO.matRad_daoVec2ApertureInfo( ...
        apertureInfo,apertureInfo.apertureVector);
    read = info.bixelWeights; vector = info.apertureVector; limits = info.limMx;
"""


def random_plan(seed, width):
    """Three beams with gaps and a bare row, of which one is off, and tips of every kind."""
    rng = np.random.default_rng(seed)
    rows, beams, segments = np.arange(-2, 4), [], []
    w = []
    for beam in range(3):
        has = rng.random((len(rows), 7)) < 0.75
        has[2], has[[0, -1], 0] = False, True
        row, column = np.nonzero(has)
        order = rng.permutation(len(row))
        x, z = width * (column[order] - 3.0), width * rows[row[order]]
        beams.append(np.column_stack([x, 0 * x, z]))
        own = np.zeros(len(x))
        for _ in range(0 if beam == 1 else 4):
            left = width * rng.integers(-8, 9, len(rows)) / 2
            right, weight = left.copy(), rng.uniform(0.1, 1)
            for k in np.flatnonzero(has.any(axis=1) & (rng.random(len(rows)) < 0.8)):
                first = last = rng.choice(np.flatnonzero(has[k]))
                while last < 6 and has[k, last + 1] and rng.random() < 0.8:
                    last += 1
                inward = rng.uniform(0, 0.5, 2) * (rng.random(2) < 0.4)
                left[k] = width * (first - 3.5 + inward[0])
                right[k] = width * (last - 2.5 - inward[1])
            pair = row[order]
            opening = np.minimum(right[pair], x + width / 2) - np.maximum(left[pair], x - width / 2)
            own += weight * opening.clip(0) / width
            segments.append((beam + 1.0, weight, left, right))
        w.append(own)
    number, weight, left, right = map(np.array, zip(*segments, strict=True))
    plan = {"w": np.concatenate(w)[:, None], "segmentBeam": number, "segmentWeight": weight}
    plan |= {"leafPairZ": width * rows[:, None], "leftLeaf": left.T, "rightLeaf": right.T}
    return plan, beams


def test_matrad_reads_our_weights_from_any_segments(octave, matrad_root, tmp_path):
    plans = [random_plan(seed, width) for seed in range(4) for width in (5.0, 5.5, 3.3, 0.7)]
    for k, (plan, beams) in enumerate(plans):
        scipy.io.savemat(tmp_path / f"{k}.mat", {"plan": plan, "rays": np.fromiter(beams, object)})
    code = f"""
        addpath({quoted(plugin_folder() / "private")});
        for k = 0:{len(plans) - 1}
            load(sprintf('%d.mat',k));
            stf = struct('bixelWidth',plan.leafPairZ(4),'ray', ...
                cellfun(@(at) struct('rayPos_bev',num2cell(at,2)'),rays,'UniformOutput',false));
            [sequencing,apertureInfo] = matRad_invRobApertures(plan,stf,struct());
            {READ_BACK}
            total = sum(arrayfun(@(beam) sum(beam.sum(:)),sequencing.beam));
            save('-v6',sprintf('out%d.mat',k),'read','vector','limits','total');
        end
    """
    run_octave(octave, tmp_path, code, matrad=matrad_root)
    for k, (plan, _) in enumerate(plans):
        found = scipy.io.loadmat(tmp_path / f"out{k}.mat")
        assert found["read"] == pytest.approx(plan["w"], abs=1e-5)
        assert found["total"] == pytest.approx(plan["w"].sum())
        low, high = found["limits"].T
        assert np.all((low <= found["vector"].ravel()) & (found["vector"].ravel() <= high))


def delivered(octave, matrad_root, folder, code):
    """What matRad makes of the resultGUI that the code leaves."""
    code += f"""
        apertureInfo = resultGUI.apertureInfo;
        {READ_BACK}
        theirs = matRad_siochiLeafSequencing(resultGUI,stf,dij,5,0);
        function names = fields(s)
            info = s.apertureInfo;
            parts = {{s.sequencing,s.sequencing.beam,info,info.beam,info.beam(1).shape}};
            names = cellfun(@(part) sort(fieldnames(part)),parts,'UniformOutput',false);
        end
        assert(fields(resultGUI),fields(theirs));
        assert(all(isfield(resultGUI,fieldnames(theirs))));
        differing = {{'shape','numOfShapes'}};
        assert(rmfield(apertureInfo.beam,differing),rmfield(theirs.apertureInfo.beam,differing));
        matRad_aperture2collimation(pln,stf,resultGUI.sequencing,apertureInfo);
        save -v6 out.mat -struct resultGUI w r wUnsequenced segmentMU
        save -v6 -append out.mat read
    """
    run_octave(octave, folder, code, matrad=matrad_root)
    found = scipy.io.loadmat(folder / "out.mat", squeeze_me=True)
    assert found["read"] == pytest.approx(found["w"], abs=1e-6)
    assert np.abs(found["w"] - found["wUnsequenced"]).max() > 0.01
    return found


def test_a_picked_plan_gets_every_field_of_matrads_sequencer(octave, matrad_root, tmp_path):
    code = f"""
        load({quoted(DEMO)});
        protocol.uncertainty.relative = 0.03;
        protocol.objective = struct('structure','Body','minimize','mean');
        protocol.constraint = struct('structure','PTV','min',45,'max',56);
        pln.propOpt.invRob = struct('protocol',protocol,'tolerance',0.3);
        front = matRad_invRobFront(dij,cst,pln);
        resultGUI = matRad_invRobPlan(front,dij,'robustness',0.3,'segments',20,'stf',stf);
        assert(25 * min(resultGUI.physicalDose(cst{{1,4}}{{1}})) * (1 - 0.03 * 0.3) >= 45 - 1e-5);
    """
    found = delivered(octave, matrad_root, tmp_path, code)
    assert found["r"] >= 0.3 - 1e-6 and len(found["segmentMU"]) <= 20


def test_the_prostates_optimum_with_its_gap_in_a_row(octave, matrad_root, shared, tmp_path):
    code = f"""
        load({quoted(shared / "cases/prostate.mat")});
        pln.propOpt.invRob = struct('protocol',struct('grid','dose'),'segments',30,'stf',stf);
        resultGUI = matRad_invRobOptimization(dij,cst,pln);
    """
    assert len(delivered(octave, matrad_root, tmp_path, code)["segmentMU"]) <= 30
