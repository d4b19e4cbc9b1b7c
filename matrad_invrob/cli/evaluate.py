"""``matrad-invrob evaluate``."""

import contextlib
from pathlib import Path
from typing import Any

import click

from matrad_invrob.cli import numbers, options
from matrad_invrob.cli.heartbeat import rest, say
from matrad_invrob.cli.output import EXIT_STATUS, show_table
from matrad_invrob.cli.session_options import Start, with_pool
from matrad_invrob.errors import warn
from matrad_invrob.matrad.session.as_read import variables_in
from matrad_invrob.matrad.session.host import Host
from matrad_invrob.matrad.workspace import load_weights
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.study.evaluation.compute import DOSE_TOLERANCE, evaluate
from matrad_invrob.study.evaluation.doses import GRIDS
from matrad_invrob.study.evaluation.errors import SAMPLES
from matrad_invrob.study.evaluation.result import WORDED
from matrad_invrob.study.files.legacy import stored_protocol
from matrad_invrob.study.files.replacing import kind_of
from matrad_invrob.study.files.storage import StoredFile
from matrad_invrob.study.loading import load_plan


@click.command("evaluate")
@click.argument("plan")
@click.option("--out", required=True, metavar="FILE", help="Written after each scenario.")
@options.with_default(
    "--errors",
    default="planned",
    metavar="SET",
    help='Or "none"; or, with sizes: "axes", "diagonals", "axes,diagonals" or "random".',
)
@options.with_default(
    "--dose-grid",
    type=click.Choice(GRIDS, case_sensitive=False),
    default="fine",
    help="Where matRad computes the dose: on a grid that resolves the beamlets, or on dij's.",
)
@options.with_default("--scale", type=numbers.PLAIN, default=1.0, help="A factor on all errors.")
@click.option(
    "--shift-mm", type=numbers.LENGTHS, default="0", metavar="MM", help="One size, or X,Y,Z."
)
@click.option(
    "--range-percent", type=numbers.PER_CENT, default=0.0, help="The relative range error."
)
@click.option("--range-mm", type=numbers.MILLIMETRES, default=0.0, help="The absolute range error.")
@options.with_default(
    "--samples",
    default=SAMPLES,
    help='Of planned errors in all directions, or of "random", whose sizes are deviations.',
)
@options.with_default("--seed", default=0, help="Of errors that are drawn.")
@click.option("--measure-r", is_flag=True, help="Find the scale up to which the bounds hold.")
@options.with_default(
    "--dose-tolerance",
    type=numbers.GRAY,
    default=DOSE_TOLERANCE,
    metavar="GY",
    help="By how much a bound may be missed there.",
)
@click.option("--protocol", metavar="FILE", help="[default: the plan's, else the goals in cst]")
@click.option(
    "--goal", "goals", multiple=True, metavar="TEXT", help='A further bound: "CTV D95>=45".'
)
@options.with_files(
    "--workspace",
    help="That of weights made elsewhere, one that has moved, or another CT. Once for each file.",
)
# For the plugin, whose own matRad computes the dose, and whose plans are bare weights.
@click.option("--host", type=click.Path(path_type=Path), hidden=True)
@click.option("--r", type=numbers.SHARE, hidden=True)
@click.option("--planned-shift", hidden=True)
@click.option("--planned-setup", hidden=True)
@click.option("--goals", "cst_goals", hidden=True)
@options.force
@with_pool
def command(
    start: Start,
    plan: str,
    out: str,
    protocol: str | None,
    workspace: options.Files,
    host: Path | None,
    planned_shift: str | None,
    planned_setup: str | None,
    cst_goals: str | None,
    **settings: Any,
) -> None:
    """Let matRad recompute PLAN's dose under errors, and judge its goals in each.

    PLAN is a plan file, or any file with w or resultGUI.w. Needs Octave and matRad 3. The same
    command goes on from a run that was stopped.
    """
    options.check_output(out, [plan, protocol, *workspace], "evaluation")
    settings["protocol"] = options.protocol_of(protocol, cst_goals, planned_shift, planned_setup)
    given: Any
    if kind_of(plan) != "plan":
        given, settings["workspace"] = load_weights(plan), workspace or plan
    elif workspace and "dij" not in variables_in(workspace, lambda name, _: name == "dij"):
        given = load_weights(plan)
        settings |= _on_other_ct(plan, settings["protocol"]) | {"workspace": workspace}
    else:
        given = load_plan(plan, workspace)
    if host:
        rest()  # the plugin shows no line while it computes, and matRad has its own
    try:
        with contextlib.nullcontext(Host(host)) if host else start(progress=None) as matrad:
            found = evaluate(given, **settings, out=out, session=matrad, progress=say)
    except KeyboardInterrupt:
        kept = f" {out} keeps what was finished, and the same command goes on from there."
        click.echo(f"Stopped.{kept * Path(out).is_file()}", err=True)
        raise click.exceptions.Exit(EXIT_STATUS["interrupt"]) from None

    under = "under" if found.wanted > 1 else "with"
    click.echo(f"matRad's {found.quantity}, recomputed {under} {found.description}:")
    heads, rows = found.table()
    if rows:
        show_table(rows, heads, [k for k, head in enumerate(heads) if head not in WORDED])
    for line in found.summary():
        click.echo(line)
    if found.r and found.measured_r is None:
        click.echo("--measure-r finds the r that the recomputed dose keeps.")
    click.echo(f"Wrote {out}.")


def _on_other_ct(plan: str, protocol: Protocol | None) -> dict[str, Any]:
    """The goals and the r of a plan file, which cannot be checked again without its own dij."""
    warn(
        "The workspace has no dij, so it is not known to be the one that the plan was made for. "
        "The plan's weights are recomputed with its ct, cst and stf."
    )
    if protocol is not None:
        return {}
    stored = StoredFile(plan)
    protocol = stored_protocol(stored)
    is_of_dij = protocol.uncertainty._model.reads_scenarios
    return {"protocol": protocol, "r": None if is_of_dij else stored.number("r")}
