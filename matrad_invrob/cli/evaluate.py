"""``matrad-invrob evaluate``."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from matrad_invrob.cli import options
from matrad_invrob.cli.heartbeat import rest, say
from matrad_invrob.cli.output import show_table
from matrad_invrob.cli.session_options import Numbers, with_session
from matrad_invrob.cli.shift import with_shift
from matrad_invrob.matrad.session.host import Host
from matrad_invrob.matrad.workspace import load_weights
from matrad_invrob.study.evaluation.compute import DOSE_TOLERANCE, evaluate
from matrad_invrob.study.evaluation.errors import SAMPLES
from matrad_invrob.study.files.replacing import kind_of
from matrad_invrob.study.loading import load_plan

_INTERRUPTED = 130  # as a shell reports Ctrl-C


@click.command("evaluate")
@click.argument("plan")
@click.option("--out", required=True, metavar="FILE", help="Written after each scenario.")
@click.option(
    "--errors",
    default="planned",
    show_default=True,
    metavar="SET",
    help='Or, with sizes: "axes", "diagonals", "axes,diagonals" or "random".',
)
@click.option("--scale", default=1.0, show_default=True, help="A factor on all errors.")
@click.option("--shift-mm", type=Numbers(), default="0", metavar="MM", help="One size, or X,Y,Z.")
@click.option("--range-percent", default=0.0, help="The relative range error.")
@click.option("--range-mm", default=0.0, help="The absolute range error.")
@click.option(
    "--samples",
    default=SAMPLES,
    show_default=True,
    help='Of "random", whose sizes are standard deviations.',
)
@click.option("--seed", default=0, show_default=True, help='Of "random".')
@click.option("--measure-r", is_flag=True, help="Find the scale up to which the bounds hold.")
@click.option(
    "--dose-tolerance",
    default=DOSE_TOLERANCE,
    show_default=True,
    metavar="GY",
    help="By how much a bound may be missed there.",
)
@click.option("--protocol", metavar="FILE", help="[default: the plan's, else the goals in cst]")
@click.option(
    "--goal", "goals", multiple=True, metavar="TEXT", help='A further bound: "CTV D95>=45".'
)
@click.option(
    "--workspace",
    multiple=True,
    metavar="FILE",
    help="The workspace of weights made elsewhere, or one that has moved. Once for each file.",
)
# For the plugin, whose own matRad computes the dose, and whose plans are bare weights.
@click.option("--host", type=click.Path(path_type=Path), hidden=True)
@click.option("--r", type=float, hidden=True)
@click.option("--planned-shift", hidden=True)
@click.option("--goals", "cst_goals", hidden=True)
@options.force
@with_session
def command(
    start: Callable[..., Any],
    plan: str,
    out: str,
    protocol: str | None,
    workspace: tuple[str, ...],
    host: Path | None,
    planned_shift: str | None,
    cst_goals: str | None,
    **settings: Any,
) -> None:
    """Let matRad recompute PLAN's dose under errors, and judge its goals in each.

    PLAN is a plan file, or any file with w or resultGUI.w. Needs Octave and matRad 3. The same
    command goes on from a run that was stopped.
    """
    options.check_output(out, [plan, protocol, *workspace], "evaluation")
    settings["protocol"] = with_shift(options.protocol_of(protocol, cst_goals), planned_shift)
    given: Any
    if kind_of(plan) == "plan":
        given = load_plan(plan, workspace)
    else:
        given, settings["workspace"] = load_weights(plan), workspace or plan
    if host:
        rest()  # the plugin shows no line while it computes, and matRad has its own
    try:
        with contextlib.nullcontext(Host(host)) if host else start(progress=None) as matrad:
            found = evaluate(given, **settings, out=out, session=matrad, progress=say)
    except KeyboardInterrupt:
        kept = f" {out} keeps what was finished, and the same command goes on from there."
        click.echo(f"Stopped.{kept * Path(out).is_file()}", err=True)
        raise click.exceptions.Exit(_INTERRUPTED) from None

    click.echo(f"matRad's {found.quantity}, recomputed under {found.description}:")
    heads, rows = found.table()
    if rows:
        show_table(rows, heads, range(1, len(heads) - 1))
    for line in found.summary():
        click.echo(line)
    if found.r and found.measured_r is None:
        click.echo("--measure-r finds the r that the recomputed dose keeps.")
    click.echo(f"Wrote {out}.")
