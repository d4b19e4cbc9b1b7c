"""``matrad-invrob assess``."""

import click

from matrad_invrob.cli import options
from matrad_invrob.cli.output import NO_R, show_objectives, show_plan, show_scorecard
from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.workspace import load_case, load_weights
from matrad_invrob.study.assessment import assess
from matrad_invrob.study.loading import load_front


@click.command("assess")
@click.argument("workspace")
@click.argument("protocol", required=False)
@click.option("--plan", required=True, metavar="FILE", help="A file with w or resultGUI.w.")
@click.option("--front", "front_file", metavar="FILE", help="A front to look for a better plan in.")
@click.option("--out", metavar="FILE", help="Write the better plan, if there is one.")
@options.goals
@options.setup
@options.shift
@options.also
@options.force
def command(
    workspace: str,
    protocol: str | None,
    plan: str,
    front_file: str | None,
    out: str | None,
    goals: str | None,
    setup: str | None,
    shift: str | None,
    also: options.Files,
) -> None:
    """Say how robust a plan made elsewhere is. PROTOCOL defaults to the front's, or to cst."""
    if out and not front_file:
        raise InputError("--out writes a plan from a front. Give that with --front.")
    if out:
        options.check_output(out, [workspace, protocol, plan, front_file, *also], "plan")
    wanted = options.protocol_of(protocol, goals)
    weights, case = load_weights(plan), load_case(workspace, *also)
    front = None if front_file is None else load_front(front_file, case)
    wanted = options.with_errors(wanted or (front.protocol if front else None), shift, setup)
    found = assess(case, wanted, weights, front)

    show_objectives(found)
    assert found.scorecard is not None
    show_scorecard(found.scorecard, found._has_r)
    for words in found.scorecard.warnings:
        warn(words)
    if found.r is None:
        click.echo(f"No r: even with no error, the plan misses {found.limiting_bound}.")
    elif not found._has_r:
        click.echo(f"{NO_R} The plan keeps its bounds on every voxel.")
    else:
        limit = f" Limited by {found.limiting_bound}." if found.limiting_bound else ""
        click.echo(f"r = {found.r:.3f} ({found.robustness}).{limit}")
    click.echo(found.rests_on)
    if found.better is not None:
        title = "The valid plan that gives up least" if found.r is None else "This plan beats it"
        click.echo(f"\n{title}:")
        show_plan(found.better)
        if out:
            found.better.save(out)
            click.echo(f"Wrote {out}.")
    elif front is not None:
        click.echo("No plan of the front beats it.")
