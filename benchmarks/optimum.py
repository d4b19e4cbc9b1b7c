"""``optimize`` beside L-BFGS-B and IPOPT, on the objectives in cst.

python benchmarks/optimum.py WORKSPACE [--grid ct|dose] [--patience N] [--only NAME...]

All are timed without start-up and loading; ours with its proof. The others run from matRad's
uniform start until they are told that they have come within 0.1 % of the optimum.
"""

import argparse
import statistics
import sys
import tempfile
import timeit
from dataclasses import replace
from functools import partial
from pathlib import Path

import scipy.io
from measuring import measure, median_run, print_row

from matrad_invrob import Protocol, load_case, load_protocol, optimize
from matrad_invrob.matrad.goals.exact import exact_protocol
from matrad_invrob.planning import OPTIMUM_TOLERANCE

PEERS = {
    "lbfgsb": "SciPy's L-BFGS-B",
    "lbfgsb-50": "SciPy's L-BFGS-B, with a history of 50",
    "ipopt": "IPOPT with matRad's options",
}
_REFERENCE_TOLERANCE = 2e-5  # of the run that finds the optimum, and is not timed


def plain_protocol(workspace: Path, grid: str) -> Protocol:
    """cst's objectives, with no constraint and no error: what all contestants can do."""
    protocol = exact_protocol(load_case(workspace), Protocol(grid=grid))
    unmarked = [
        objective.model_copy(
            update={
                "robustness": "none",
                "sum": tuple(g.model_copy(update={"robustness": "none"}) for g in objective.sum),
            }
        )
        for objective in protocol.objectives
    ]
    if not unmarked:
        sys.exit("cst has no objectives to race on.")
    if protocol.constraints or unmarked != list(protocol.objectives):
        print("cst's constraints and robustness marks are left out.")
    return Protocol(grid=grid, overlap=protocol.overlap, objectives=unmarked)


def solving_time(workspace: Path, protocol: Path, repeats: int) -> float:
    """The median seconds of the library's call, on a case that is loaded."""
    call = partial(optimize, load_case(workspace), load_protocol(protocol))
    return statistics.median(timeit.repeat(call, number=1, repeat=repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workspace", type=Path)
    parser.add_argument("--grid", choices=["ct", "dose"], default="ct")
    parser.add_argument("--repeats", type=int, default=3, help="of ours, whose median counts")
    parser.add_argument("--patience", type=float, default=3, help="stop others at N times ours")
    parser.add_argument("--only", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--ipopt-python", default=sys.executable, help="one with cyipopt and us")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        protocol, out = Path(folder, "protocol.toml"), Path(folder, "plan.mat")
        protocol.write_text(plain_protocol(args.workspace, args.grid).to_toml(), encoding="utf-8")
        command = ["-m", "matrad_invrob", "optimize", args.workspace, protocol, "--out", out]
        measure([*command, "--tolerance", _REFERENCE_TOLERANCE])
        least = scipy.io.loadmat(out)["value"].item()
        whole = median_run(command, args.repeats)
        ours = replace(whole, seconds=solving_time(args.workspace, protocol, args.repeats))
        value = scipy.io.loadmat(out)["value"].item()
        least = min(least, value)

        def above(value: float) -> str:
            return f"{100 * (value / least - 1):.3f} %" if least else f"{value:.3g}"

        print(f"The least value found on the {args.grid} grid is {least:.6g}.")
        heads = "Work", "Seconds", "Ours / theirs", "Above the optimum", "Gradients", "Peak GB"
        print_row(*heads, head=True)
        figures = f"{ours.seconds:.1f}", 1, above(value), "", f"{ours.gigabytes:.2f}"
        print_row(f"Our `optimize`, which as a command takes {whole.seconds:.1f} s", *figures)
        target, limit = (1 + OPTIMUM_TOLERANCE) * least, args.patience * ours.seconds
        for name in args.only:
            words = [Path(__file__).with_name("descent.py"), name, args.workspace, protocol, out]
            python = args.ipopt_python if name == "ipopt" else sys.executable
            run = measure([*words, target, limit], python=python)
            if "remark" in (result := run.reported):
                print_row(PEERS[name], result["remark"], "", "", "", "")
                continue
            seconds, ratio = f"{result['seconds']:.1f}", f"{ours.seconds / result['seconds']:.2f}"
            if result["value"] > target:
                how = "stopped at" if result["seconds"] > limit else "ended by itself at"
                seconds, ratio = f"{how} {seconds}", f"< {ratio}"
            figures = above(result["value"]), result["evaluations"], f"{run.gigabytes:.2f}"
            print_row(PEERS[name], seconds, ratio, *figures)


if __name__ == "__main__":
    main()
