"""``matrad-invrob front``."""

from typing import TYPE_CHECKING, Any

import click

from matrad_invrob.cli import options
from matrad_invrob.cli.output import EXIT_STATUS, front_progress, show_front, show_table
from matrad_invrob.cli.process import keep_freed_memory
from matrad_invrob.cli.reading import reading
from matrad_invrob.errors import InputError

if TYPE_CHECKING:
    from matrad_invrob.study.unrefined import UnrefinedFront


@click.command("front")
@click.argument("workspace")
@click.argument("protocol", required=False)
@click.option("--out", required=True, metavar="FILE", help="The front file to write.")
@options.goals
@options.method
@options.tolerance
@options.solver
@options.time_limit
@options.setup
@options.shift
@options.also
@click.option("--refine", metavar="FRONT", help="Go on from this front, keeping its plans.")
@options.memory_limit
@click.option("--linear-cut", is_flag=True, help="Tighten the relaxation of --method sdp.")
@click.option(
    "--unrefined", is_flag=True, help="Stop at the paper's clustered front, which is NOT valid."
)
@options.force
def command(
    workspace: str,
    protocol: str | None,
    out: str,
    goals: str | None,
    setup: str | None,
    shift: str | None,
    also: options.Files,
    refine: str | None,
    memory_limit: float | None,
    unrefined: bool,
    **settings: Any,
) -> None:
    """Compute the front of dose against robustness. For the goals in cst, give --goals matrad.

    A run that was killed goes on from its checkpoint when the command is given again.
    """
    options.check_output(out, [workspace, protocol, *also], "front")
    keep_freed_memory()
    with reading(workspace, *also) as read:
        from matrad_invrob.study.compute import compute_front
        from matrad_invrob.study.fronts.checkpoint import checkpoint_of, save_in_place_of_checkpoint

        wanted = options.protocol_of(protocol, goals, shift, setup)
    case = read()
    if unrefined:
        from matrad_invrob.study.unrefined import compute_unrefined_front

        if refine:
            raise InputError("--unrefined cannot go on from another front. Leave out --refine.")
        _finish_unrefined(compute_unrefined_front(case, wanted, **settings), out)
        return
    settings |= {"memory_limit": memory_limit, "progress": front_progress(settings["tolerance"])}
    front = compute_front(case, wanted, **settings, resume=refine, checkpoint=checkpoint_of(out))
    save_in_place_of_checkpoint(front, out)
    show_front(front)
    click.echo(f"Wrote {out}.")
    if front.stopped_by:
        click.echo("To go on from it, give the same command with --refine and that file.")
        click.get_current_context().exit(EXIT_STATUS.get(front.stopped_by, 0))


def _finish_unrefined(front: "UnrefinedFront", out: str) -> None:
    front.save(out)
    rows = [
        (label, f"{missed.min():.2f}", f"{missed.max():.2f}")
        for label, missed in zip(front.bound_labels, front.violations, strict=True)
    ]
    show_table(rows, ["Bound", "Least true violation (Gy)", "Largest (Gy)"], [1, 2])
    click.echo(f"Wrote {out}: {len(front.r_clustered)} UNREFINED plans, for study only.")
