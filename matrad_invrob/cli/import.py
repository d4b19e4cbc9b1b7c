"""``matrad-invrob import``."""

from typing import Any

import click
import numpy as np

from matrad_invrob.cli import options
from matrad_invrob.cli.output import show_table
from matrad_invrob.cli.session_options import resolution
from matrad_invrob.matrad.dij import read_grid
from matrad_invrob.matrad.imported import import_dicom
from matrad_invrob.matrad.session.patient import steps_of
from matrad_invrob.matrad.variables import read_selected

_ROLES = {"TARGET": "target", "EXTERNAL": "body", "OAR": "organ", "IGNORED": "ignored"}


@click.command("import")
@click.argument("folder")
@click.option("--out", required=True, metavar="FILE", help="The MAT file to write.")
@resolution
@click.option(
    "--series", type=int, metavar="N", help="The CT's series number, if there are several."
)
@click.option("--structures", metavar="FILE", help="The structure set, if there are several.")
@options.force
def command(folder: str, out: str, **choices: Any) -> None:
    """Read a DICOM FOLDER's CT, structures and dose into matRad's ct and cst."""
    options.check_output(out, [choices["structures"]], "patient")
    structures = import_dicom(folder, out, **choices)
    written = read_selected(out, lambda name, _: name in ("ct", "ct.x", "ct.y", "ct.z"))
    steps = steps_of(grid := read_grid(written["ct"], "ct"))
    cc = float(np.prod(steps)) / 1000
    rows = [(own.name, _ROLES[own.kind], f"{cc * len(own.voxels):,.2f}") for own in structures]
    show_table(rows, ["Structure", "Taken as", "Volume (cc)"], [2])
    sizes = " x ".join(str(len(axis)) for axis in (grid.x, grid.y, grid.z))
    doses = "".join(f", {name}" for name in written if name.startswith("dose"))
    click.echo(
        f"Wrote {out}: ct of {sizes} voxels of {' x '.join(f'{step:.3g}' for step in steps)} mm, "
        f"cst{doses}. It holds the patient's name and number, and so will its workspace."
    )
