"""``matrad-invrob dose``."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.table import Table
from rich.text import Text

from matrad_invrob.cli.session_options import Numbers, with_session
from matrad_invrob.errors import InputError

_COLUMNS = ("mean", "min", "D_98", "D_95", "D_50", "D_2", "max")


@click.command("dose")
@click.argument("workspace")
@click.argument("plan")
@click.option("--out", metavar="FILE", help="Write resultGUI, with its dvh and qi, to this file.")
@click.option("--forward", is_flag=True, help="Compute the dose anew from ct and stf.")
@click.option("--shift-mm", type=Numbers(), metavar="X,Y,Z", help="Forward, with this setup error.")
@click.option("--range-percent", type=float, help="Forward, with this relative range error.")
@click.option("--range-mm", type=float, help="Forward, with this absolute range error.")
@with_session
def command(
    start: Callable[[], Any],
    workspace: str,
    plan: str,
    out: str | None,
    forward: bool,
    **errors: Any,
) -> None:
    """Let matRad compute the dose, DVH and quality indicators of PLAN.

    Needs Octave and matRad 3.
    """
    from matrad_invrob.matrad.workspace import load_weights

    w = load_weights(plan)
    if out and Path(out).exists() and Path(out).samefile(plan):
        raise InputError(f"{out}: is also the plan. Give another name for the output.")
    errors = {name: size for name, size in errors.items() if size is not None}
    with start() as matrad:
        if forward or errors:
            dose = matrad.calc_dose_forward(workspace, w, out=out, **errors)
        else:
            dose = matrad.calc_cubes(workspace, w, out=out)
    Console().print(_table(dose.quantity, dose.indicators))
    if out:
        click.echo(f"Wrote {out}.")


def _table(quantity: str, indicators: Mapping[str, Mapping[str, float]]) -> Table:
    table = Table(title=f"matRad's {quantity}, in Gy for the whole course")
    table.add_column("Structure", overflow="fold")
    for key in _COLUMNS:
        table.add_column(key.replace("_", ""), justify="right")
    for name, values in indicators.items():
        table.add_row(Text(name), *(f"{values[k]:.2f}" if k in values else "-" for k in _COLUMNS))
    return table
