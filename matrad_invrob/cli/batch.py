"""``matrad-invrob batch``."""

import os
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import click
from click.core import ParameterSource

from matrad_invrob.cli import numbers, options, session_options
from matrad_invrob.cli.heartbeat import rest
from matrad_invrob.cli.output import front_so_far, show_table
from matrad_invrob.errors import InputError
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.names import printable
from matrad_invrob.protocol.file import load_protocol
from matrad_invrob.study.cohort.case import CaseResult
from matrad_invrob.study.cohort.cluster import dask_executor
from matrad_invrob.study.cohort.compute import compute_cohort, optimize_cohort
from matrad_invrob.study.cohort.front_job import FrontJob
from matrad_invrob.study.fronts.checkpoint import checkpoint_of

_PAUSE = 5.0  # seconds between lines of progress
_CASES_NAMED = 4  # in such a line
_CHECKPOINT = checkpoint_of(FrontJob.suffix()).name


@click.command("batch")
@click.argument("protocol")
@click.argument("workspaces", metavar="WORKSPACE...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DIR", help="Where the results and summary.csv go.")
@click.option(
    "--plans", is_flag=True, help='Make one plan for each, as "optimize" does, not a front.'
)
@click.option(
    "--robustness", type=numbers.SHARE, metavar="R", help='With --plans: as for "optimize".'
)
@session_options.scheduler
@click.option(
    "--workers",
    type=click.IntRange(min=1),
    metavar="N",
    help="Cases at a time on this machine. [default: as cores and memory allow]",
)
@options.method
@options.tolerance
@options.solver
@options.time_limit
@options.force
def command(
    protocol: str,
    workspaces: tuple[str, ...],
    out: str,
    scheduler: str | None,
    workers: int | None,
    plans: bool,
    **settings: Any,
) -> None:
    """Compute a front, or one plan, for each WORKSPACE with Dask. The time limit is for each case.

    Given again, the command skips what is finished and goes on with the rest.
    """
    session_options.check_one_place(scheduler, workers)
    goals, context = load_protocol(protocol), click.get_current_context()
    given = {
        key for key in settings if context.get_parameter_source(key) != ParameterSource.DEFAULT
    }
    if (other := "method" if plans else "robustness") in given:
        raise InputError(f"--{other} is for {'fronts, not for --plans' if plans else '--plans'}.")
    settings = {key: settings[key] for key in given}  # a plan's tolerance has another default
    total = len(set(map(os.path.realpath, workspaces)))
    with _Tally(Path(out), total) as tally, dask_executor(scheduler, workers, workspaces) as pool:
        click.echo(f"Computing the {'plans' if plans else 'fronts'} into {out}.", err=True)
        settings |= {"force": options.is_forced(), "executor": pool, "progress": tally.arrived}
        results = (optimize_cohort if plans else compute_cohort)(workspaces, goals, out, **settings)
    if plans:
        heads = ["Case", "Status", "Criteria met", "r", "Missed"]
        show_table([_plan_row(result) for result in results], heads, [2, 3])
    else:
        heads = ["Case", "Status", "Plans", "Largest r", "Gap", "Meaning"]
        show_table([_row(result) for result in results], heads, [2, 3, 4])
    counts = Counter(result.status for result in results)
    listed = ", ".join(f"{count} {status}" for status, count in counts.items())
    click.echo(f"Results in {out}: {listed}.")
    if counts["interrupted"] or counts["unfinished"]:
        click.echo("To go on, give the same command again.")
    context.exit(130 if counts["interrupted"] else int(counts["failed"] > 0))


class _Tally:
    """Prints each result as it arrives, and in between how far the cases under way are."""

    def __init__(self, folder: Path, total: int) -> None:
        self._folder, self._total, self._done = folder, total, set[str]()
        self._old, self._ended = set(self._checkpoints()), threading.Event()
        self._thread = threading.Thread(target=self._tell, daemon=True)

    def __enter__(self) -> Self:
        rest()  # these lines say more than the usual ones
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()

    def arrived(self, result: CaseResult) -> None:
        self._done.add(result.name)
        lines = [f"{result.name}: {result.status}.", *result.message.splitlines()]
        if result.status != "skipped":
            lines += [f"Note: {line}" for note in result.notes for line in note.splitlines()]
        click.echo("\n  ".join(map(printable, lines)), err=True)

    def _tell(self) -> None:
        start = time.monotonic()
        while not self._ended.wait(_PAUSE):
            seconds = time.monotonic() - start
            parts = [f"{len(self._done)} of {self._total} cases done after {seconds:.0f} s"]
            click.echo(printable(f"Progress: {'; '.join([*parts, *self._under_way()])}"), err=True)

    def _checkpoints(self) -> Iterator[tuple[Path, int]]:
        with suppress(OSError):
            for path in sorted(self._folder.glob(f"*{_CHECKPOINT}")):
                with suppress(FileNotFoundError):
                    yield path, path.stat().st_mtime_ns

    def _under_way(self) -> Iterator[str]:
        """Workers may be on other machines, so their checkpoints speak for them."""
        fresh = [path for path, written in self._checkpoints() if (path, written) not in self._old]
        names = {path.name.removesuffix(_CHECKPOINT): path for path in fresh}
        running = [name for name in names if name not in self._done]
        for name in running[:_CASES_NAMED]:
            with suppress(InputError, KeyError):  # it may just have been removed
                stored = read_variables(names[name], ["r", "gap"])
                yield f"{name} has {front_so_far(stored['r'].size, stored['gap'].item())}"
        if running[_CASES_NAMED:]:
            yield f"{len(running) - _CASES_NAMED} more have plans"


def _row(result: CaseResult) -> list[str]:
    if result.front is None:
        return [result.name, result.status, "", "", "", ""]
    numbers = [str(result.plans), f"{result.largest_r:.3f}", f"{result.gap:.4f}"]
    return [result.name, result.status, *numbers, result.robustness]


def _plan_row(result: CaseResult) -> list[str]:
    if (card := result.scorecard) is None:
        return [result.name, result.status, "", "", ""]
    missed = "; ".join(goal.label for goal in card.criteria if not goal.met[1])
    met, level = f"{card.met} of {card.count}", f"{result.largest_r:.3f}"
    return [result.name, result.status, met, level, missed]
