"""``matrad-invrob dose``."""

from typing import Any

import click

from matrad_invrob.cli import numbers, options
from matrad_invrob.cli.output import show_table
from matrad_invrob.cli.session_options import Start, with_session

_COLUMNS = ("mean", "min", "D_98", "D_95", "D_50", "D_2", "max")


@click.command("dose")
@click.argument("workspace")
@click.argument("plan")
@click.option("--out", metavar="FILE", help="Write resultGUI, with its dvh and qi, to this file.")
@click.option("--forward", is_flag=True, help="Compute the dose anew from ct and stf.")
@click.option(
    "--shift-mm", type=numbers.LENGTHS, metavar="X,Y,Z", help="Forward, with this setup error."
)
@click.option(
    "--range-percent", type=numbers.PER_CENT, help="Forward, with this relative range error."
)
@click.option(
    "--range-mm", type=numbers.MILLIMETRES, help="Forward, with this absolute range error."
)
@options.force
@with_session
def command(
    start: Start, workspace: str, plan: str, out: str | None, forward: bool, **errors: Any
) -> None:
    """Let matRad compute the dose, DVH and quality indicators of PLAN.

    Needs Octave and matRad 3.
    """
    from matrad_invrob.matrad.workspace import load_weights

    w = load_weights(plan)
    if out:
        options.check_output(out, [workspace, plan], "resultGUI")
    errors = {name: size for name, size in errors.items() if size is not None}
    with start() as matrad:
        if forward or errors:
            dose = matrad.calc_dose_forward(workspace, w, out=out, **errors)
        else:
            dose = matrad.calc_cubes(workspace, w, out=out)
    rows = [
        [name, *(f"{values[key]:.2f}" if key in values else "-" for key in _COLUMNS)]
        for name, values in dose.indicators.items()
    ]
    heads = ["Structure", *(key.replace("_", "") for key in _COLUMNS)]
    click.echo(f"matRad's {dose.quantity}, in Gy for the whole course:")
    show_table(rows, heads, range(1, len(heads)))
    if out:
        click.echo(f"Wrote {out}.")
