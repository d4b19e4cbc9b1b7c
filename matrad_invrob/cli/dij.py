"""``matrad-invrob dij``."""

import json
from typing import Any

import click

from matrad_invrob.cli import numbers, options
from matrad_invrob.cli.session_options import Start, resolution, with_pool
from matrad_invrob.grammar import MILLIMETRES
from matrad_invrob.matrad.imported import as_file
from matrad_invrob.matrad.session.kept import parts_folder
from matrad_invrob.matrad.session.setup import is_fine_grid
from matrad_invrob.study.files.replacing import check_same_patient


class _Grid(numbers.Numbers):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if is_fine_grid(value) else super().convert(value, param, ctx)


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
@click.option("--gantry-angles", type=numbers.ANGLES, help="In degrees, such as 0,120,240.")
@click.option(
    "--couch-angles", type=numbers.ANGLES, help="One for all beams, or one each. Default: 0."
)
@click.option(
    "--bixel-width", type=numbers.MILLIMETRES, metavar="MM", help="Or the spot spacing. Default: 5."
)
@click.option(
    "--dose-grid",
    type=_Grid(MILLIMETRES),
    metavar="MM",
    help='One value, X,Y,Z, or "fine": half a beamlet or 3 mm, no finer than the CT. Default: 5.',
)
@click.option("--fractions", type=int, help="Default: 30.")
@click.option(
    "--setup-mm",
    type=numbers.LENGTHS,
    metavar="MM",
    help="Scenarios for particles: the setup error, one size or X,Y,Z.",
)
@click.option("--range-percent", type=numbers.PER_CENT, help="Their relative range error.")
@click.option("--range-mm", type=numbers.MILLIMETRES, help="Their absolute range error.")
@click.option(
    "--scenarios", metavar="MODEL", help="Or matRad's nomScen (default), wcScen, impScen, rndScen."
)
@click.option(
    "--pln",
    multiple=True,
    callback=_fields,
    metavar="FIELD=VALUE",
    help="Any further field, such as multScen.shiftSD=[3,3,3]. May be repeated.",
)
@resolution
@options.force
@with_pool
def command(start: Start, patient: str, out: str, resolution: Any, **setup: Any) -> None:
    """Let matRad compute dij for the ct and cst in PATIENT, or for a DICOM folder.

    If PATIENT holds a pln, its settings come before the defaults. Its stf is kept, unless other
    beams are asked for. Needs Octave and matRad 3. The same command goes on from a run that was
    stopped.
    """
    options.check_output(out, [patient], "workspace")
    try:
        with as_file(patient, resolution) as file:
            if not options.is_forced():
                check_same_patient(out, file)
            with start() as matrad:
                case = matrad.compute_dij(file, out, **setup)
    except KeyboardInterrupt:
        if parts_folder(out).is_dir():
            kept = f"{out}.parts keeps what was finished, and the same command goes on from there."
            click.echo(kept, err=True)
        raise
    voxels, beamlets = case.dose.shape
    click.echo(
        f"Wrote {out}: {case.modality}, {beamlets:,} beamlets, {voxels:,} dose-grid voxels, "
        f"{case.dose.nnz:,} entries, {len(case.scenarios)} error scenarios, "
        f"{case.fractions:g} fractions."
    )
