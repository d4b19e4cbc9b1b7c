"""``matrad-invrob navigate``."""

import click

from matrad_invrob.cli import options
from matrad_invrob.cli.heartbeat import rest
from matrad_invrob.errors import InputError, InvRobError
from matrad_invrob.study.loading import load_front


@click.command("navigate")
@click.argument("front_file", metavar="FRONT")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="N",
    help="The port on this computer; by default any that is free.",
)
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
@click.option("--out", metavar="FILE", help="Also write an exported plan to this file.")
@click.option("--once", is_flag=True, help="End when a plan is accepted, and leave it at --out.")
@options.machine
@options.moved_workspace
@options.force
def command(
    front_file: str,
    port: int,
    no_browser: bool,
    out: str | None,
    once: bool,
    machine: str | None,
    workspace: options.Files,
) -> None:
    """Move on FRONT with sliders in a browser, and export a plan. Ctrl-C ends it."""
    from matrad_invrob.views.navigator.app import Navigator
    from matrad_invrob.views.navigator.server import run

    if once and out is None:
        raise InputError("--once needs --out, the file for the accepted plan.")
    if out is not None:
        options.check_output(out, [front_file])
    front = load_front(front_file, workspace)
    if out is not None:
        options.check_output(out, front.case.paths, "plan")
    navigator = Navigator(front, out, "Send to matRad" if once else None, machine)
    rest()
    plan = run(navigator, port, not no_browser)
    if plan is not None:
        click.echo(f"Accepted a plan with r = {plan.r:.3f} ({plan.robustness}).", err=True)
    elif once:
        raise InvRobError("No plan was accepted.")
