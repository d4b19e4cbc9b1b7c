"""One self-contained page about a front, a plan, an evaluation or a comparison."""

import base64
import datetime
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike, atomic_write, check_writable, make_folder
from matrad_invrob.monitor import stage
from matrad_invrob.provenance import version_of
from matrad_invrob.spreadsheet import write_csv
from matrad_invrob.study.comparison.compute import Comparison
from matrad_invrob.study.evaluation.result import Evaluation
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.figures.drawing import FORMATS, rendered
from matrad_invrob.views.figures.front import save_figure
from matrad_invrob.views.pages.contents import (
    Page,
    comparison_page,
    evaluation_page,
    front_page,
    plan_page,
)
from matrad_invrob.views.scorecard import fixed

_PACKAGES = ("matrad-invrob", "numpy", "scipy", "highspy", "matplotlib")
# These figures are smaller as PNG.
_PIXELS = ("dose", "difference", "isodoses", "extremes", "beams", "delivery", "voxelwise")
_PAGES: dict[type, Callable[[Any], Page]] = {
    Front: front_page,
    Plan: plan_page,
    Evaluation: evaluation_page,
    Comparison: comparison_page,
}


def save_report(
    subject: Front | Plan | Evaluation | Comparison, path: PathLike, folder: PathLike | None = None
) -> None:
    """Write an HTML page that needs no other file and no network.

    That of a front also shows the plan that it opens at. ``folder``, which is made if need be,
    gets the figures as PNG, PDF and SVG, and the numbers as CSV.
    """
    page_of = next((own for kind, own in _PAGES.items() if isinstance(subject, kind)), None)
    if page_of is None:
        raise InputError(
            "expected a Front or a Plan, as load_front and load_plan return, or an Evaluation or "
            "a Comparison."
        )
    if folder is not None:
        make_folder(folder)
    check_writable(path)
    with stage("drawing the report"):
        html = html_of(page := page_of(subject))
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


def html_of(page: Page) -> str:
    """The page, with its figures in it."""
    loader = jinja2.PackageLoader("matrad_invrob.views", "pages")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["fixed"] = fixed
    whole = {name: own for name, own in page.figures.items() if name not in page.pieces}
    versions = {name: version_of(name) for name in _PACKAGES}
    return environment.get_template(page.template).render(
        **page.facts,
        images={name: _image(figure, name) for name, figure in whole.items()},
        pieces={name: [_image(f, name) for f in own] for name, own in page.pieces.items()},
        versions={"Python": platform.python_version()} | versions,
        today=datetime.date.today().isoformat(),
    )


def _image(figure: Figure, name: str) -> str:
    """A data address."""
    kind, media = ("png", "png") if name in _PIXELS else ("svg", "svg+xml")
    return f"data:image/{media};base64,{base64.b64encode(rendered(figure, kind, 220)).decode()}"
