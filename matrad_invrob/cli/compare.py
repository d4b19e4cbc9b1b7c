"""``matrad-invrob compare``."""

import click

from matrad_invrob.cli import options
from matrad_invrob.cli.output import show_figures
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import make_folder
from matrad_invrob.study.comparison.compute import compare
from matrad_invrob.views.comparison import differences, side_by_side, warnings_by_name


@click.command("compare")
@click.argument("doses", metavar="A B ...", nargs=-1, required=True)
@click.option("--protocol", metavar="FILE", help="[default: the first plan's, or the goals in cst]")
@click.option(
    "--out", metavar="FILE", help="An HTML page to write, with DVHs and dose differences."
)
@options.figures
@click.option(
    "--normalize",
    "--normalise",
    "normalize",
    metavar="GOAL",
    help='Scale each dose to a figure, like "PTV D95=70".',
)
@options.with_files(
    "--workspace", help="The patient, if no plan or file names it, or it has moved."
)
@options.force
def command(
    doses: options.Files,
    protocol: str | None,
    out: str | None,
    figures: str | None,
    normalize: str | None,
    workspace: options.Files,
) -> None:
    """Set doses of one patient side by side.

    Each is a plan file, or a file with a resultGUI, with weights w, or with a cube called dose, in
    Gy for the whole course. FILE:NAME names another cube. A DICOM folder gives its RT Dose.
    """
    if figures is not None:
        if out is None:
            raise InputError("--figures writes those of the page. Give that with --out.")
        make_folder(figures)
    if out is not None:
        options.check_output(out, [*doses, protocol, *workspace], "report")
    wanted = options.protocol_of(protocol, None)
    found = compare(doses, wanted, workspace=workspace, normalize=normalize)
    if out is not None:
        from matrad_invrob.views.report import save_report

        options.check_output(out, found._paths)
        save_report(found, out, figures)
    for table in (*side_by_side(found), *differences(found)):
        show_figures(*table)
    for words in warnings_by_name(found):
        warn(words)
    if out is not None:
        click.echo(f"Wrote {out}.")
