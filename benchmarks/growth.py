"""How time and memory grow from one front to others: more voxels, objectives or goals.

python benchmarks/growth.py WORKSPACE [PROTOCOL] [--workspace OTHER]... [--protocol OTHER]...
    [--organs NAME...] [--goal "PTV: D95 >= 44"]...

Each row is a whole ``front`` command, and differs from the first in one thing. With no PROTOCOL
it is an ``optimize`` command, on the objectives in each workspace's cst.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measuring import front_command, median_run, print_row

from matrad_invrob import Constraint, Objective, Protocol, load_protocol


def scenarios(
    base: Protocol, organs: list[str], goals: list[str]
) -> Iterator[tuple[str, Protocol]]:
    fields = dict(base)
    for count in range(1, len(organs) + 1):
        more = [Objective(structure=name, minimize="mean") for name in organs[:count]]
        objectives = [*base.objectives, *more]
        yield f"{len(objectives)} objectives", Protocol(**fields | {"objectives": objectives})
    for goal in goals:
        structure, _, written = goal.rpartition(":")
        extra = Constraint(structure=structure, dose_volume=written)
        yield f"with {goal}", Protocol(**fields | {"constraints": [*base.constraints, extra]})


def optima(workspaces: list[Path], out: Path, repeats: int) -> None:
    print_row("Plan", "Seconds", "Against the first", "Peak GB", head=True)
    first = None
    for workspace in workspaces:
        run = median_run(["-m", "matrad_invrob", "optimize", workspace, "--out", out], repeats)
        first = first or run.seconds
        figures = f"{run.seconds:.1f}", f"{run.seconds / first:.1f}", f"{run.gigabytes:.2f}"
        print_row(workspace.name, *figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first_workspace", type=Path)
    parser.add_argument("first_protocol", type=Path, nargs="?")
    parser.add_argument("--workspace", type=Path, action="append", default=[])
    parser.add_argument("--protocol", type=Path, action="append", default=[])
    parser.add_argument("--organs", nargs="*", default=[], help="mean objectives to add in turn")
    parser.add_argument("--goal", action="append", default=[], help="a dose-volume goal to add")
    parser.add_argument("--tolerance", type=float, default=0.04)
    parser.add_argument("--repeats", type=int, default=3, help="of each, whose median counts")
    args = parser.parse_args()
    workspace, protocol = args.first_workspace, args.first_protocol

    with tempfile.TemporaryDirectory() as folder:
        if protocol is None:
            optima([workspace, *args.workspace], Path(folder, "plan.mat"), args.repeats)
            return
        jobs = [(f"{workspace.name}, {protocol.name}", workspace, protocol)]
        jobs += [(other.name, other, protocol) for other in args.workspace]
        jobs += [(other.name, workspace, other) for other in args.protocol]
        for title, changed in scenarios(load_protocol(protocol), args.organs, args.goal):
            path = Path(folder, f"{len(jobs)}.toml")
            path.write_text(changed.to_toml(), encoding="utf-8")
            jobs.append((title, workspace, path))
        print_row("Front", "Plans", "Gap", "Seconds", "Against the first", "Peak GB", head=True)
        first = None
        for title, *files in jobs:
            out = Path(folder, "front.mat")
            run, plans, gap = front_command(
                *files, out, "--tolerance", args.tolerance, repeats=args.repeats
            )
            first = first or run.seconds
            figures = f"{run.seconds:.1f}", f"{run.seconds / first:.1f}", f"{run.gigabytes:.2f}"
            print_row(title, plans, f"{gap:.3f}", *figures)


if __name__ == "__main__":
    main()
