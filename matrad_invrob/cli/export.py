"""``matrad-invrob export``."""

from pathlib import Path

import click

from matrad_invrob.cli import options
from matrad_invrob.dicom.writing.export import earlier_export
from matrad_invrob.errors import InputError
from matrad_invrob.study.loading import load_plan


@click.command("export")
@click.argument("plan_file", metavar="PLAN")
@click.option("--out", required=True, metavar="FOLDER", help="Where the DICOM files go.")
@options.moved_workspace
@options.force
def command(plan_file: str, out: str, workspace: options.Files) -> None:
    """Write PLAN as DICOM: the CT, the structures, the dose and, if it is deliverable, the plan."""
    folder = Path(out)
    others = {*folder.glob("*.dcm"), *folder.glob("*.DCM")} - earlier_export(folder)
    if others and not options.is_forced():
        raise InputError(
            f"{out}: has other DICOM files. Choose another folder, or give --force to add to them."
        )
    names = [path.name for path in load_plan(plan_file, workspace).export(out)]
    rest = [name for name in names if name.startswith("RT")]
    click.echo(
        f"Wrote {len(names) - len(rest)} CT slices, {', '.join(rest)} to {out}. All are marked as "
        "research and unapproved. They hold any name and number that the patient came with."
    )
    if "RTPLAN.dcm" not in names:
        click.echo('A fluence is no RT Plan. For one, export the result of "deliver".')
