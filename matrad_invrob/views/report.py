"""One self-contained page about a front, a plan or an evaluation."""

from pathlib import Path

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike, atomic_write, check_writable, make_folder
from matrad_invrob.monitor import stage
from matrad_invrob.spreadsheet import write_csv
from matrad_invrob.study.evaluation.result import Evaluation
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.figures.drawing import FORMATS
from matrad_invrob.views.figures.front import save_figure
from matrad_invrob.views.pages.evaluation import evaluation_page
from matrad_invrob.views.pages.plans import front_page, plan_page


def save_report(
    subject: Front | Plan | Evaluation, path: PathLike, folder: PathLike | None = None
) -> None:
    """Write an HTML page that needs no other file and no network.

    That of a front also shows the plan that it opens at. ``folder``, which is made if need be,
    gets the figures as PNG, PDF and SVG, and the numbers as CSV.
    """
    if not isinstance(subject, Front | Plan | Evaluation):
        raise InputError(
            "expected a Front or a Plan, as load_front and load_plan return, or an Evaluation."
        )
    if folder is not None:
        make_folder(folder)
    check_writable(path)
    with stage("drawing the report"):
        if isinstance(subject, Evaluation):
            page = evaluation_page(subject)
        else:
            page = front_page(subject) if isinstance(subject, Front) else plan_page(subject)
        html = page.html()
    with atomic_write(path) as stream:
        stream.write(html.encode(errors="replace"))
    if folder is None:
        return
    for name, figure in page.figures.items():
        with stage(f"writing the figure {name}"):
            for kind in FORMATS:
                save_figure(figure, Path(folder) / f"{name}.{kind}")
    for name, rows in page.tables.items():
        write_csv(Path(folder) / f"{name}.csv", rows)
