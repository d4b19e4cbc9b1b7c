"""``matrad-invrob optimize``."""

from typing import Any

import click

from matrad_invrob.cli import numbers, options
from matrad_invrob.cli.output import EXIT_STATUS, show_optimum, words_of_progress
from matrad_invrob.cli.process import keep_freed_memory
from matrad_invrob.cli.reading import reading
from matrad_invrob.planning import OPTIMUM_TOLERANCE


@click.command("optimize")
@click.argument("workspace")
@click.argument("protocol", required=False)
@click.option("--out", required=True, metavar="FILE", help="The plan file to write.")
@click.option(
    "--robustness",
    type=numbers.SHARE,
    metavar="R",
    help="Count every goal at its worst at this level, from 0 to 1.  [default: as cst marks it"
    ", or 1 with --setup or --shift]",
)
@options.with_default(
    "--tolerance",
    type=numbers.SHARE,
    default=OPTIMUM_TOLERANCE,
    help="How near the optimum to prove the plan, as a share of the objective.",
)
@options.solver
@options.time_limit
@options.setup
@options.shift
@options.also
@options.memory_limit
@options.force
# For the plugin, which cannot read a protocol. One that takes a front, or one that is no sheet,
# then ends the command with no file, and the plugin computes its front.
@click.option("--only-cst", is_flag=True, hidden=True)
@click.option("--only-sheet", is_flag=True, hidden=True)
@click.option("--goals", hidden=True)
def command(
    workspace: str,
    protocol: str | None,
    out: str,
    setup: str | None,
    shift: str | None,
    also: options.Files,
    only_cst: bool,
    only_sheet: bool,
    goals: str | None,
    **settings: Any,
) -> None:
    """Compute one plan: that of a sheet's ranks and targets, or the optimum of matRad's objective.

    The goals are those of PROTOCOL, or else those in cst.
    """
    options.check_output(out, [workspace, protocol, *also], "plan")
    keep_freed_memory()
    with reading(workspace, *also) as read:
        from matrad_invrob.study.meaning import takes_front
        from matrad_invrob.study.plans.optimum import optimize

        wanted = options.protocol_of(protocol, goals, shift, setup)
    if (only_cst and takes_front(wanted)) or (only_sheet and not (wanted and wanted._is_sheet)):
        return
    is_ranked = wanted is not None and wanted.uncertainty.rank
    if (shift, setup) != (None, None) and settings["robustness"] is None and not is_ranked:
        settings["robustness"] = 1.0
    plan = optimize(read(), wanted, **settings, progress=words_of_progress())
    plan.save(out)
    show_optimum(plan)
    click.echo(f"Wrote {out}.")
    if plan.stopped_by:
        click.get_current_context().exit(EXIT_STATUS.get(plan.stopped_by, 0))
