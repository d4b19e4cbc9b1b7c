"""A report before it is written, and its HTML."""

import base64
import datetime
import platform
from importlib import metadata
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from matrad_invrob.views.figures.drawing import rendered
from matrad_invrob.views.tables import Rows

_PACKAGES = ("matrad-invrob", "numpy", "scipy", "highspy", "matplotlib")
_PIXELS = ("dose", "isodoses", "extremes", "beams", "delivery", "voxelwise")  # smaller as PNG


class Page(NamedTuple):
    """A template with what it reads. Figures and tables are by the stem of their files."""

    template: str
    facts: dict[str, Any]
    figures: dict[str, Figure]
    tables: dict[str, Rows]

    def html(self) -> str:
        """The page, with its figures in it."""
        versions = {name: metadata.version(name) for name in _PACKAGES}
        template = _environment().get_template(self.template)
        return template.render(
            **self.facts,
            images={name: _image(figure, name) for name, figure in self.figures.items()},
            versions={"Python": platform.python_version()} | versions,
            today=datetime.date.today().isoformat(),
        )


def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("matrad_invrob.views", "pages")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    # Adding 0 keeps a margin of -1e-9 Gy from being shown as -0.00.
    environment.filters["fixed"] = lambda value, digits=2: f"{round(value, digits) + 0:.{digits}f}"
    return environment


def _image(figure: Figure, name: str) -> str:
    """A data address."""
    kind, media = ("png", "png") if name in _PIXELS else ("svg", "svg+xml")
    return f"data:image/{media};base64,{base64.b64encode(rendered(figure, kind, 220)).decode()}"
