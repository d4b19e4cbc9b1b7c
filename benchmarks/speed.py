"""A whole front beside what other solvers need, on the same work and in one run.

python benchmarks/speed.py WORKSPACE PROTOCOL [--tolerance T] [--patience N] [--only NAME...]

Ours is timed as a whole command, start-up and loading included. The others are timed without.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from measuring import front_command, measure, print_row

from matrad_invrob import load_case

PEERS = {
    "all-rows": "One plan: HiGHS on all rows, simplex",
    "all-rows-ipm": "One plan: HiGHS on all rows, interior point (IPX)",
    "all-rows-hipo": "One plan: HiGHS on all rows, HiPO",
    "all-rows-pdlp": "One plan: HiGHS on all rows, PDLP",
    "all-rows-ipax": "One plan: ipax on all rows",
    "highs": "The front on warm-started HiGHS with the working set",
    "piqp": "The front on PIQP with the working set",
    "clarabel": "The front on Clarabel with the working set",
    "hipo": "The front on HiPO with the working set",
    "pdlp": "The front on PDLP with the working set",
    "ipax": "The front on ipax with the working set",
    "floor": "BLAS alone, for our normal matrices",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workspace", type=Path)
    parser.add_argument("protocol", type=Path)
    parser.add_argument("--tolerance", type=float, default=0.04)
    parser.add_argument("--method", default="exact", help="ours; the others use exact")
    parser.add_argument("--repeats", type=int, default=3, help="of ours, whose median counts")
    parser.add_argument("--patience", type=float, default=10, help="stop others at N times ours")
    parser.add_argument("--only", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--out", type=Path, help="keep our front in this file")
    parser.add_argument("--python", default=sys.executable, help="another one, for the others")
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
        print_row("Work", "Seconds", "Ours / theirs", "Peak GB", "Remark", head=True)
        title = f"Our `front` command: {plans} plans, gap {gap:.3f}"
        print_row(title, f"{ours.seconds:.1f}", 1, f"{ours.gigabytes:.2f}", "")
        for name in args.only:
            words = [Path(__file__).with_name("peers.py"), name, args.workspace, args.protocol]
            # Setting a peer up takes less than a tenth of our time plus a few seconds.
            wait, grace = args.patience * ours.seconds, 0.1 * ours.seconds + 5
            limit = float("inf") if name == "floor" else wait + grace
            run = measure([*words, args.tolerance, out], limit, args.python)
            result = {"seconds": wait} if run.stopped else run.reported
            if "seconds" not in result:
                print_row(PEERS[name], "", "", "", result["remark"])
                continue
            more, less = ("> ", "< ") if run.stopped else ("", "")
            times = (
                f"{more}{result['seconds']:.1f}",
                f"{less}{ours.seconds / result['seconds']:.3f}",
            )
            memory = "" if name == "floor" else f"{run.gigabytes:.2f}"
            print_row(PEERS[name], *times, memory, result.get("remark", ""))


if __name__ == "__main__":
    main()
