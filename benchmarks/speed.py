"""A whole front beside what other solvers need, on the same work and in one run.

python benchmarks/speed.py WORKSPACE PROTOCOL [--tolerance T] [--patience N] [--only NAME...]

Ours is timed as a whole command, start-up and loading included. The others are timed without.
"""

import argparse
import tempfile
from pathlib import Path

from measuring import front_command, measure, print_row

from matrad_invrob import load_case

PEERS = {
    "all-rows": "One plan: HiGHS on all rows, simplex",
    "all-rows-ipm": "One plan: HiGHS on all rows, interior point",
    "highs": "The front on warm-started HiGHS with the working set",
    "piqp": "The front on PIQP with the working set",
    "clarabel": "The front on Clarabel with the working set",
    "floor": "BLAS alone, for our normal matrices",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workspace", type=Path)
    parser.add_argument("protocol", type=Path)
    parser.add_argument("--tolerance", type=float, default=0.04)
    parser.add_argument("--method", default="exact", help="ours; the others use exact")
    parser.add_argument("--repeats", type=int, default=3, help="of ours, whose median counts")
    parser.add_argument("--patience", type=float, default=30, help="stop others at N times ours")
    parser.add_argument("--only", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--out", type=Path, help="keep our front in this file")
    args = parser.parse_args()

    case = load_case(args.workspace)
    matrices = [case.dose, *(scenario.dose for scenario in case.scenarios)]
    entries = sum(matrix.nnz for matrix in matrices)
    print(f"{case.dose.shape[1]:,} beamlets, {entries:,} entries, dij {12 * entries / 1e9:.2f} GB")
    del case, matrices
    with tempfile.TemporaryDirectory() as folder:
        out = args.out or Path(folder, "front.mat")
        options = ["--tolerance", args.tolerance, "--method", args.method]
        ours, plans, gap = front_command(
            args.workspace, args.protocol, out, *options, repeats=args.repeats
        )
        print_row("Work", "Seconds", "Ours / theirs", "Peak GB", head=True)
        title = f"Our `front` command: {plans} plans, gap {gap:.3f}"
        print_row(title, f"{ours.seconds:.1f}", 1, f"{ours.gigabytes:.2f}")
        for name in args.only:
            words = [Path(__file__).with_name("peers.py"), name, args.workspace, args.protocol]
            # Setting a peer up takes less than a tenth of our time plus a few seconds.
            wait, grace = args.patience * ours.seconds, 0.1 * ours.seconds + 5
            limit = float("inf") if name == "floor" else wait + grace
            run = measure([*words, args.tolerance, out], limit)
            seconds = wait if run.stopped else float(run.output.rpartition("seconds")[2])
            more, less = ("> ", "< ") if run.stopped else ("", "")
            ratio = f"{less}{ours.seconds / seconds:.3f}"
            memory = "" if name == "floor" else f"{run.gigabytes:.2f}"
            print_row(PEERS[name], f"{more}{seconds:.1f}", ratio, memory)


if __name__ == "__main__":
    main()
