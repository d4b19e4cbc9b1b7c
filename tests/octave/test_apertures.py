"""The plugin's apertureInfo, read back by matRad's own conversion."""

import numpy as np
import pytest
import scipy.io

from matrad_invrob.matrad.plugin import plugin_folder
from tests.support.octave import quoted, run_octave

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
