"""``matrad-invrob batch``."""

from collections import Counter
from typing import Any

import click

from matrad_invrob.cli import options
from matrad_invrob.cli.output import show_table
from matrad_invrob.errors import InputError
from matrad_invrob.planning.protocol.file import load_protocol
from matrad_invrob.spreadsheet import printable
from matrad_invrob.study.cohort.case import CaseResult
from matrad_invrob.study.cohort.cluster import dask_executor
from matrad_invrob.study.cohort.compute import compute_cohort


@click.command("batch")
@click.argument("protocol")
@click.argument("workspaces", metavar="WORKSPACE...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DIR", help="Where the fronts and summary.csv go.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler. [default: this machine]")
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
    **settings: Any,
) -> None:
    """Compute a front for each WORKSPACE with Dask. The time limit is for each case.

    Given again, the command skips what is finished and goes on with the rest.
    """
    if scheduler is not None and workers is not None:
        raise InputError("--workers is for this machine, and a scheduler has its own. Give one.")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler is empty. Give an address, or leave the option out.")
    goals = load_protocol(protocol)
    with dask_executor(scheduler, workers, workspaces) as executor:
        click.echo(f"Computing the fronts into {out}.", err=True)
        results = compute_cohort(
            workspaces,
            goals,
            out,
            **settings,
            force=options.is_forced(),
            executor=executor,
            progress=_show_arrival,
        )
    heads = ["Case", "Status", "Plans", "Largest r", "Gap", "Meaning"]
    show_table([_row(result) for result in results], heads, [2, 3, 4])
    counts = Counter(result.status for result in results)
    listed = ", ".join(f"{count} {status}" for status, count in counts.items())
    click.echo(f"Results in {out}: {listed}.")
    if counts["interrupted"] or counts["unfinished"]:
        click.echo("To go on, give the same command again.")
    click.get_current_context().exit(130 if counts["interrupted"] else int(counts["failed"] > 0))


def _show_arrival(result: CaseResult) -> None:
    lines = [f"{result.name}: {result.status}.", *result.message.splitlines()]
    if result.status != "skipped":
        lines += [f"Note: {line}" for note in result.notes for line in note.splitlines()]
    click.echo("\n  ".join(map(printable, lines)), err=True)


def _row(result: CaseResult) -> list[str]:
    if result.front is None:
        return [result.name, result.status, "", "", "", ""]
    numbers = [str(result.plans), f"{result.largest_r:.3f}", f"{result.gap:.4f}"]
    return [result.name, result.status, *numbers, result.robustness]
