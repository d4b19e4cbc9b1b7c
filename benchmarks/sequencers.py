"""``deliver`` beside each of matRad's leaf sequencers, on one plan.

python benchmarks/sequencers.py PLAN [--segments 25 40] [--levels 5 10 20]

It needs Octave and MATRAD_ROOT, and a workspace that Octave loads, with stf.
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
from measuring import print_row

from matrad_invrob import Plan, load_plan
from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.matrad.session.process import find_octave
from matrad_invrob.monitor import quietly
from matrad_invrob.planning.statuses import goal_statuses
from matrad_invrob.program.products import Products

SEQUENCERS = ("Siochi", "Xia", "Engel")
SCRIPT = """
load given.mat
addpath(root);
matRad_rc(false);
for k = 1:numel(files)
    load(files{k},'stf','dij');
end
figures = zeros(0,3);
weights = [];
for name = names(:)'
    for count = levels(:)'
        start = tic();
        result = feval(['matRad_' lower(name{1}) 'LeafSequencing'],struct('w',w),stf,dij,count,0);
        each = arrayfun(@(beam) beam.shapesWeight(:)',result.sequencing.beam,'UniformOutput',false);
        each = [each{:}];
        figures(end + 1,:) = [nnz(each) sum(each) toc(start)];
        weights(:,end + 1) = result.w;
    end
end
save -v6 found.mat figures weights
"""


def sequenced(plan: Plan, levels: list[int]) -> tuple[Matrix, Matrix]:
    """For each sequencer and number of levels: w; and the segments, their weight and seconds."""
    given = {
        "root": str(Path(os.environ["MATRAD_ROOT"]).resolve()),
        "files": np.array([str(path) for path in plan._problem.case.paths], object),
        "names": np.array(SEQUENCERS, object),
        "levels": np.array(levels, float),
        "w": plan.w[:, None],
    }
    program, words = find_octave(None)
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.savemat(Path(folder, "given.mat"), given)
        Path(folder, "script.m").write_text(SCRIPT)
        command = [program, *words, "--no-init-file", "--quiet", "script.m"]
        subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        found = scipy.io.loadmat(Path(folder, "found.mat"))
    return found["weights"].T, found["figures"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plan", type=Path)
    parser.add_argument("--segments", type=int, nargs="+", default=[25, 40])
    parser.add_argument("--levels", type=int, nargs="+", default=[5, 10, 20])
    args = parser.parse_args()
    if "MATRAD_ROOT" not in os.environ:
        parser.error("set MATRAD_ROOT to matRad's folder")
    plan = load_plan(args.plan)

    def show(title: str, w: Vector, segments: float, weight: float, seconds: float) -> None:
        problem, products = plan._problem, Products(w)
        misses = [
            max(0.0, *(-goal.margin for goal in goal_statuses(problem, products, level)))
            for level in (0.0, plan.r)
        ]
        r = problem.program.project(products)
        cells = [f"{value:.2f}" for value in misses] + ["none" if r is None else f"{r:.2f}"]
        print_row(title, f"{segments:.0f}", f"{weight:.1f}", *cells, f"{seconds:.1f}")

    heads = "Segments", "Total weight", "Worst miss with no error (Gy)", f"At r = {plan.r:.2f}"
    print_row("Made deliverable by", *heads, "r", "Seconds", head=True)
    for count in args.segments:
        start = time.perf_counter()
        with quietly():
            ours = plan.deliver(segments=count)
        seconds, found = time.perf_counter() - start, ours.segments
        assert found is not None
        title = f"`deliver --segments {count}` (loss {ours.loss.max():.3f})"
        show(title, ours.w, len(found), found.weight.sum(), seconds)
    titles = (f"{name}, {count} levels" for name in SEQUENCERS for count in args.levels)
    for title, w, figures in zip(titles, *sequenced(plan, args.levels), strict=True):
        show(title, w, *figures)


if __name__ == "__main__":
    main()
