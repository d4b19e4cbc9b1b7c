"""``matrad-invrob report``."""

import click

from matrad_invrob.cli import options
from matrad_invrob.files import make_folder
from matrad_invrob.study.evaluation.result import load_evaluation
from matrad_invrob.study.files.storage import StoredFile
from matrad_invrob.study.loading import load_front, load_plan


@click.command("report")
@click.argument("file")
@click.option("--out", required=True, metavar="FILE", help="The HTML page to write.")
@options.figures
@options.moved_workspace
@options.force
def command(file: str, out: str, figures: str | None, workspace: options.Files) -> None:
    """Write one self-contained page about FILE: a front, a plan or an evaluation."""
    from matrad_invrob.views.report import save_report

    if figures is not None:
        make_folder(figures)
    options.check_output(out, [file])
    if (kind := StoredFile(file).kind) == "evaluation":
        options.check_output(out, workspace, "report")
        save_report(load_evaluation(file), out, figures)
    else:
        subject = (load_plan if kind == "plan" else load_front)(file, workspace)
        options.check_output(out, subject._problem.case.paths, "report")
        save_report(subject, out, figures)
    rest = f", and the figures and CSV files to {figures}" if figures else ""
    click.echo(f"Wrote {out}{rest}.")
