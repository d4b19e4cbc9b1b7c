"""``matrad-invrob dij``."""

import json
from typing import Any

import click

from matrad_invrob.cli import options
from matrad_invrob.cli.session_options import Numbers, Start, with_pool
from matrad_invrob.study.files.replacing import check_same_patient


def _fields(_: click.Context, __: click.Parameter, settings: tuple[str, ...]) -> dict[str, Any]:
    fields = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise click.BadParameter(f'expected FIELD=VALUE, got "{setting}".')
        try:
            parsed = json.loads(value)
        except ValueError:
            if value.lstrip().startswith(("[", "{")):
                raise click.BadParameter(f'write lists like [1, 2, 3], not "{value}".') from None
            parsed = value.strip()
        fields[name.strip().removeprefix("pln.")] = parsed
    return fields


@click.command("dij")
@click.argument("patient")
@click.option("--out", required=True, metavar="FILE", help="The workspace to write.")
@click.option("--modality", metavar="NAME", help="photons (default), protons, helium or carbon.")
@click.option("--gantry-angles", type=Numbers(), help="In degrees, such as 0,120,240.")
@click.option("--couch-angles", type=Numbers(), help="One for all beams, or one each. Default: 0.")
@click.option("--bixel-width", type=float, metavar="MM", help="Or the spot spacing. Default: 5.")
@click.option("--dose-grid", type=Numbers(), metavar="MM", help="One value, or X,Y,Z. Default: 5.")
@click.option("--fractions", type=int, help="Default: 30.")
@click.option("--scenarios", metavar="MODEL", help="nomScen (default), wcScen, impScen or rndScen.")
@click.option(
    "--pln",
    multiple=True,
    callback=_fields,
    metavar="FIELD=VALUE",
    help="Any further field, such as multScen.shiftSD=[3,3,3]. May be repeated.",
)
@options.force
@with_pool
def command(start: Start, patient: str, out: str, **setup: Any) -> None:
    """Let matRad compute stf and dij for the ct and cst in PATIENT.

    If PATIENT holds a pln, its settings come before the defaults. Needs Octave and matRad 3.
    """
    options.check_output(out, [patient], "workspace")
    if not options.is_forced():
        check_same_patient(out, patient)
    with start() as matrad:
        case = matrad.compute_dij(patient, out, **setup)
    voxels, beamlets = case.dose.shape
    click.echo(
        f"Wrote {out}: {case.modality}, {beamlets:,} beamlets, {voxels:,} dose-grid voxels, "
        f"{case.dose.nnz:,} entries, {len(case.scenarios)} error scenarios, "
        f"{case.fractions:g} fractions."
    )
