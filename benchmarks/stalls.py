"""Seeded small cases through optimize, front, pick, check and deliver, judged by another model.

python benchmarks/stalls.py [--cases N] [--first SEED] [--seeds 3,17] [--jobs N] [--steps a,b]

It prints a line for each fault and then the totals, and exits with 1 if there was a fault.
``draw(seed)`` gives a seed's ``case`` and ``protocol``, and ``run(seed)`` its faults.
"""

import argparse
import multiprocessing
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed

from seeded.drawing import draw
from seeded.steps import STEPS, Outcome, run

__all__ = ["draw", "main", "run"]

_LINE = 240  # characters of a fault that are printed


def _outcomes(seeds: Sequence[int], steps: Sequence[str], jobs: int) -> Iterator[Outcome]:
    if jobs == 1:
        yield from (run(seed, steps) for seed in seeds)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        for done in as_completed([pool.submit(run, seed, steps) for seed in seeds]):
            yield done.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _print_totals(total: Outcome, seconds: float) -> None:
    counts, kinds = total.counts, Counter(fault.cause.partition(":")[0] for fault in total.faults)
    names = ["cases", *(f"runs of {step}" for step in STEPS), "plans checked"]
    last = ["solves", "restarts", "fallbacks", *sorted(n for n in counts if "fallbacks to" in n)]
    for name in [*names, *sorted(counts.keys() - {*names, *last}), *last]:
        print(f"{counts[name]:7} {name}")
    print(f"{seconds:7.0f} seconds, and {total.seconds / counts['cases']:.1f} of CPU for each case")
    print(f"{len(total.faults):7} faults, in {len({fault.seed for fault in total.faults})} cases")
    for kind, count in kinds.most_common():
        print(f"{count:11} {kind}")


def main(arguments: Sequence[str] | None = None) -> int:
    def integers(text: str) -> list[int]:
        return [int(word) for word in text.split(",")]

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--seeds", type=integers, help="in place of --cases and --first")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--steps", default=",".join(STEPS), help="default: %(default)s")
    args = parser.parse_args(arguments)
    seeds, steps = args.seeds or range(args.first, args.first + args.cases), args.steps.split(",")
    if not set(steps) <= set(STEPS) or set(steps) <= {"check", "deliver"}:
        parser.error(f"--steps takes some of {','.join(STEPS)}, with one of the first three")
    if not seeds or min(seeds) < 0 or args.jobs < 1:
        parser.error("--cases and --jobs start at 1, and seeds at 0")
    start, total = time.perf_counter(), Outcome()
    for outcome in _outcomes(seeds, steps, args.jobs):
        for fault in outcome.faults:
            print(str(fault)[:_LINE], flush=True)
        total.faults += outcome.faults
        total.counts.update(outcome.counts)
        total.seconds += outcome.seconds
    _print_totals(total, time.perf_counter() - start)
    return int(bool(total.faults))


if __name__ == "__main__":
    sys.exit(main())
