"""One whole command beside the same of another version, or beside one BLAS thread on a busy core.

python benchmarks/beside.py [--other FOLDER] [--busy] [--repeats N] -- front WORKSPACE PROTOCOL ...

FOLDER holds another version's ``matrad_invrob``, as ``git archive`` gives it. Leave out --out.
"""

import argparse
import math
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

from measuring import Run, measure, print_row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="+", help="the command and its arguments")
    parser.add_argument("--other", type=Path)
    parser.add_argument("--busy", action="store_true", help="keep one core busy meanwhile")
    parser.add_argument("--repeats", type=int, default=3, help="in turn; the medians count")
    parser.add_argument("--patience", type=float, default=20, help="stop others at N times ours")
    args = parser.parse_args()
    settings = {"This version": {}}
    if args.other:
        settings["The other version"] = {"PYTHONPATH": str(args.other.resolve())}
    if args.busy:
        settings["This version, OPENBLAS_NUM_THREADS=1"] = {"OPENBLAS_NUM_THREADS": "1"}
    runs: dict[str, list[Run]] = {title: [] for title in settings}
    busy = subprocess.Popen([sys.executable, "-c", "while True: pass" if args.busy else ""])
    try:
        for title in list(settings) * args.repeats:
            ours = runs["This version"]
            limit = args.patience * ours[-1].seconds if settings[title] else math.inf
            with TemporaryDirectory() as folder, mock.patch.dict(os.environ, settings[title]):
                words = ["-P", "-m", "matrad_invrob", *args.words, "--out", Path(folder, "out.mat")]
                runs[title].append(measure(words, limit))
    finally:
        busy.kill()
    medians = {
        t: sorted(own, key=lambda run: run.seconds)[len(own) // 2] for t, own in runs.items()
    }
    print_row("Run", "Seconds", "The first / this", "Peak GB", head=True)
    for title, run in medians.items():
        share = medians["This version"].seconds / run.seconds
        more, less = ("> ", "< ") if run.stopped else ("", "")
        print_row(title, f"{more}{run.seconds:.1f}", f"{less}{share:.2f}", f"{run.gigabytes:.2f}")


if __name__ == "__main__":
    main()
