"""The ``dij`` command beside that of another version: their times, and how their matrices differ.

python benchmarks/dij.py --other FOLDER [--repeats N] -- liver.mat --dose-grid 3

FOLDER holds another version's ``matrad_invrob`` and ``octave``, as ``git archive`` gives them.
Leave out --out. It needs Octave and MATRAD_ROOT.
"""

import argparse
import os
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

from measuring import Run, measure, print_row

from matrad_invrob import load_case


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="+", help="the arguments of dij")
    parser.add_argument("--other", type=Path, required=True)
    parser.add_argument("--repeats", type=int, default=1, help="in turn; the medians count")
    args = parser.parse_args()
    settings = {"This version": {}, "The other version": {"PYTHONPATH": str(args.other.resolve())}}
    runs: dict[str, list[Run]] = {title: [] for title in settings}
    with TemporaryDirectory() as folder:
        files = {title: Path(folder, f"{number}.mat") for number, title in enumerate(settings)}
        for title in list(settings) * args.repeats:
            files[title].unlink(missing_ok=True)
            with mock.patch.dict(os.environ, settings[title]):
                words = ["-P", "-m", "matrad_invrob", "dij", *args.words, "--out", files[title]]
                runs[title].append(measure(words))
        ours, theirs = (load_case(file).dose for file in files.values())

    medians = {
        t: sorted(own, key=lambda run: run.seconds)[len(own) // 2] for t, own in runs.items()
    }
    print_row("Run", "Seconds", "The first / this", "Peak GB", head=True)
    for title, run in medians.items():
        share = medians["This version"].seconds / run.seconds
        print_row(title, f"{run.seconds:.1f}", f"{share:.2f}", f"{run.gigabytes:.2f}")
    if ours.shape != theirs.shape:
        print(f"\nThe nominal matrices have the shapes {ours.shape} and {theirs.shape}.")
    else:
        apart = abs(ours - theirs)
        print(
            f"\nOf {theirs.nnz:,} nominal entries, {apart.count_nonzero():,} differ, by at most "
            f"{apart.max() / theirs.max():.2g} of the largest."
        )


if __name__ == "__main__":
    main()
